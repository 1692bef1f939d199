//! Writing parts to the store, packed where the inbox holds their transactions.
//!
//! The inbox is pruned by what the batch store says at each delivery: that no later part refers to a chunk
//! before a certain one. An undelivered part can wait for any length of time, so it is written again
//! whole before it would hold that back.

use bytes::Bytes;
use flashorder_types::ReplicaId;
use flashorder_types::machine::Effects;
use flashorder_types::messages::{Message, Part, PartKind, Remainder};
use flashorder_types::planted::Defect;
use flashorder_types::storage::Write;

use super::inbox::Location;
use super::{BatchStore, Output};
use crate::InboxChunk;

/// An undelivered part that is stored packed.
#[derive(Debug)]
pub(super) struct Packed {
    author: ReplicaId,
    kind: PartKind,
    index: u64,
    /// The first chunk that it refers to.
    chunk: u64,
}

impl BatchStore {
    /// Stores `part`, which is `rest` and the inbox's transactions at `found`. `whole` encodes it.
    pub(super) fn store(
        &mut self,
        part: &Part,
        (rest, found): (&Remainder, &[Location]),
        whole: impl FnOnce() -> Bytes,
        effects: &mut Effects<Output>,
    ) {
        let (key, &Part { author, index, .. }) = (part.key(), part);
        let Some(packed) = self.inbox.pack(part, rest, found) else {
            self.packed.remove(&key);
            return effects.writes.push(Write::Put(key, whole()));
        };
        let chunk = packed.first_chunk();
        self.packed.insert(key, Packed { author, kind: part.kind(), index, chunk });
        effects.put(key, &Message::PackedPart(packed.into()));
    }

    pub(super) fn add_chunk(&mut self, chunk: InboxChunk, effects: &mut Effects<Output>) {
        self.first_in_custody = chunk.first_in_custody;
        self.inbox.add(chunk);
        let first = if Defect::DanglingPart.is_planted() { 0 } else { self.inbox.first() };
        for (key, packed) in self.packed.extract_if(.., |_, packed| packed.chunk < first) {
            // It is not held if a certified rival has displaced it.
            let held = self.authors[packed.author.index()].part(packed.kind, packed.index);
            effects.writes.push(held.map_or(Write::Delete(key), |it| Write::Put(key, it.whole())));
        }
    }

    /// Notes a delivery, and gives the first chunk of the inbox that is needed after it.
    pub(super) fn inbox_after_delivery(&mut self) -> u64 {
        self.packed.retain(|_, it| it.index >= self.frontier.next(it.kind, it.author).start);
        self.inbox.first().min(self.first_in_custody)
    }
}
