//! Signatures. Every one covers the committee's digest and the kind of message, so none can be
//! replayed in another committee or as another message.

use std::fmt;
use std::sync::Arc;

use dashmap::DashMap;
use ed25519_dalek::{Signer as _, SigningKey, VerifyingKey};
use serde::{Deserialize, Serialize};

use crate::{Committee, Digest, ReplicaId};

/// What a signature says about the digest that it covers. The numbers are signed, and so fixed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Kind {
    /// "This is the next piece of my observation log."
    Segment = 0,
    /// "I have stored all that this header names." The author's own is its signature on the header.
    Header = 1,
    /// "I vote for this block." The leader's own is its signature on the proposal.
    Block = 2,
    /// "I will not vote in this view, and this is the newest certificate I hold."
    Timeout = 3,
    /// "This is my log and state at this height."
    Checkpoint = 4,
    /// "This committee is to take over from ours."
    Approval = 5,
}

/// An ed25519 signature, as its two halves.
#[derive(Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Signature(pub [[u8; 32]; 2]);

impl fmt::Debug for Signature {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}", Digest(self.0[0]))
    }
}

/// A way to make and check signatures. Replicas use [`Ed25519`]; a simulation may count them.
pub trait Scheme: Send + Sync + fmt::Debug {
    /// Signs `statement`.
    fn sign(&self, key: &SigningKey, statement: &Digest) -> Signature;

    /// Whether `signature` is `key`'s on `statement`.
    fn verify(&self, key: &VerifyingKey, statement: &Digest, signature: &Signature) -> bool;
}

/// Ed25519 under the strict rule alone: batch verification accepts signatures that it refuses, and
/// replicas must not differ.
///
/// A signature is met once as a vote and again inside certificates, so recent good ones are kept.
#[derive(Debug, Default)]
pub struct Ed25519 {
    known: DashMap<([u8; 32], Digest), Signature, foldhash::fast::RandomState>,
}

impl Ed25519 {
    /// The cache is emptied when it reaches this many signatures.
    const MAX_KNOWN: usize = 16_384;

    fn remember(&self, key: &VerifyingKey, statement: &Digest, signature: Signature) {
        if self.known.len() >= Self::MAX_KNOWN {
            self.known.clear();
        }
        self.known.insert((key.to_bytes(), *statement), signature);
    }
}

impl Scheme for Ed25519 {
    fn sign(&self, key: &SigningKey, statement: &Digest) -> Signature {
        let signed = key.sign(&statement.0);
        let signature = Signature([*signed.r_bytes(), *signed.s_bytes()]);
        self.remember(&key.verifying_key(), statement, signature);
        signature
    }

    fn verify(&self, key: &VerifyingKey, statement: &Digest, signature: &Signature) -> bool {
        if self.known.get(&(key.to_bytes(), *statement)).is_some_and(|known| *known == *signature) {
            return true;
        }
        let [r, s] = signature.0;
        let parsed = ed25519_dalek::Signature::from_components(r, s);
        let good = key.verify_strict(&statement.0, &parsed).is_ok();
        if good {
            self.remember(key, statement, *signature);
        }
        good
    }
}

/// One replica's identity: its place in a committee and the key that speaks for it.
#[derive(Clone)]
pub struct Signer {
    id: ReplicaId,
    key: Arc<SigningKey>,
    committee: Arc<Committee>,
}

impl Signer {
    /// The member of `committee` that owns `key`, if there is one.
    pub fn new(key: SigningKey, committee: Arc<Committee>) -> Option<Self> {
        let id = committee.position(&key.verifying_key())?;
        Some(Self { id, key: Arc::new(key), committee })
    }

    /// This replica.
    pub fn id(&self) -> ReplicaId {
        self.id
    }

    /// Its key, for authenticating connections.
    pub fn key(&self) -> &SigningKey {
        &self.key
    }

    /// Its committee.
    pub fn committee(&self) -> &Arc<Committee> {
        &self.committee
    }

    /// Signs `digest` as a message of the given kind.
    pub fn sign(&self, kind: Kind, digest: &Digest) -> Signature {
        self.committee.scheme().sign(&self.key, &self.committee.statement(kind, digest))
    }
}

impl fmt::Debug for Signer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Signer({})", self.id)
    }
}
