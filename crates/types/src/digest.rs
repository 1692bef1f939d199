//! BLAKE3 digests, separated by purpose.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::codec;

/// A 32-byte BLAKE3 digest.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Digest(pub [u8; 32]);

impl Digest {
    /// The digest of `value`'s encoding, for the purpose `domain`.
    pub fn of(domain: &str, value: &impl Serialize) -> Self {
        Hasher::new(domain).value(value).finish()
    }
}

impl fmt::Display for Digest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&hex::encode(self.0))
    }
}

impl fmt::Debug for Digest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{self:.8}")
    }
}

/// Builds a digest from several fields. Each is length-prefixed, so no two lists of fields collide.
pub struct Hasher(blake3::Hasher);

impl Hasher {
    /// Starts a digest for the purpose `domain`. The keyed mode keeps these apart from
    /// transaction ids, whose whole input a client chooses.
    pub fn new(domain: &str) -> Self {
        let mut hasher = Self(blake3::Hasher::new_keyed(b"FlashOrder protocol digests, v1."));
        hasher.bytes(domain.as_bytes());
        hasher
    }

    /// Adds raw bytes.
    pub fn bytes(&mut self, bytes: &[u8]) -> &mut Self {
        self.0.update(&(bytes.len() as u64).to_le_bytes());
        self.0.update(bytes);
        self
    }

    /// Adds a value's encoding.
    pub fn value(&mut self, value: &impl Serialize) -> &mut Self {
        self.bytes(&codec::hashed(value))
    }

    /// The digest of everything added.
    pub fn finish(&self) -> Digest {
        Digest(*self.0.finalize().as_bytes())
    }
}
