//! This replica's chain of batches.

use std::collections::VecDeque;
use std::mem;

use flashorder_types::machine::Effects;
use flashorder_types::messages::{
    Content, MAX_BATCH_BYTES, MAX_BATCH_TRANSACTIONS, Part, Span, Verified,
};
use flashorder_types::{Digest, ReplicaId, Timestamp, Transaction};

use super::Output;
use crate::quota::Quota;

#[derive(Debug)]
pub(super) struct Batcher {
    author: ReplicaId,
    index: u64,
    previous: Digest,
    open: Vec<Transaction>,
    bytes: usize,
    /// The bytes of each batch that is not yet certified. The last is the one before `index`.
    uncertified: VecDeque<usize>,
    /// The bytes of those and of the open batch.
    backlog: usize,
    quota: Quota,
    /// Until the roll call is passed the store may be a backup. Peers keep the first batch that they
    /// get for a position, so one sent from a backup would end the chain in the true store.
    is_admitted: bool,
}

impl Batcher {
    pub(super) fn new(author: ReplicaId, next: &Span, quota: Quota) -> Self {
        Self {
            author,
            index: next.start,
            previous: next.previous,
            open: Vec::new(),
            bytes: 0,
            uncertified: VecDeque::new(),
            backlog: 0,
            quota,
            is_admitted: false,
        }
    }

    pub(super) fn admit(&mut self) {
        self.is_admitted = true;
    }

    /// Notes that a certified header covers `batch`, which may be anyone's.
    pub(super) fn certified(&mut self, batch: &Part) {
        while batch.author == self.author
            && self.index - self.uncertified.len() as u64 <= batch.index
            && let Some(bytes) = self.uncertified.pop_front()
        {
            self.backlog -= bytes;
        }
    }

    /// The payload bytes that we have batched and no certified header covers. These never expire.
    pub(super) fn backlog(&self) -> usize {
        self.backlog
    }

    /// Whether peers would vote for one more body. If not, others must step in for it: a header that
    /// got no votes would end our part in the rounds until our batches expired.
    pub(super) fn may_batch(&self) -> bool {
        self.is_admitted && self.open.len() < self.quota.room()
    }

    /// What our sealed batches have used up.
    pub(super) fn quota(&self) -> &Quota {
        &self.quota
    }

    /// The time at which [`expire`](Self::expire) will next give some quota back.
    pub(super) fn next_expiry(&self) -> Option<Timestamp> {
        self.quota.next_expiry()
    }

    /// Stops counting the bodies that a replica whose clock reads `time` has forgotten.
    pub(super) fn expire(&mut self, time: Timestamp) {
        self.quota.expire(time);
    }

    /// Whether the open batch has room for `body`.
    pub(super) fn fits(&self, body: &Transaction) -> bool {
        self.open.len() < MAX_BATCH_TRANSACTIONS
            && self.bytes + body.payload().len() <= MAX_BATCH_BYTES
    }

    /// Adds a body that [fits](Self::fits).
    pub(super) fn push(&mut self, body: Transaction) {
        let size = body.payload().len();
        self.bytes += size;
        self.backlog += size;
        self.open.push(body);
    }

    pub(super) fn seal(&mut self, effects: &mut Effects<Output>) {
        if self.open.is_empty() {
            return;
        }
        let content = Content::Batch(mem::take(&mut self.open));
        let Self { author, index, previous, .. } = *self;
        let batch = Verified::trusted(Part { author, index, previous, content });
        self.quota.charge(&batch);
        self.uncertified.push_back(self.bytes);
        (self.index, self.previous, self.bytes) = (index + 1, batch.digest(), 0);
        effects.emit(Output::Sealed(batch));
    }
}
