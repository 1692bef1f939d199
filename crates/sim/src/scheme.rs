//! Signatures that cost almost nothing, and are counted.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use flashorder_types::{Digest, Scheme, Signature, SigningKey, VerifyingKey};
use xxhash_rust::xxh3::xxh3_128;

/// A hash of the public key and the statement, as long on the wire as a real signature. It is
/// unforgeable only because no simulated replica computes it for another's key.
#[derive(Debug, Default)]
pub(crate) struct Counting {
    signed: AtomicU64,
    verified: AtomicU64,
}

impl Counting {
    pub(crate) fn signed(&self) -> u64 {
        self.signed.load(Relaxed)
    }

    pub(crate) fn verified(&self) -> u64 {
        self.verified.load(Relaxed)
    }
}

fn tag(key: &VerifyingKey, statement: &Digest) -> Signature {
    let hash = xxh3_128([*key.as_bytes(), statement.0].as_flattened());
    let mut signature = Signature::default();
    signature.0[0][..16].copy_from_slice(&hash.to_le_bytes());
    signature
}

impl Scheme for Counting {
    fn sign(&self, key: &SigningKey, statement: &Digest) -> Signature {
        self.signed.fetch_add(1, Relaxed);
        tag(key.as_ref(), statement)
    }

    fn verify(&self, key: &VerifyingKey, statement: &Digest, signature: &Signature) -> bool {
        self.verified.fetch_add(1, Relaxed);
        tag(key, statement) == *signature
    }
}
