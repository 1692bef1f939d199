//! What replicas say to each other, and the checks that need no state.
//!
//! A state machine takes only [`Verified`] messages. Verification covers signatures, sizes and
//! that every replica index is in range, so a machine may index by what a message holds.

mod abridged;
mod block;
mod checkpoint;
mod conduct;
mod header;
mod part;
mod pull;
mod quorum;
mod stored;
mod timeout;
mod tip;
mod verified;

use std::sync::Arc;

use serde::{Deserialize, Serialize};

pub use abridged::{PackedPart, Reference, Remainder, ShortPart, Stretch, reference};
pub use block::{Block, BlockId, CertifiedBlock, Proposal, QuorumCertificate, Reputation, Vote};
pub use checkpoint::{CertifiedCheckpoint, Checkpoint, CheckpointVote, Chunk};
pub use conduct::{Attendance, Equivocation};
pub use header::{Certificate, Header, HeaderVote, SignedHeader, Span};
pub(crate) use part::packed_ids;
pub use part::{
    Content, MAX_BATCH_BYTES, MAX_BATCH_TRANSACTIONS, MAX_SEGMENT_IDS, Observations, PART_WINDOW,
    Part, PartKind,
};
pub use pull::{Carry, Pull, Reading, Wanted};
pub use quorum::Signatures;
pub use stored::Stored;
pub use timeout::{Progress, Timeout, TimeoutCertificate};
pub use tip::{MAX_TIPS, ROUNDS_AHEAD, TipId, Vertex};
pub use verified::{Invalid, Verified, Verify};
use verified::{require, require_cut, require_member, require_signed};

use crate::epoch::Handover;
use crate::storage::{Key, Table};
use crate::{Cut, Height, Page, ReplicaId, Version, View};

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
    /// The certified headers that the sender holds.
    Holds(Arc<Cut>),
    /// A request for stored records.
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
    /// The newest version of the protocol that the sender supports.
    Supports(Version),
    /// The sender finds that this view has taken too long, but may still vote in it.
    Overdue(View),
    /// The sender has lost its store, and the committee has yet to pass all that it may have signed.
    Rejoining {
        /// Whether another round would help.
        needs_round: bool,
    },
    /// The sender has passed its roll call, and has ignored the headers and votes that came before.
    Admitted,
    /// A header that asks for no vote, because a block is to name it.
    Tip(Arc<SignedHeader>),
    /// The sender has stored the recipient's tip at this index. It serves only to time the network.
    TipStored(u64),
    /// The sender cannot vote in this view, because it lacks a tip of this author's.
    Lacking(View, ReplicaId),
    /// The block that the sender will propose if its parent is certified.
    Optimistic(Arc<Block>),
    /// A batch or a segment of the sender's, less what the recipient has had from clients.
    ShortPart(Arc<ShortPart>),
    /// The sender could not fill in one of those, and wants the recipient's parts whole for a time.
    Unresolved,
    /// A batch or a segment in the store, less what the inbox holds. No peer may send it.
    PackedPart(Arc<PackedPart>),
    /// A question on the client port. This and the next three never pass between replicas' own ports.
    Pull(Arc<Pull>),
    /// In an answer: proof that a committee has handed over.
    Handover(Arc<Handover>),
    /// In an answer: the source votes in this epoch.
    Voting(u32),
    /// In an answer: some of what the source took into an epoch.
    Carry(Arc<Carry>),
}

/// A class of traffic with its own stream and queues, so that one never waits behind another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Lane {
    /// Votes, timeouts, certificates, proposals and requests.
    Control,
    /// Batches and segments, and the headers that are useless before them.
    Payload,
    /// Answers to requests for old data.
    Sync,
}

impl Lane {
    /// Every lane, in order of priority; `lane as usize` is its place.
    pub const ALL: [Self; 3] = [Self::Control, Self::Payload, Self::Sync];

    /// The largest frame that the lane carries, in bytes.
    pub const fn max_frame(self) -> usize {
        match self {
            Self::Control => 1 << 20,
            Self::Payload | Self::Sync => 4 << 20,
        }
    }

    /// The most bytes that wait for one peer on this lane.
    pub const fn max_queued(self) -> usize {
        match self {
            Self::Control => 4 << 20,
            Self::Payload => 16 << 20,
            Self::Sync => 8 << 20,
        }
    }
}

impl Message {
    /// The lane in which the message is first sent.
    pub fn lane(&self) -> Lane {
        match self {
            Self::Part(_) | Self::ShortPart(_) | Self::Header(_) | Self::Tip(_) => Lane::Payload,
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
    /// An author's headers, each as a [`Vertex`].
    Headers(ReplicaId),
    /// The committed blocks.
    Blocks,
    /// The pieces of the snapshot at a height.
    Snapshot(Height),
    /// The pages of the log. These are sent backwards, from the one that ends at the index given,
    /// because each names the digest of the one before.
    Log,
    /// Not a run: a roll call, whose index is its nonce. It is answered with an [`Attendance`].
    RollCall,
    /// The certified checkpoints, by height.
    Checkpoints,
}

impl Run {
    /// Where the record at `index` is stored.
    pub fn key(self, index: u64) -> Key {
        match self {
            Self::Parts(PartKind::Batch, author) => Table::Batches.of(author, index),
            Self::Parts(PartKind::Segment, author) => Table::Segments.of(author, index),
            Self::Headers(author) => Table::Certificates.of(author, index),
            Self::Blocks => Table::Blocks.at(index),
            Self::Snapshot(height) => {
                Table::Snapshots.at(height.0.saturating_mul(1 << 16).saturating_add(index))
            }
            Self::Log => Table::Log.at(index),
            Self::Checkpoints => Table::Checkpoints.at(index),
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

impl Fetch {
    /// The most records in one answer.
    pub const MAX_RECORDS: u64 = 256;
    /// An answer ends with the record that brings it to this many bytes.
    pub const MAX_BYTES: usize = 2 << 20;
}
