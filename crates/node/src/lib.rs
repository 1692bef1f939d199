//! Runs a FlashOrder replica or learner: each stage in a supervised actor, with real sockets, disk and clock.
//!
//! This crate is internal: depend on `flashorder`, `flashorder-client` or `flashorder-ordering`.
//!
//! # Threads
//!
//! | pool | runs |
//! |---|---|
//! | the caller's runtime | QUIC, signature checks, and the mempool, observer and consensus actors |
//! | `ordering`, `execution`, `checkpointer` | one actor each, so that a slow engine or application delays no vote |
//! | `store-write`, `store-read` | group commit; answers to requests for old data |
//! | `http` | the HTTP API |
//! | `feed` | answers to followers |
//! | the runtimes' blocking pools | four queries to the application, and two scans of the store |
//!
//! # Links
//!
//! No actor ever waits for another, so no cycle of links can block. Mailboxes are bounded by
//! credit instead: work enters only with credit from its source's budget, and everything that it
//! causes inside the node carries that credit until it is done. See `credit.rs` for the budgets.

mod actors;
mod clients;
mod clock;
mod credit;
mod disk;
mod error;
mod following;
mod http;
mod journey;
mod mailboxes;
mod metrics;
mod peers;
mod report;
mod requests;
mod router;
mod run;
mod screen;
mod service;
mod setup;
#[cfg(test)]
mod tests;
mod vitals;

pub use disk::open_store;
pub use error::NodeError;
pub use flashorder_network::Partition;
pub use run::{Stopped, learn, run, runtime};
pub use setup::Learner;
