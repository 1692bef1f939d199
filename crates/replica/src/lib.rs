//! A whole FlashOrder replica without I/O: its stages, how they are connected, and how they start
//! from a store. A driver supplies sockets, a disk and a clock, real or simulated.
//!
//! This crate is internal: depend on `flashorder`, `flashorder-client` or `flashorder-ordering`.
//!
//! [`wiring`] is the map: follow a transaction from there.

mod crossing;
mod error;
mod following;
mod gate;
mod inbound;
mod log;
mod membership;
mod placing;
mod plugins;
mod recovery;
mod replay;
mod restoring;
mod serve;
mod stage;
mod trail;
pub mod wiring;

pub use error::StartError;
pub use following::{MAX_ANSWER_BYTES, answer, commit_proof, decode_answer};
pub use inbound::{Rejected, link_changed, receive, receive_decoded};
pub use log::{find_in_log, read_log};
pub use membership::{Identity, Membership, Role};
pub use plugins::{Actors, DEFAULT_APPLICATION, DEFAULT_ENGINE, Plugins, SetupError, Tamper};
pub use recovery::Replica;
pub use replay::{Replay, ReplayError};
pub use restoring::History;
pub use serve::serve;
pub use stage::{Stage, StageId};
pub use trail::Trail;
