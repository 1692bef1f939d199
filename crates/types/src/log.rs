//! The ordered log that replicas output.

use flashorder_ordering::MAX_WINDOW;
use serde::{Deserialize, Serialize};

use crate::codec::at_most;
use crate::storage::{Key, Table};
use crate::{Digest, Hasher, Height, Timestamp, Transaction};

/// What the application made of a transaction.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Outcome {
    /// It took effect, with a result that the application defines.
    Applied(i64),
    /// It holds its place in the log but did not take effect, for a reason that the application defines.
    Failed(u16),
}

impl Outcome {
    /// Its number, and whether it is a failure.
    #[doc(hidden)]
    pub fn split(self) -> (i64, bool) {
        match self {
            Self::Applied(result) => (result, false),
            Self::Failed(code) => (code.into(), true),
        }
    }

    /// The reverse of [`split`](Self::split).
    #[doc(hidden)]
    pub fn join(number: i64, failed: bool) -> Self {
        if failed { Self::Failed(number as u16) } else { Self::Applied(number) }
    }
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

/// An executed window, or as much of one as fits [`Page::MAX_BYTES`]: the unit in which the log is
/// hashed, stored and sent.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Page {
    /// Its window's position among windows, from 0.
    pub window: u64,
    /// The block that released it.
    pub height: Height,
    /// That block's time.
    pub time: Timestamp,
    /// The position of its first transaction in the log.
    pub first_seq: u64,
    /// The log's digest before this page.
    pub previous: Digest,
    /// The transactions, in order. Never empty.
    #[serde(deserialize_with = "at_most::<_, _, MAX_WINDOW>")]
    pub transactions: Vec<Transaction>,
    /// The outcome of each.
    #[serde(deserialize_with = "at_most::<_, _, MAX_WINDOW>")]
    pub outcomes: Vec<Outcome>,
}

impl Page {
    /// A page ends with the transaction that brings its payloads to this many bytes.
    pub const MAX_BYTES: usize = 1 << 20;

    /// Cuts a window into the transactions of its pages.
    pub fn cut(mut window: Vec<Transaction>) -> Vec<Vec<Transaction>> {
        let (mut starts, mut bytes) = (Vec::new(), 0);
        for (place, transaction) in window.iter().enumerate() {
            if bytes >= Self::MAX_BYTES {
                starts.push(place);
                bytes = 0;
            }
            bytes += transaction.payload().len();
        }
        let mut pages: Vec<_> = starts.into_iter().rev().map(|at| window.split_off(at)).collect();
        pages.push(window);
        pages.reverse();
        pages
    }

    /// Where it is stored.
    pub fn key(&self) -> Key {
        Table::Log.at(self.end_seq().saturating_sub(1))
    }

    /// The log's digest up to and including this page.
    pub fn digest(&self) -> Digest {
        Hasher::new("log")
            .value(&(self.window, self.height, self.time, self.first_seq, self.previous))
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
        let window = self.window;
        (self.first_seq..)
            .zip(self.transactions.into_iter().zip(self.outcomes))
            .map(move |(seq, (transaction, outcome))| Entry { seq, window, transaction, outcome })
    }
}
