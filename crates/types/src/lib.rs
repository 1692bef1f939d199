//! The vocabulary that every stage of a FlashOrder replica shares: identifiers, keys, the
//! committee, the messages and their encoding, and the shape of an I/O-free state machine.
//!
//! This crate is internal: depend on `flashorder`, `flashorder-client` or `flashorder-ordering`.

pub mod client;
pub mod codec;
pub mod epoch;
pub mod machine;
pub mod messages;
pub mod pipeline;
pub mod planted;
pub mod probation;
pub mod state;
pub mod storage;
pub mod supported;

mod committee;
mod crypto;
mod digest;
mod expiring;
mod ids;
mod links;
mod log;
mod time;
mod transaction;
mod tuning;
mod version;

pub use committee::{Committee, CommitteeError, Component, Limits, MAX_REPLICAS, Member, Rules};
pub use crypto::{Ed25519, Kind, Scheme, Signature, Signer};
pub use digest::{Digest, Hasher};
pub use ed25519_dalek::{SigningKey, VerifyingKey};
pub use expiring::{ExpiringMap, GRACE, Place};
pub use ids::{ClientId, Cut, Height, ReplicaId, Round, View};
pub use links::{Conditions, LinkRule};
pub use log::{Entry, MAX_OUTPUT_BYTES, Outcome, Page};
pub use time::{Backoff, Timestamp, earliest};
pub use transaction::{Transaction, TxId};
pub use tuning::Tuning;
pub use version::Version;
