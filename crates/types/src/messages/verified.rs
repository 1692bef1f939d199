//! Telling messages that have been checked from those that have not.

use std::ops::Deref;
use std::sync::Arc;

use crate::{Committee, Cut, Digest, Kind, ReplicaId, Signature};

/// Why a message was refused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Invalid(pub &'static str);

pub(super) fn require(condition: bool, problem: &'static str) -> Result<(), Invalid> {
    if condition { Ok(()) } else { Err(Invalid(problem)) }
}

pub(super) fn require_member(committee: &Committee, replica: ReplicaId) -> Result<(), Invalid> {
    require(replica.index() < committee.size(), "it names a replica outside the committee")
}

pub(super) fn require_signed(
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

pub(super) fn require_cut(committee: &Committee, cut: &Cut) -> Result<(), Invalid> {
    require(cut.0.len() == committee.size(), "a cut does not have one count for each replica")
}

/// A message that has passed [`Verify::check`], with its digest. Cloning is cheap.
#[derive(Debug)]
pub struct Verified<T> {
    pub(super) message: Arc<T>,
    pub(super) digest: Digest,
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
