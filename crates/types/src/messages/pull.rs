//! What a process that does not vote, or has missed a handover, asks of the others.

use serde::{Deserialize, Serialize};

use super::MAX_BATCH_TRANSACTIONS;
use crate::codec::at_most;
use crate::{Cut, Height, Transaction};

/// A question on the client port. The answer is a list of messages, which starts with the handovers
/// that the asker lacks and with [`Voting`](super::Message::Voting) if the source votes.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Pull {
    /// The newest epoch that the asker knows of.
    pub known: u32,
    /// What else it wants.
    pub wanted: Wanted,
}

/// What a [`Pull`] asks for besides handovers.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Wanted {
    /// Nothing.
    Nothing,
    /// The next committed blocks, with their evidence, the blocks that prove them committed, their
    /// checkpoints, and the certificate of the newest snapshot.
    Blocks(Reading),
    /// The [`Carry`] at this index, of those that the source took into this epoch.
    Carry(u32, u64),
}

/// How far a follower has come.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Reading {
    /// The epoch of the next block.
    pub epoch: u32,
    /// The last block that it has.
    pub height: Height,
    /// The headers that it has, up to that block.
    pub cut: Cut,
    /// How many records of the next block's evidence it has.
    pub records: u32,
    /// The last certified checkpoint that it has.
    pub certified: Height,
}

/// A stretch of the transactions that a member had received, and that were not yet ordered, when its
/// epoch ended.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Carry {
    /// Its place among the stretches, from 0.
    pub index: u64,
    /// Whether none follows it.
    pub is_last: bool,
    /// In the order in which they were received.
    #[serde(deserialize_with = "at_most::<_, _, MAX_BATCH_TRANSACTIONS>")]
    pub transactions: Vec<Transaction>,
}
