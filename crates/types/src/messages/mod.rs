//! What replicas say to each other, and the checks that need no state.
//!
//! A state machine takes only [`Verified`] messages. Verification covers signatures, sizes and
//! that every replica index is in range, so a machine may index by what a message holds.

mod block;
mod checkpoint;
mod conduct;
mod header;
mod part;
mod quorum;
mod timeout;

use std::ops::Deref;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

pub use block::{Bench, Block, BlockId, CertifiedBlock, Proposal, QuorumCertificate, Vote};
pub use checkpoint::{CertifiedCheckpoint, Checkpoint, CheckpointVote, Chunk};
pub use conduct::{Attendance, Equivocation};
pub use header::{Certificate, Header, HeaderVote, SignedHeader, Span};
pub(crate) use part::packed_ids;
pub use part::{
    Content, MAX_BATCH_BYTES, MAX_BATCH_TRANSACTIONS, MAX_SEGMENT_IDS, Observations, PART_WINDOW,
    Part, PartKind,
};
pub use quorum::Signatures;
pub use timeout::{Progress, Timeout, TimeoutCertificate};

use crate::storage::{Disk, DiskError, Key, Table};
use crate::{Committee, Cut, Digest, Height, Kind, Page, ReplicaId, Signature};

/// One frame between replicas. The order of the variants is part of the wire and stored formats.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Message {
    /// A batch or a segment.
    Part(Arc<Part>),
    /// A header, asking for a vote.
    Header(Arc<SignedHeader>),
    /// A vote for the recipient's header.
    HeaderVote(Arc<HeaderVote>),
    /// A header with a quorum of votes.
    Certificate(Arc<Certificate>),
    /// The certificates that the sender holds.
    Tips(Arc<Cut>),
    /// A request for stored parts or certificates.
    Fetch(Fetch),
    /// A leader's block.
    Proposal(Arc<Proposal>),
    /// A vote for a block.
    Vote(Arc<Vote>),
    /// A vote to abandon a view.
    Timeout(Arc<Timeout>),
    /// The sender's newest quorum and timeout certificates.
    Progress(Arc<Progress>),
    /// A request for the blocks from a height up to a certified one.
    FetchBlocks(Height, Arc<QuorumCertificate>),
    /// A block that was asked for.
    Block(Arc<CertifiedBlock>),
    /// The sender's word on a checkpoint.
    CheckpointVote(Arc<CheckpointVote>),
    /// A checkpoint with a quorum's signatures.
    Checkpoint(Arc<CertifiedCheckpoint>),
    /// A piece of a snapshot that was asked for.
    Chunk(Arc<Chunk>),
    /// A page of the log that was asked for.
    Page(Arc<Page>),
    /// The answer to a roll call.
    Attendance(Arc<Attendance>),
}

/// A class of traffic with its own stream and queues, so that one never waits behind another.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lane {
    /// Votes, timeouts, certificates, proposals and requests.
    Control,
    /// Batches and segments, and the headers that are useless before them.
    Payload,
    /// Answers to requests for old data.
    Sync,
}

impl Message {
    /// The lane in which the message is first sent.
    pub fn lane(&self) -> Lane {
        match self {
            Self::Part(_) | Self::Header(_) => Lane::Payload,
            Self::Block(_) | Self::Chunk(_) | Self::Page(_) | Self::Attendance(_) => Lane::Sync,
            _ => Lane::Control,
        }
    }
}

/// A run of records that peers may ask for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Run {
    /// An author's batches or segments.
    Parts(PartKind, ReplicaId),
    /// An author's certificates.
    Certificates(ReplicaId),
    /// The committed blocks.
    Blocks,
    /// The pieces of the snapshot at a height.
    Snapshot(Height),
    /// The pages of the log. These are sent backwards, from the one that ends at the index given,
    /// because each names the digest of the one before.
    Log,
    /// Not a run: a roll call, whose index is its nonce. It is answered with an [`Attendance`].
    RollCall,
}

impl Run {
    /// Where the record at `index` is stored.
    pub fn key(self, index: u64) -> Key {
        match self {
            Self::Parts(PartKind::Batch, author) => Table::Batches.of(author, index),
            Self::Parts(PartKind::Segment, author) => Table::Segments.of(author, index),
            Self::Certificates(author) => Table::Certificates.of(author, index),
            Self::Blocks => Table::Blocks.at(index),
            Self::Snapshot(height) => {
                Table::Snapshots.at(height.0.saturating_mul(1 << 16).saturating_add(index))
            }
            Self::Log => Table::Log.at(index),
            Self::RollCall => Table::Safety.only(),
        }
    }
}

/// A request for consecutive records of a run. The answer may stop short.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Fetch {
    /// The run.
    pub run: Run,
    /// The first index wanted.
    pub from: u64,
    /// How many are wanted.
    pub count: u64,
}

/// Why a message was refused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Invalid(pub &'static str);

fn require(condition: bool, problem: &'static str) -> Result<(), Invalid> {
    if condition { Ok(()) } else { Err(Invalid(problem)) }
}

fn require_member(committee: &Committee, replica: ReplicaId) -> Result<(), Invalid> {
    require(replica.index() < committee.size(), "it names a replica outside the committee")
}

fn require_signed(
    committee: &Committee,
    signer: ReplicaId,
    kind: Kind,
    digest: &Digest,
    signature: &Signature,
) -> Result<(), Invalid> {
    require(committee.verify(signer, kind, digest, signature), "a signature is wrong")
}

/// A message that can be checked against the committee alone.
pub trait Verify {
    /// The digest that identifies the message and that its signatures cover.
    fn digest(&self) -> Digest;

    /// Checks the message, given its [`digest`](Self::digest).
    fn check(&self, digest: &Digest, committee: &Committee) -> Result<(), Invalid>;
}

impl Verify for Cut {
    fn digest(&self) -> Digest {
        Digest::of("cut", self)
    }

    fn check(&self, _: &Digest, committee: &Committee) -> Result<(), Invalid> {
        require_cut(committee, self)
    }
}

fn require_cut(committee: &Committee, cut: &Cut) -> Result<(), Invalid> {
    require(cut.0.len() == committee.size(), "a cut does not have one count for each replica")
}

/// A message that has passed [`Verify::check`], with its digest. Cloning is cheap.
#[derive(Debug)]
pub struct Verified<T> {
    message: Arc<T>,
    digest: Digest,
}

impl<T: Verify> Verified<T> {
    /// Checks a message from a peer.
    pub fn new(message: impl Into<Arc<T>>, committee: &Committee) -> Result<Self, Invalid> {
        let unchecked = Self::trusted(message);
        unchecked.message.check(&unchecked.digest, committee)?;
        Ok(unchecked)
    }

    /// Wraps a message that this replica made, or checked before it stored it.
    pub fn trusted(message: impl Into<Arc<T>>) -> Self {
        let message = message.into();
        Self { digest: message.digest(), message }
    }
}

impl<T> Verified<T> {
    /// The message's digest.
    pub fn digest(&self) -> Digest {
        self.digest
    }

    /// The message, to send on.
    pub fn share(&self) -> Arc<T> {
        Arc::clone(&self.message)
    }
}

impl<T> Clone for Verified<T> {
    fn clone(&self) -> Self {
        Self { message: self.share(), digest: self.digest }
    }
}

impl<T> Deref for Verified<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.message
    }
}

/// A message that is stored just as it is sent, so that serving it takes no decoding.
pub trait Stored: Verify + Sized {
    /// The contents of `message`, if it is of this kind.
    fn unwrap(message: Message) -> Option<Arc<Self>>;

    /// The stored message under `key`, if there is one.
    fn load(disk: &dyn Disk, key: Key) -> Result<Option<Verified<Self>>, DiskError> {
        disk.load(key)?.map(|message| open(key, message)).transpose()
    }

    /// The stored messages from `first` to the end of its run.
    fn load_from(
        disk: &dyn Disk,
        first: Key,
    ) -> impl DoubleEndedIterator<Item = Result<Verified<Self>, DiskError>> {
        disk.load_from(first).map(|record| record.and_then(|(key, message)| open(key, message)))
    }
}

fn open<T: Stored>(key: Key, message: Message) -> Result<Verified<T>, DiskError> {
    let message = T::unwrap(message).ok_or_else(|| DiskError::damaged(key, "wrong kind"))?;
    Ok(Verified::trusted(message))
}

macro_rules! stored {
    ($type:ty, $variant:ident) => {
        impl Stored for $type {
            fn unwrap(message: Message) -> Option<Arc<Self>> {
                if let Message::$variant(inner) = message { Some(inner) } else { None }
            }
        }
    };
}

stored!(Part, Part);
stored!(SignedHeader, Header);
stored!(Certificate, Certificate);
stored!(CertifiedBlock, Block);
stored!(CertifiedCheckpoint, Checkpoint);
stored!(Chunk, Chunk);
stored!(Page, Page);
