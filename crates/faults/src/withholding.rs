//! Liars that keep something back.

use flashorder_mempool::observer;
use flashorder_replica::wiring::{Event, Input, Route};
use flashorder_types::machine::{Action, Effects, Recipient};
use flashorder_types::messages::{Message, PartKind};
use flashorder_types::storage::{Key, Table, Write};
use flashorder_types::{ReplicaId, Signer, Timestamp};

use crate::lie::{Lie, sent};

/// It still tells its status, so that whoever runs the cluster can see that it is up.
pub(crate) struct Silent;

impl Lie for Silent {
    fn say(&mut self, effects: &mut Effects<Route>, _: Timestamp) {
        for actions in [&mut effects.immediate, &mut effects.durable] {
            actions.retain(|action| {
                !matches!(
                    action,
                    Action::Send(_)
                        | Action::Emit(Route::Driver(Event::Receipts(..) | Event::Serve(..)))
                )
            });
        }
    }
}

pub(crate) struct WithholdObservations;

impl Lie for WithholdObservations {
    fn hear(&mut self, input: Input) -> Vec<Input> {
        match input {
            Input::Observer(observer::Input::Observed(_)) => Vec::new(),
            other => vec![other],
        }
    }
}

pub(crate) struct WithholdBatches {
    me: ReplicaId,
}

impl WithholdBatches {
    pub(crate) fn new(signer: &Signer) -> Self {
        Self { me: signer.id() }
    }
}

impl Lie for WithholdBatches {
    fn say(&mut self, effects: &mut Effects<Route>, _: Timestamp) {
        effects.durable.retain(|action| {
            !matches!(sent(action), Some(Message::Part(part)) if part.kind() == PartKind::Batch)
        });
        // Requests are answered straight from the store, so the batch must not be there either.
        let is_ours = |key: &Key| (key.table, key.author) == (Table::Batches, self.me);
        effects.writes.retain(|write| !matches!(write, Write::Put(key, _) if is_ours(key)));
    }
}

/// Sends each tip to one peer, in turn, so that a leader may name what no voter holds.
pub(crate) struct WithholdTips {
    peers: Vec<ReplicaId>,
}

impl WithholdTips {
    pub(crate) fn new(signer: &Signer) -> Self {
        Self { peers: signer.committee().replicas().filter(|it| *it != signer.id()).collect() }
    }
}

impl Lie for WithholdTips {
    fn say(&mut self, effects: &mut Effects<Route>, _: Timestamp) {
        for action in &mut effects.durable {
            if let Some(Message::Tip(_)) = sent(action)
                && let (Action::Send(packet), Some(&peer)) = (action, self.peers.first())
            {
                packet.to = Recipient::One(peer);
                self.peers.rotate_left(1);
            }
        }
    }
}
