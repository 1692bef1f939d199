//! The checkpointer's inputs and outputs.

use std::fmt;
use std::sync::Arc;

use flashorder_mempool::Frontier;
use flashorder_types::epoch::Handover;
use flashorder_types::messages::{
    Attendance, CertifiedBlock, CertifiedCheckpoint, Checkpoint, CheckpointVote, Chunk,
    Equivocation, Fetch, Pull, Verified,
};
use flashorder_types::pipeline::{Reached, SubDag};
use flashorder_types::state::{Frozen, Position};
use flashorder_types::{Digest, Height, Page, ReplicaId};

/// What the checkpointer is told.
#[derive(Debug)]
pub enum Input {
    /// A block has gone to ordering.
    Delivered(Delivered),
    /// The block at this height has been executed.
    Executed(Height, Option<Reached>),
    /// A replica's word on a checkpoint.
    Vote(ReplicaId, Verified<CheckpointVote>),
    /// A certified checkpoint.
    Certified(Verified<CertifiedCheckpoint>),
    /// A piece of a snapshot, and who sent it.
    Chunk(ReplicaId, Verified<Chunk>),
    /// A page of the log, and who sent it.
    Page(ReplicaId, Verified<Page>),
    /// A peer's answer to our roll call.
    Attendance(ReplicaId, Verified<Attendance>),
    /// The result of the roll call is now durable.
    Called(Standing),
    /// This is now durable.
    Synced(Synced),
    /// A peer has passed its own roll call.
    Admitted(ReplicaId),
    /// A peer says that it is rejoining, and whether it needs another round.
    Rejoining(ReplicaId, bool),
    /// Proof that a replica signed twice.
    Equivocation(Equivocation),
    /// A peer has connected.
    LinkUp(ReplicaId),
    /// A peer has gone.
    LinkDown(ReplicaId),
    /// What a source says is a handover. It has not been checked.
    Handover(Arc<Handover>),
}

/// What the checkpointer tells other stages.
#[derive(Debug)]
pub enum Output {
    /// The digest of the checkpoint that this replica computed at this height.
    Computed(Height, Digest),
    /// This checkpoint is certified, and this replica agrees with it.
    Certified(Checkpoint),
    /// What the replica must finish before it can take part, whenever that changes.
    Occupied(Option<Occupation>),
    /// Hand this back as [`Input::Called`].
    Called(Standing),
    /// Hand this back as [`Input::Synced`].
    Synced(Synced),
    /// Whether so many checkpoints wait to be signed that no more blocks are to be delivered.
    Behind(bool),
    /// Send this peer these records from the store.
    Serve(ReplicaId, Fetch),
    /// A replica that is rejoining needs another round.
    NeedRound,
    /// The roll call is passed, so the stages that sign may begin.
    Admitted,
    /// This peer is to be told what it may have missed while it or we were not admitted.
    Greet(ReplicaId),
    /// This replica can prove that another signed twice. Each is reported once.
    Equivocator(ReplicaId),
    /// The store has jumped ahead: build every stage again from it.
    Reload,
    /// The epoch is over: do the same, once the worker has stored all that it holds.
    Leave,
    /// Put this question to the source with this number.
    Ask(usize, Pull),
}

/// Whether a replica's store is known to hold all that its key has signed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    /// It is thought to, or its fences make up for what it does not.
    Member,
    /// It is empty, and the key is thought to be new.
    New,
    /// It does not, and the operator has asked to rejoin. No stage but the checkpointer may run.
    Rejoining,
    /// It does not, and the replica must not run.
    Outdated,
}

/// A write that the checkpointer waits for.
#[derive(Debug)]
pub enum Synced {
    /// A chunk of the application's state.
    Chunk,
    /// The certificate of the snapshot at this position, whose state the application may now keep.
    Snapshot(Position, Frozen),
    /// The certificate of the epoch's last snapshot.
    Handover,
}

/// What a replica must finish before it can take part.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Occupation {
    /// Asking its peers what its key has signed.
    RollCall,
    /// Fetching a snapshot.
    Snapshot,
    /// Learning its fences, or waiting for the committee to pass them.
    Rejoin,
}

impl fmt::Display for Occupation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::RollCall => "it has just started, and too few peers have answered its roll call",
            Self::Snapshot => "it is fetching a snapshot",
            Self::Rejoin => "it is rejoining, and counts as faulty until every replica has had headers certified",
        })
    }
}

/// What a snapshot needs to know of a delivered block.
#[derive(Debug)]
pub struct Delivered {
    pub(crate) block: Verified<CertifiedBlock>,
    pub(crate) frontier: Frontier,
    pub(crate) inbox: u64,
    pub(crate) bytes: u64,
}

impl Delivered {
    /// Notes that `block` added `sub_dag` and moved the frontier to `frontier`. Nothing after it
    /// needs a chunk of the inbox before the one numbered `inbox`.
    pub fn new(
        sub_dag: &SubDag,
        block: Verified<CertifiedBlock>,
        frontier: Frontier,
        inbox: u64,
    ) -> Self {
        Self { bytes: weigh(sub_dag, &block), block, frontier, inbox }
    }
}

/// At most about how many bytes are stored for one block: its parts, its share of the log, and for the
/// block and each part a certificate.
fn weigh(sub_dag: &SubDag, block: &CertifiedBlock) -> u64 {
    let certificate = 66 * block.signatures.0.len() + 4 * block.block.cut.0.len() + 256;
    let parts = sub_dag.parts.iter().map(|part| {
        let bodies = part.payload_bytes() + 14 * part.transactions().len();
        certificate + 2 * bodies + 32 * part.observations().map_or(0, |ids| ids.len())
    });
    (certificate * 2 + parts.sum::<usize>()) as u64
}
