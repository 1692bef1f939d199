//! What passes from one stage of a replica to the next, when the two are in different crates.

use std::ops::{AddAssign, SubAssign};

use crate::messages::{Part, Verified};
use crate::{ClientId, Height, Timestamp, Transaction, TxId};

/// An amount of transactions.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Load {
    /// How many.
    pub count: usize,
    /// Their payload bytes.
    pub bytes: usize,
}

impl Load {
    /// The amount that `transactions` come to.
    pub fn of(transactions: &[Transaction]) -> Self {
        let bytes = transactions.iter().map(|transaction| transaction.payload().len()).sum();
        Self { count: transactions.len(), bytes }
    }

    /// The amount that one transaction comes to.
    pub fn one(transaction: &Transaction) -> Self {
        Self { count: 1, bytes: transaction.payload().len() }
    }
}

impl AddAssign for Load {
    fn add_assign(&mut self, other: Self) {
        self.count += other.count;
        self.bytes += other.bytes;
    }
}

impl SubAssign for Load {
    fn sub_assign(&mut self, other: Self) {
        self.count = self.count.saturating_sub(other.count);
        self.bytes = self.bytes.saturating_sub(other.bytes);
    }
}

/// What one committed block adds: all that ordering ever sees.
#[derive(Clone, Debug)]
pub struct SubDag {
    /// The block's height.
    pub height: Height,
    /// The block's time.
    pub time: Timestamp,
    /// The parts of the newly committed headers, by round and then by author.
    pub parts: Vec<Verified<Part>>,
}

/// What ordering made of one committed block.
#[derive(Clone, Debug)]
pub struct Ordered {
    /// The block's height.
    pub height: Height,
    /// The block's time.
    pub time: Timestamp,
    /// The windows to execute. None is empty, and nothing in them has expired or ran before.
    pub windows: Vec<Vec<Transaction>>,
    /// Whether the release rule had to cut a cycle.
    pub cut_cycle: bool,
    /// The bodies that the block committed, released or not.
    pub committed: Load,
    /// When ordering next needs a block, even if no transaction arrives.
    pub deadline: Option<Timestamp>,
}

/// A client's wish to hear what becomes of some transactions.
#[derive(Clone, Debug)]
pub struct Watch {
    /// Who asks.
    pub client: ClientId,
    /// What about.
    pub items: Vec<Watched>,
}

/// One transaction that a client waits for.
#[derive(Clone, Copy, Debug)]
pub struct Watched {
    /// The client's number for it.
    pub ticket: u64,
    /// Its id.
    pub id: TxId,
    /// Its position in the log. Ordering fills this in if it has released it already.
    pub seq: Option<u64>,
}
