//! Liars whose observation log is not what they received.

use flashorder_mempool::observer::Input::Observed;
use flashorder_mempool::worker;
use flashorder_replica::wiring::{Event, Input, Route};
use flashorder_types::client::Submission;
use flashorder_types::machine::{Action, Effects};
use flashorder_types::messages::{MAX_SEGMENT_IDS, Observations};
use flashorder_types::{ClientId, Digest, ReplicaId, Signer, Timestamp, Transaction, TxId};

use crate::lie::Lie;

/// The ids backwards. The times stay in place, so nothing in the result gives the lie away.
pub(crate) fn reversed(observations: &Observations) -> Observations {
    let mut backwards = Observations::default();
    for (id, (_, time)) in observations.ids().rev().zip(observations.iter()) {
        backwards.push(id, time);
    }
    backwards
}

pub(crate) struct Reverse;

impl Lie for Reverse {
    fn hear(&mut self, input: Input) -> Vec<Input> {
        match input {
            Input::Observer(Observed(real)) => vec![Input::Observer(Observed(reversed(&real)))],
            other => vec![other],
        }
    }
}

/// Inventors in one cluster invent the same ids, which gives those the most support they can have.
pub(crate) struct Invent {
    committee: Digest,
}

impl Invent {
    pub(crate) fn new(signer: &Signer) -> Self {
        Self { committee: signer.committee().digest() }
    }
}

impl Lie for Invent {
    fn hear(&mut self, input: Input) -> Vec<Input> {
        let Input::Observer(Observed(real)) = input else { return vec![input] };
        let room = MAX_SEGMENT_IDS.saturating_sub(real.len());
        let mut padded = Observations::default();
        for (place, (id, time)) in real.iter().enumerate() {
            if place < room {
                // It keeps the real id's expiry, or peers would refuse the segment.
                let mut invented = Digest::of("invented id", &(self.committee, id)).0;
                invented[28..].copy_from_slice(&id.0[28..]);
                padded.push(TxId(invented), time);
            }
            padded.push(id, time);
        }
        vec![Input::Observer(Observed(padded))]
    }
}

/// Copies the first transaction of each request. The copies are real, and reach the committed log.
pub(crate) struct FrontRun {
    me: ReplicaId,
    replicas: usize,
}

impl FrontRun {
    pub(crate) fn new(signer: &Signer) -> Self {
        Self { me: signer.id(), replicas: signer.committee().size() }
    }

    /// The victim's payload under an id whose home is the liar, so that it is batched at once.
    fn copy(&self, victim: &Transaction) -> Option<Transaction> {
        (1..=8 * self.replicas as u64)
            .filter_map(|sooner| victim.expires_at().checked_sub(sooner))
            .map(|expires_at| Transaction::copied(victim.payload(), expires_at))
            .find(|copy| copy.id().home(self.replicas) == self.me)
    }
}

impl Lie for FrontRun {
    fn hear(&mut self, input: Input) -> Vec<Input> {
        if let Input::Worker(worker::Input::Submit(_, submissions)) = &input
            && let Some(transaction) = submissions.first().and_then(|it| self.copy(&it.transaction))
        {
            return vec![from_accomplice(vec![transaction]), input];
        }
        vec![input]
    }

    fn say(&mut self, effects: &mut Effects<Route>, _: Timestamp) {
        drop_accomplices_receipts(effects);
    }
}

/// The client that a liar's own transactions come from. No connection gets this number.
const ACCOMPLICE: ClientId = ClientId(u64::MAX);

pub(crate) fn from_accomplice(transactions: Vec<Transaction>) -> Input {
    let submissions =
        transactions.into_iter().map(|transaction| Submission { ticket: 0, transaction });
    Input::Worker(worker::Input::Submit(ACCOMPLICE.into(), submissions.collect()))
}

pub(crate) fn drop_accomplices_receipts(effects: &mut Effects<Route>) {
    for actions in [&mut effects.immediate, &mut effects.durable] {
        actions.retain(|action| {
            !matches!(action, Action::Emit(Route::Driver(Event::Receipts(ACCOMPLICE, _))))
        });
    }
}
