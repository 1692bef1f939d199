//! What clients and replicas say to each other over QUIC, one message to a frame.

use std::fmt;
use std::net::{IpAddr, Ipv6Addr};
use std::sync::Arc;

use ed25519_dalek::Signer as _;
use serde::{Deserialize, Serialize};

use crate::codec::{Blob, at_most};
use crate::epoch::{Charter, Handover};
use crate::log::detailed;
use crate::{
    ClientId, Digest, Entry, Height, Outcome, ReplicaId, Round, SigningKey, Transaction, TxId,
    VerifyingKey, View,
};

/// The revision of this protocol, which a client announces in its greeting. One that announces 0
/// cannot decode [`Reply::Credit`] or [`Refusal::Unlisted`], and is sent neither. One that announces
/// 2 or more is sent [`Reply::Log`] in place of [`Reply::Entries`].
///
/// A client greets with the digest of the log's first committee. The replica's own greeting tells
/// the newest epoch that it knows, and [`Request::Handovers`] gets the proof.
pub const REVISION: u8 = 2;

/// The most bytes in a query to the application.
pub const MAX_QUERY_BYTES: usize = 256 << 10;
/// The most bytes in its result.
pub const MAX_RESULT_BYTES: usize = 768 << 10;

/// The most handovers in one reply.
pub const MAX_HANDOVERS: usize = 2;

/// The most transactions in one request, and the most receipts or entries in one reply.
pub const MAX_ITEMS: usize = 4_096;

/// From a client to a replica. All but `Submit` and `Status` are answered in the order asked.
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
    /// Says who is asking, to a replica that lists its clients. It has no answer, and counts only
    /// as the first request on a connection.
    Identify(Proof),
    /// Answered with [`Reply::Length`].
    Length,
    /// Answered with [`Reply::Found`] or [`Reply::Busy`].
    Find(TxId),
    /// A question for the application. Answered with [`Reply::Answer`] or [`Reply::Busy`].
    Query {
        /// What the application is given.
        query: Blob,
        /// The height to answer at. The newest is used if there is none, or if that state is not held.
        height: Option<Height>,
    },
    /// Asks for the handovers that end this epoch and later ones. Answered with [`Reply::Handovers`].
    Handovers(u32),
    /// Asks whether the replica could run this committee. Answered with [`Reply::Vetted`].
    Vet(Box<Charter>),
    /// Answered with [`Reply::Report`].
    Report,
    /// A follower's question, as an encoded message. Answered with one or more of [`Reply::Pulled`].
    Pull(Blob),
}

/// What shows that a client is one that the operator has listed.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Proof {
    /// A bearer token.
    Token(#[serde(deserialize_with = "at_most::<_, _, MAX_TOKEN_BYTES>")] Vec<u8>),
    /// A public key, and its signature on the connection's channel binding.
    Key {
        /// The key.
        key: [u8; 32],
        /// The signature's two halves.
        signature: [[u8; 32]; 2],
    },
}

/// The longest bearer token.
pub const MAX_TOKEN_BYTES: usize = 512;

impl Proof {
    /// Proves `key` on the connection that has this `binding`.
    pub fn of_key(key: &SigningKey, binding: [u8; 32]) -> Self {
        let signed = key.sign(&Self::statement(binding));
        let signature = [*signed.r_bytes(), *signed.s_bytes()];
        Self::Key { key: key.verifying_key().to_bytes(), signature }
    }

    /// The key that this proves on the connection that has this `binding`, if any.
    pub fn proven_key(&self, binding: [u8; 32]) -> Option<VerifyingKey> {
        let Self::Key { key, signature: [r, s] } = self else { return None };
        let key = VerifyingKey::from_bytes(key).ok()?;
        let signature = ed25519_dalek::Signature::from_components(*r, *s);
        key.verify_strict(&Self::statement(binding), &signature).is_ok().then_some(key)
    }

    fn statement(binding: [u8; 32]) -> Vec<u8> {
        [&b"flashorder client key"[..], &binding].concat()
    }
}

/// Keeps tokens out of logs.
impl fmt::Debug for Proof {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Proof").finish_non_exhaustive()
    }
}

/// Who is asking. A replica shares all that it has among senders, however many connections each
/// of them opens.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Sender {
    /// The client at this place in the operator's list.
    Listed(usize),
    /// An IPv4 address, or an IPv6 /64. Make it with [`Sender::at`].
    Host(IpAddr),
    /// A client that has no address, as in the simulator.
    Alone(ClientId),
}

impl Sender {
    /// The host that has `address`.
    pub fn at(address: IpAddr) -> Self {
        Self::Host(match address.to_canonical() {
            IpAddr::V6(ip) => Ipv6Addr::from_bits(ip.to_bits() >> 64 << 64).into(),
            ip => ip,
        })
    }
}

/// Where submissions come from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Origin {
    /// The connection, to which the receipts go. It always has the same sender.
    pub client: ClientId,
    /// Whose share they count towards.
    pub sender: Sender,
    /// How that client is slowed down.
    pub pacing: Pacing,
}

/// A client that has no address and takes no credit.
impl From<ClientId> for Origin {
    fn from(client: ClientId) -> Self {
        Self { client, sender: Sender::Alone(client), pacing: Pacing::Backpressure }
    }
}

/// What admission wants done with a connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Notice {
    /// Tell it this.
    Credit(Credit),
    /// Tell it this in the same packet as its next receipts.
    CreditLater(Credit),
    /// Stop reading it: what it has sent is waiting for room.
    Hold,
    /// Read it again.
    Resume,
    /// Close it. What it had waiting has been dropped, and gets no receipts.
    Dismiss,
}

/// How a client is kept within its sender's share.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pacing {
    /// It is told its [`Credit`]. What it sends beyond that waits, and it is not read meanwhile.
    Credit,
    /// The same for a client that cannot be told.
    Backpressure,
    /// What does not fit is refused as busy, for a client that needs its answer at once.
    Refusal,
}

/// How much a replica wants from one connection. It holds until the next.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Credit {
    /// How many submissions may be without a receipt.
    pub window: u32,
    /// How many bytes of payload those may have before the last of them.
    pub bytes: u32,
    /// The least time between two requests while any is, in microseconds.
    pub pause_us: u32,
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
    /// How much the client may send from now on.
    Credit(Credit),
    /// [`Entries`](Self::Entries), with all their fields.
    Log(#[serde(deserialize_with = "at_most::<_, _, MAX_ITEMS>")] Vec<Detailed>),
    /// The length of the log.
    Length(u64),
    /// What is known of a transaction.
    Found(Found),
    /// What the application said to a query.
    Answer {
        /// The last block that it had executed.
        height: Height,
        /// Its result, or why it gave none.
        result: Result<Blob, String>,
    },
    /// The replica has no time for the question now.
    Busy,
    /// The log's first committee, and the first [`MAX_HANDOVERS`] of the handovers asked for.
    Handovers(
        Box<Charter>,
        #[serde(deserialize_with = "at_most::<_, _, MAX_HANDOVERS>")] Vec<Arc<Handover>>,
    ),
    /// Why the replica could not run that committee, if it could not.
    Vetted(Result<(), String>),
    /// The JSON that the replica's `/v1/status` gives.
    Report(String),
    /// A piece of the encoded list of messages that answers a follower.
    Pulled {
        /// The piece.
        bytes: Blob,
        /// Whether it ends the list.
        is_last: bool,
    },
}

/// An entry that is encoded with all its fields.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Detailed(#[serde(with = "detailed")] pub Entry);

/// What is known of a transaction.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Found {
    /// It has not been seen, or is no longer kept.
    Unknown,
    /// It has been seen, and has no fate yet.
    Pending,
    /// Block time passed its expiry first, so it will never be executed.
    Expired,
    /// It is this entry of the log.
    Committed(#[serde(with = "detailed")] Entry),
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
    /// The replica takes transactions only from the clients that its operator has listed.
    #[error(
        "the replica takes transactions only from listed clients; present a listed key or token"
    )]
    Unlisted,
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
