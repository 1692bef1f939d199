//! This replica's chain of batches.

use std::mem;

use flashorder_types::machine::Effects;
use flashorder_types::messages::{
    Content, MAX_BATCH_BYTES, MAX_BATCH_TRANSACTIONS, Message, Part, Span, Verified,
};
use flashorder_types::{Digest, ReplicaId, Transaction};

use super::Output;

#[derive(Debug)]
pub(super) struct Batcher {
    author: ReplicaId,
    index: u64,
    previous: Digest,
    open: Vec<Transaction>,
    bytes: usize,
}

impl Batcher {
    pub(super) fn new(author: ReplicaId, next: &Span) -> Self {
        Self { author, index: next.start, previous: next.previous, open: Vec::new(), bytes: 0 }
    }

    pub(super) fn push(&mut self, body: Transaction, effects: &mut Effects<Output>) {
        let size = body.payload().len();
        if self.open.len() == MAX_BATCH_TRANSACTIONS || self.bytes + size > MAX_BATCH_BYTES {
            self.seal(effects);
        }
        self.bytes += size;
        self.open.push(body);
    }

    /// Peers keep the first batch that they get for a position, so it is durable before it is sent.
    pub(super) fn seal(&mut self, effects: &mut Effects<Output>) {
        if self.open.is_empty() {
            return;
        }
        let content = Content::Batch(mem::take(&mut self.open));
        let Self { author, index, previous, .. } = *self;
        let batch = Verified::trusted(Part { author, index, previous, content });
        (self.index, self.previous, self.bytes) = (index + 1, batch.digest(), 0);
        effects.publish(batch.key(), &Message::Part(batch.share()));
        effects.emit(Output::Sealed(batch));
    }
}
