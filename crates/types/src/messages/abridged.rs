//! Parts that leave out the ids and bodies which their reader has already.
//!
//! Clients send each transaction to every replica, and each keeps it in its *inbox*. So a
//! [`ShortPart`] names it to a peer by the start of its id, as Bitcoin's compact blocks do, and a
//! [`PackedPart`] names it in the store by its place in the inbox. Digests and signatures are always
//! those of the whole part.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::{
    Content, Invalid, MAX_BATCH_BYTES, MAX_BATCH_TRANSACTIONS, MAX_SEGMENT_IDS, Observations, Part,
    PartKind, Verify, require, require_member,
};
use crate::codec::{self, Raw, arrays, at_most};
use crate::storage::{Disk, DiskError, Table};
use crate::{Committee, Digest, Transaction, TxId};

/// The first bytes of an id. Whoever makes two ids share them gains only that a part is fetched whole.
pub type Reference = [u8; 6];

/// The reference to `id`.
pub fn reference(id: TxId) -> Reference {
    let [a, b, c, d, e, f, ..] = id.0;
    [a, b, c, d, e, f]
}

/// What remains of a part when some of its ids or bodies are left out.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Remainder {
    /// The part, with only the entries that remain. A segment keeps all its times.
    pub part: Part,
    /// The place of each of those in the whole part.
    #[serde(deserialize_with = "at_most::<_, _, MAX_SEGMENT_IDS>")]
    places: Vec<u16>,
}

impl Remainder {
    /// Leaves out of `part` each entry for whose id `is_left_out` holds. It asks in their order.
    pub fn of(part: &Part, mut is_left_out: impl FnMut(TxId) -> bool) -> Self {
        let (mut places, mut place) = (Vec::new(), 0);
        let mut remains = |id| {
            let remains = !is_left_out(id);
            places.extend(remains.then_some(place));
            place += 1;
            remains
        };
        let content = match &part.content {
            Content::Batch(bodies) => {
                Content::Batch(bodies.iter().filter(|it| remains(it.id())).cloned().collect())
            }
            Content::Segment(Observations { ids, times }, signature) => {
                let ids = ids.iter().filter(|id| remains(TxId(**id))).copied().collect();
                Content::Segment(Observations { ids, times: times.clone() }, *signature)
            }
        };
        Self { part: Part { content, ..*part }, places }
    }

    /// The whole part, if `left_out` gives the transactions that were left out, in their order.
    pub fn fill<'a>(&self, left_out: impl Iterator<Item = &'a Transaction>) -> Part {
        let content = match &self.part.content {
            Content::Batch(bodies) => Content::Batch(self.merge(bodies, left_out.cloned())),
            Content::Segment(Observations { ids, times }, signature) => {
                let ids = self.merge(ids, left_out.map(|body| body.id().0));
                Content::Segment(Observations { ids, times: times.clone() }, *signature)
            }
        };
        Part { content, ..self.part }
    }

    fn merge<T: Clone>(&self, remaining: &[T], mut left_out: impl Iterator<Item = T>) -> Vec<T> {
        let mut all = Vec::with_capacity(remaining.len() + left_out.size_hint().1.unwrap_or(0));
        for (entry, &place) in remaining.iter().zip(&self.places) {
            all.extend(left_out.by_ref().take(usize::from(place).saturating_sub(all.len())));
            all.push(entry.clone());
        }
        all.extend(left_out);
        all
    }
}

/// A part as its author sends it to a peer that has probably seen the same transactions.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ShortPart {
    /// The digest of the whole part, which tells whether the references were resolved rightly.
    pub digest: Digest,
    /// What is not left out.
    pub rest: Remainder,
    /// One for each entry that is.
    #[serde(with = "arrays")]
    pub references: Vec<Reference>,
}

/// This checks only the sizes. The whole part is verified once it has been filled in.
impl Verify for ShortPart {
    fn digest(&self) -> Digest {
        self.digest
    }

    fn check(&self, _: &Digest, committee: &Committee) -> Result<(), Invalid> {
        let Remainder { part, places } = &self.rest;
        let most = match part.kind() {
            PartKind::Batch => MAX_BATCH_TRANSACTIONS,
            PartKind::Segment => MAX_SEGMENT_IDS,
        };
        require_member(committee, part.author)?;
        require(places.len() == part.entries(), "a short part lacks a place for each entry")?;
        require(places.len() + self.references.len() <= most, "a short part is too long")?;
        require(part.payload_bytes() <= MAX_BATCH_BYTES, "a batch is too large")
    }
}

/// Consecutive transactions in one record of the inbox.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stretch {
    /// The record's index.
    pub chunk: u64,
    /// The place of the first of them in it.
    pub start: u16,
    /// How many there are.
    pub count: u16,
}

/// A part as it is stored. It is never sent, since no other replica has this inbox.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PackedPart {
    /// What is not left out.
    pub rest: Remainder,
    /// Where the inbox has the entries that are.
    #[serde(deserialize_with = "at_most::<_, _, MAX_SEGMENT_IDS>")]
    pub stretches: Vec<Stretch>,
}

impl PackedPart {
    /// The first chunk of the inbox that it needs.
    pub fn first_chunk(&self) -> u64 {
        self.stretches.iter().map(|stretch| stretch.chunk).min().unwrap_or(u64::MAX)
    }

    /// The whole part, unless the inbox in `disk` lacks some of it.
    pub fn unpack(&self, disk: &dyn Disk) -> Result<Option<Part>, DiskError> {
        let mut records = BTreeMap::new();
        for Stretch { chunk, .. } in &self.stretches {
            if !records.contains_key(chunk) {
                let Some(record) = disk.get(Table::Inbox.at(*chunk))? else { return Ok(None) };
                records.insert(*chunk, record);
            }
        }
        // Decoding them as transactions would also hash those that are not wanted.
        let mut chunks = BTreeMap::<u64, Vec<(u64, Raw)>>::new();
        for (&chunk, record) in &records {
            let damaged = |error| DiskError::damaged(Table::Inbox.at(chunk), error);
            chunks.insert(chunk, codec::decode(record).map_err(damaged)?);
        }
        let mut bodies = Vec::new();
        for &Stretch { chunk, start, count } in &self.stretches {
            let (start, count) = (usize::from(start), usize::from(count));
            let Some(found) = chunks[&chunk].get(start..start + count) else { return Ok(None) };
            bodies.extend(found.iter().map(|(expiry, raw)| Transaction::copied(raw.0, *expiry)));
        }
        Ok(Some(self.rest.fill(bodies.iter())))
    }
}
