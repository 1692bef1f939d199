//! The values that clients, engines, ordering actors and applications deal in.
//!
//! The keys are those of `ed25519-dalek` 3, and a payload is held as `Bytes` of `bytes` 1.
//!
//! ```
//! # use flashorder_types::supported as types;
//! use types::{Timestamp, Transaction};
//!
//! let order = Transaction::new("buy 5", 1_700_000_000_000);
//! assert_eq!(order.id(), Transaction::new("buy 5", order.expires_at()).id());
//! assert!(order.is_expired(Timestamp::from_seconds(1_700_000_001)));
//! ```

pub use bytes::Bytes;

pub use crate::client::{Executed, Found, Receipt, Refusal, Status, Verdict};
pub use crate::{
    Committee, CommitteeError, Component, Digest, Entry, Hasher, Height, Limits, MAX_REPLICAS,
    Member, Outcome, ReplicaId, Round, Rules, SigningKey, Timestamp, Transaction, TxId,
    VerifyingKey, View,
};

/// A deterministic encoding with a version byte, for the state that a plug-in saves.
pub mod codec {
    pub use crate::codec::{DecodeError, decode, encode};
}
