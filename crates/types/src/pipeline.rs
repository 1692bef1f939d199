//! What passes from one stage of a replica to the next, when the two are in different crates.

use std::ops::{Add, Sub};

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::client::{Refusal, Verdict};
use crate::messages::{Checkpoint, Part, Verified};
use crate::state::Frozen;
use crate::{ClientId, Digest, GRACE, Height, Timestamp, Transaction, TxId, Version, codec};

/// What one committed block adds: all that ordering ever sees.
#[derive(Clone, Debug)]
pub struct SubDag {
    /// The block's height.
    pub height: Height,
    /// The version of the rules under which it is replayed.
    pub version: Version,
    /// The block's time, unless that of the block before was later.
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
    /// How ordering went. Nothing replicated depends on it.
    pub remarks: Remarks,
    /// Whether a checkpoint is due after this block.
    pub checkpoint: bool,
    /// The ordering stage's state, if that checkpoint is also a snapshot.
    pub saved: Option<Bytes>,
    /// The digest of the next committee's charter, if the block is the last of its epoch.
    pub successor: Option<Digest>,
    /// When ordering next needs a block, even if no transaction arrives.
    pub deadline: Option<Timestamp>,
    /// What the block decided for this replica's clients. Nothing replicated depends on it.
    pub answers: Answers,
}

/// What an operator may like to know about how one block was ordered.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Remarks {
    /// Ready transactions that the release rule still holds.
    pub held: usize,
    /// The size of each window's largest group.
    pub largest_groups: Vec<usize>,
    /// Windows that needed the strict repair.
    pub repairs: usize,
    /// While anything is held: the transaction that is not ready and is in the most logs.
    #[doc(hidden)]
    pub obstacle: Option<Obstacle>,
}

/// A transaction that is not ready, and that others may be held behind.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Obstacle {
    /// Its id.
    pub id: TxId,
    /// How many committed logs hold it.
    pub logs: usize,
    /// Whether its body is committed.
    pub has_body: bool,
}

/// A question about one transaction, which gathers its answer from each stage that it passes.
#[derive(Clone, Copy, Debug)]
pub struct Inquiry {
    /// The asker's number for it, and the id.
    pub item: Watched,
    /// Its position in the log, once ordering has looked.
    pub seq: Option<u64>,
    /// Whether the worker has seen the transaction.
    pub seen: bool,
}

/// What a replica knows of a transaction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Whereabouts {
    /// It has not seen it.
    Unknown,
    /// It has, and there is no verdict yet.
    Pending,
    /// It is committed or expired.
    Decided(Verdict),
    /// It expired too long ago to be remembered. If it was committed, the stored log has it.
    Forgotten,
}

/// What execution computed at a block where a checkpoint was due.
#[derive(Debug)]
pub struct Reached {
    /// The checkpoint, as yet without the digest of its snapshot.
    pub checkpoint: Checkpoint,
    /// The stages' states, if a snapshot was due too.
    pub saved: Option<Saved>,
    /// With those, the application's, unless it is small enough to be among them.
    pub frozen: Option<Frozen>,
}

/// The states of ordering and execution, less the ids they remember: those are the end of the log.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Saved {
    /// The pending evidence and the ordering actor's own state.
    #[serde(with = "codec::blob")]
    pub ordering: Bytes,
    /// The log's position, and the application's state unless that is [`Frozen`].
    #[serde(with = "codec::blob")]
    pub execution: Bytes,
    /// The start of the first page of the log that may hold an id that is still remembered.
    pub remembered_from: u64,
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
    /// The bytes that the client is charged until it has its answer.
    pub bytes: u32,
}

/// What ordering has found for clients, which execution turns into receipts.
#[derive(Clone, Debug, Default)]
pub struct Answers {
    /// One for each submission that is decided.
    pub items: Vec<Answer>,
    /// When the first of those that still wait expires.
    pub next_expiry: Option<Timestamp>,
}

/// What ordering has found for one submission.
#[derive(Clone, Copy, Debug)]
pub struct Answer {
    /// Who asked.
    pub client: ClientId,
    /// The client's number for it.
    pub ticket: u64,
    /// The bytes that the client was charged.
    pub bytes: u32,
    /// What became of it.
    pub finding: Finding,
}

/// Some submissions, and the bytes that they are charged.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Load {
    /// How many.
    pub count: usize,
    /// Their bytes.
    pub bytes: usize,
}

impl Load {
    /// One submission.
    pub fn of(bytes: u32) -> Self {
        Self { count: 1, bytes: bytes as usize }
    }
}

impl Add for Load {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self { count: self.count + other.count, bytes: self.bytes + other.bytes }
    }
}

impl Sub for Load {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        let count = self.count.saturating_sub(other.count);
        Self { count, bytes: self.bytes.saturating_sub(other.bytes) }
    }
}

/// What execution tells admission after a block, or after answering repeats.
#[derive(Clone, Debug, Default)]
pub struct Answered {
    /// The transactions that the block added to the log.
    pub executed: usize,
    /// What each client no longer has in flight.
    pub clients: Vec<(ClientId, Load)>,
}

/// What became of a transaction, short of the application's answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Finding {
    /// It has this position in the log.
    At(u64),
    /// It is not in the log.
    Otherwise(Verdict),
}

/// The verdict, once block `time` has passed its expiry, on an id that is not known to be in the log.
pub fn lapsed(id: TxId, time: Timestamp) -> Option<Verdict> {
    if id.expiry() + GRACE <= time {
        // It may have been executed and forgotten, so we cannot say that it never was.
        return Some(Verdict::Refused(Refusal::Expired));
    }
    (id.expiry() <= time).then_some(Verdict::Expired)
}
