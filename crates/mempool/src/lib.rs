//! A Narwhal-style mempool, as four I/O-free state machines.
//!
//! This crate is internal: depend on `flashorder`, `flashorder-client` or `flashorder-ordering`.
//!
//! - The [`worker`] admits transactions, notes each first sighting, and seals batches of bodies.
//! - The [`observer`] cuts those sightings into the signed segments of this replica's log.
//! - The [`primary`] builds the DAG: it proposes headers, holds the others', and certifies them.
//! - The [`batch_store`] sends our batches and segments, holds everyone's, fetches what is missing, and
//!   turns each committed block into the sub-DAG that ordering consumes.
//!
//! # Departures from Narwhal (Danezis et al., EuroSys 2022)
//!
//! - A header is *certified* either by n − f votes of its own or, as in Autobahn (Giridharan et al.,
//!   SOSP 2024), by a committed block that names it while it is still a *tip*. An author asks for
//!   votes only while blocks pass its tips over.
//! - An author's headers form a chain, however many rounds pass between two. Committing a header
//!   commits the chain below it, so a slow author is never orphaned and nothing is proposed twice.
//! - Garbage collection follows delivery, not rounds: only what ordering has taken is dropped.
//! - Rounds advance only while someone has something to add, so an idle cluster is quiet.

pub mod batch_store;
mod block_time;
mod frontier;
pub mod observer;
pub mod primary;
mod quota;
pub mod worker;

use flashorder_types::messages::{SignedHeader, Verified, Vertex};
use flashorder_types::{ReplicaId, Transaction};

pub use frontier::{Frontier, Source};

/// How many of an author's headers a replica holds beyond those it has handed to ordering.
///
/// No header beyond it gets a vote. A voter has delivered only ancestors of the block that will
/// commit the header, so whoever has delivered that block's parent has room for all of it.
const HEADER_WINDOW: u64 = 256;

/// A header that is certified, by votes of its own or by those for a committed block.
#[derive(Clone, Debug)]
pub struct Certified {
    /// The header.
    pub vertex: Verified<Vertex>,
    /// Who cast those votes, and so can be asked for its parts.
    pub voters: Vec<ReplicaId>,
}

/// The next record of the inbox, which the worker has just stored.
#[derive(Clone, Debug)]
pub struct InboxChunk {
    /// Its index.
    pub number: u64,
    /// Bodies from clients, in the order in which they came.
    pub bodies: Vec<Transaction>,
    /// The first chunk that the worker itself would need after a restart.
    pub first_in_custody: u64,
}

/// The primary's question to the batch store: are all of this header's parts stored?
#[derive(Clone, Debug)]
pub struct PartsCheck {
    /// The header.
    pub signed: Verified<SignedHeader>,
    /// Tells this question from earlier ones. A later one about the same author voids the answer,
    /// because the batch store may then replace the parts.
    pub number: u64,
}
