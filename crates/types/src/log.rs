//! The ordered log that replicas output.

use serde::{Deserialize, Serialize};

use crate::{Digest, Hasher, Height, Timestamp, Transaction};

/// What the application made of a transaction.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Outcome {
    /// It took effect, with a result that the application defines.
    Applied(i64),
    /// It holds its place in the log but changed nothing, for a reason that the application defines.
    Failed(u16),
}

/// One transaction in the log.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Entry {
    /// Its position, from 0 with no gaps.
    pub seq: u64,
    /// The window it was ordered in.
    pub window: u64,
    /// The transaction.
    pub transaction: Transaction,
    /// The application's answer.
    pub outcome: Outcome,
}

/// One executed window: the unit in which the log is hashed and stored.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct LogWindow {
    /// Its position among windows, from 0.
    pub number: u64,
    /// The block that released it.
    pub height: Height,
    /// That block's time.
    pub time: Timestamp,
    /// The position of its first transaction in the log.
    pub first_seq: u64,
    /// The log's digest before this window.
    pub previous: Digest,
    /// The transactions, in order. Never empty.
    pub transactions: Vec<Transaction>,
    /// The outcome of each.
    pub outcomes: Vec<Outcome>,
}

impl LogWindow {
    /// The log's digest up to and including this window.
    pub fn digest(&self) -> Digest {
        Hasher::new("log")
            .value(&(self.number, self.height, self.time, self.first_seq, self.previous))
            .bytes(&crate::messages::packed_ids(&self.transactions))
            .value(&self.outcomes)
            .finish()
    }

    /// The position after its last transaction.
    pub fn end_seq(&self) -> u64 {
        self.first_seq.saturating_add(self.transactions.len() as u64)
    }

    /// Its entries, in order.
    pub fn into_entries(self) -> impl Iterator<Item = Entry> {
        let window = self.number;
        (self.first_seq..)
            .zip(self.transactions.into_iter().zip(self.outcomes))
            .map(move |(seq, (transaction, outcome))| Entry { seq, window, transaction, outcome })
    }
}
