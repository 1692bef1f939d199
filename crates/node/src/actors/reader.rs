//! Answers requests for stored data, on a thread that nothing else needs.

use std::sync::Arc;

use flashorder_network::Lane;
use flashorder_types::messages::Fetch;
use flashorder_types::storage::EpochView;
use ractor::{Actor, ActorProcessingErr, ActorRef};

use crate::disk::StoreDisk;
use crate::mailboxes::ToReader;
use crate::router::Router;

pub(crate) struct Reader {
    pub(crate) disk: StoreDisk,
    pub(crate) router: Arc<Router>,
}

impl Actor for Reader {
    type Msg = ToReader;
    type State = ();
    type Arguments = ();

    async fn pre_start(&self, _: ActorRef<ToReader>, (): ()) -> Result<(), ActorProcessingErr> {
        Ok(())
    }

    async fn handle(
        &self,
        _: ActorRef<ToReader>,
        message: ToReader,
        (): &mut (),
    ) -> Result<(), ActorProcessingErr> {
        match message {
            // The peer is asking faster than it reads, and others should not wait for an answer that
            // would be dropped.
            ToReader::Serve(peer, ..)
                if self
                    .router
                    .network
                    .as_ref()
                    .is_none_or(|it| it.room(peer.index(), Lane::Sync) < Fetch::MAX_BYTES) => {}
            ToReader::Serve(peer, fetch, _credit) => {
                let disk = EpochView::new(&self.disk, self.router.committee.epoch());
                let packets = flashorder_replica::serve(&disk, peer, fetch)?;
                packets.into_iter().for_each(|packet| self.router.send(packet));
            }
            ToReader::Log { from, limit, answer, _credit } => {
                // The client may have gone meanwhile.
                let _ = answer.send(flashorder_replica::read_log(&self.disk, from, limit)?);
            }
        }
        Ok(())
    }
}
