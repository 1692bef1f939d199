//! Answers requests for stored data, on a thread that nothing else needs.

use std::sync::Arc;

use flashorder_network::Lane;
use flashorder_types::ReplicaId;
use flashorder_types::client::Reply;
use flashorder_types::messages::Fetch;
use flashorder_types::storage::EpochView;
use ractor::{Actor, ActorProcessingErr, ActorRef};
use tokio::sync::oneshot;

use crate::credit::Credit;
use crate::disk::StoreDisk;
use crate::router::Router;

pub(crate) enum Message {
    /// A peer wants old messages.
    Serve(ReplicaId, Fetch, Credit),
    /// A client wants some of the log. This stays queued if the client hangs up, hence the credit.
    Log { from: u64, limit: usize, answer: oneshot::Sender<Reply>, _credit: Credit },
}

pub(crate) struct Reader {
    pub(crate) disk: StoreDisk,
    pub(crate) router: Arc<Router>,
}

impl Actor for Reader {
    type Msg = Message;
    type State = ();
    type Arguments = ();

    async fn pre_start(&self, _: ActorRef<Message>, (): ()) -> Result<(), ActorProcessingErr> {
        Ok(())
    }

    async fn handle(
        &self,
        _: ActorRef<Message>,
        message: Message,
        (): &mut (),
    ) -> Result<(), ActorProcessingErr> {
        match message {
            // The peer is asking faster than it reads, and others should not wait for an answer that
            // would be dropped.
            Message::Serve(peer, ..)
                if self
                    .router
                    .network
                    .as_ref()
                    .is_none_or(|it| it.room(peer.index(), Lane::Sync) < Fetch::MAX_BYTES) => {}
            Message::Serve(peer, fetch, _credit) => {
                let disk = EpochView::new(&self.disk, self.router.committee.epoch());
                let packets = flashorder_replica::serve(&disk, peer, fetch)?;
                packets.into_iter().for_each(|packet| self.router.send(packet));
            }
            Message::Log { from, limit, answer, _credit } => {
                // The client may have gone meanwhile.
                let _ = answer.send(flashorder_replica::read_log(&self.disk, from, limit)?);
            }
        }
        Ok(())
    }
}
