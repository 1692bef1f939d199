//! A Narwhal-style mempool, as four I/O-free state machines.
//!
//! This crate is internal: depend on `flashorder`, `flashorder-client` or `flashorder-ordering`.
//!
//! - The [`worker`] admits transactions, notes each first sighting, and seals batches of bodies.
//! - The [`observer`] cuts those sightings into the signed segments of this replica's log.
//! - The [`primary`] builds the DAG: it proposes headers, votes, and forms certificates.
//! - The [`depot`] holds everyone's batches and segments, fetches what is missing, and turns each
//!   committed block into the sub-DAG that ordering consumes.
//!
//! # Departures from Narwhal
//!
//! - An author's certificates form a chain: it proposes its next header only when its last is
//!   certified, however many rounds pass meanwhile. Committing a certificate commits the chain
//!   below it, so a slow author is never orphaned and nothing is ever proposed twice.
//! - Garbage collection follows delivery, not rounds: only what ordering has taken is dropped.
//! - Rounds advance only while someone has something to add, so an idle cluster is quiet.

mod block_time;
pub mod depot;
mod frontier;
pub mod observer;
pub mod primary;
mod quota;
pub mod worker;

pub use frontier::{Frontier, Source};

/// How many of an author's certificates a replica holds beyond those it has handed to ordering.
///
/// No header beyond it gets a vote. A voter has delivered only ancestors of the block that will
/// commit the header, so whoever has delivered that block's parent has room for all of it.
const CERTIFICATE_WINDOW: u64 = 256;
