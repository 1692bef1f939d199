//! A digest of a set that is updated one element at a time: LtHash16, from Lewi, Kim, Maykov and Weis,
//! "Securing Update Propagation with Homomorphic Hashing" (2019).
//!
//! Each entry is hashed to 1,024 numbers of 16 bits, and the set's sum is that of its entries'. Finding
//! two sets with one sum is as hard as finding a short vector in a lattice.

use flashorder_types::{Digest, Hasher};

const LANES: usize = 1_024;

#[derive(Clone)]
pub(crate) struct Sum(Box<[[u8; 2]; LANES]>);

impl Default for Sum {
    fn default() -> Self {
        Self(Box::new([[0; 2]; LANES]))
    }
}

impl Sum {
    pub(crate) fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let (lanes, []) = bytes.as_chunks() else { return None };
        Some(Self(Box::new(lanes.try_into().ok()?)))
    }

    pub(crate) fn as_bytes(&self) -> &[u8] {
        self.0.as_flattened()
    }

    pub(crate) fn add(&mut self, key: &[u8], value: &[u8]) {
        self.combine(key, value, u16::wrapping_add);
    }

    pub(crate) fn remove(&mut self, key: &[u8], value: &[u8]) {
        self.combine(key, value, u16::wrapping_sub);
    }

    pub(crate) fn digest(&self) -> Digest {
        Hasher::new("map").bytes(self.as_bytes()).finish()
    }

    fn combine(&mut self, key: &[u8], value: &[u8], operation: impl Fn(u16, u16) -> u16) {
        let mut hasher = blake3::Hasher::new_keyed(b"FlashOrder entries of a map, v1.");
        hasher.update(&(key.len() as u64).to_le_bytes()).update(key).update(value);
        let mut entry = [[0; 2]; LANES];
        hasher.finalize_xof().fill(entry.as_flattened_mut());
        for (lane, term) in self.0.iter_mut().zip(entry) {
            *lane = operation(u16::from_le_bytes(*lane), u16::from_le_bytes(term)).to_le_bytes();
        }
    }
}
