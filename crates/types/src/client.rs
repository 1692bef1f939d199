//! What clients and replicas say to each other over QUIC, one message to a frame.

use serde::{Deserialize, Serialize};

use crate::codec::at_most;
use crate::{Digest, Entry, Height, Outcome, ReplicaId, Round, Transaction, View};

/// The most transactions in one request, and the most receipts or entries in one reply.
pub const MAX_ITEMS: usize = 4_096;

/// From a client to a replica.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Request {
    /// Order these transactions. Each gets one [`Receipt`], unless the connection ends first.
    /// Sending a transaction again is safe, and is answered again.
    Submit(#[serde(deserialize_with = "at_most::<_, _, MAX_ITEMS>")] Vec<Submission>),
    /// Answered with [`Reply::Status`].
    Status,
    /// Answered with [`Reply::Entries`]: as much of the log from `from` as is executed, fits a
    /// frame and is within `limit`.
    Read {
        /// The first position wanted.
        from: u64,
        /// The most entries wanted.
        limit: u32,
    },
}

/// A transaction and the number by which its receipt will refer to it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Submission {
    /// Chosen by the client. It is far shorter than the id, and the replica only echoes it.
    pub ticket: u64,
    /// The transaction.
    pub transaction: Transaction,
}

/// From a replica to a client.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Reply {
    /// What became of submitted transactions.
    Receipts(#[serde(deserialize_with = "at_most::<_, _, MAX_ITEMS>")] Vec<Receipt>),
    /// The replica's state.
    Status(Status),
    /// Consecutive entries of the log; none if it ends before the position asked for.
    Entries(#[serde(deserialize_with = "at_most::<_, _, MAX_ITEMS>")] Vec<Entry>),
    /// The position asked for is no longer kept.
    Pruned {
        /// The oldest position that is.
        oldest: u64,
    },
}

/// One replica's word on one submission.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Receipt {
    /// The submission's ticket.
    pub ticket: u64,
    /// What became of it.
    pub verdict: Verdict,
}

/// What became of a transaction. Honest replicas never differ on `Committed` and `Expired`, so
/// f + 1 that match are final.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Verdict {
    /// It was executed.
    Committed {
        /// Its position in the log.
        seq: u64,
        /// The application's answer.
        outcome: Outcome,
    },
    /// Block time passed its expiry first, so it never will be.
    Expired,
    /// This replica did not take it and will say no more. Another replica may have taken it.
    Refused(Refusal),
}

/// Why a replica did not take a transaction.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, thiserror::Error)]
#[non_exhaustive]
pub enum Refusal {
    /// The replica has no room now. The same transaction may be sent again.
    #[error("the replica is busy; try again shortly")]
    Busy,
    /// The payload is over the limit.
    #[error("the payload is larger than the committee's max_payload_bytes")]
    TooLarge,
    /// It has expired by the replica's clock.
    #[error("expires_at, which is in Unix milliseconds, is in the past")]
    Expired,
    /// It would live too long.
    #[error("expires_at is further ahead than the committee's max_lifetime")]
    TooFarAhead,
    /// The application's inspector did not admit it.
    #[error("the application does not take this payload")]
    Invalid,
}

/// How far a replica has executed. Honest replicas with equal `entries` have equal digests.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Executed {
    /// The last block executed.
    pub height: Height,
    /// The length of the log.
    pub entries: u64,
    /// The windows in it.
    pub windows: u64,
    /// The commits at which the release rule had to cut a cycle.
    pub cycle_cuts: u64,
    /// The digest of the log.
    pub log_digest: Digest,
    /// The digest of the application's state.
    pub state_digest: Digest,
}

/// A replica's state.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Status {
    /// Which replica this is.
    pub replica: ReplicaId,
    /// The other replicas that it is connected to.
    pub peers: usize,
    /// Its round trip to each replica in microseconds, or 0 where it has no connection.
    pub round_trips_us: Vec<u64>,
    /// The round of its newest header.
    pub round: Round,
    /// Its view.
    pub view: View,
    /// That view's leader, if it knows yet.
    pub leader: Option<ReplicaId>,
    /// The views that it has given up on since it started.
    pub timeouts: u64,
    /// The newest certified checkpoint that it agrees with.
    pub certified: Height,
    /// The replicas that it can prove to have signed twice.
    pub equivocators: Vec<ReplicaId>,
    /// Its log and state.
    pub executed: Executed,
}
