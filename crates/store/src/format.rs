//! What a store holds: its version, its changes and their limits, and how they become fjall's keys.

use bytes::Bytes;

/// The version of the store's files that this release writes. Format 2 has the same files as
/// format 1, and its records may be of the protocol's later versions.
pub const FORMAT_VERSION: u32 = 2;

/// The longest key, in bytes.
pub const MAX_KEY: usize = 1024;
/// The longest value, in bytes.
pub const MAX_VALUE: usize = 64 << 20;

/// One step of a commit.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Change {
    /// Sets a key to a value.
    Put(Bytes, Bytes),
    /// Removes a key, if it is there.
    Delete(Bytes),
    /// Removes the keys from the first up to but excluding the second, also those put earlier in
    /// the same commit. It takes time in proportion to the keys removed.
    DeleteRange(Bytes, Bytes),
}

/// fjall panics on very long keys. One byte over the limit is enough to equal no stored key and to
/// compare with each as the whole would.
pub(crate) fn data_key(key: &[u8]) -> Vec<u8> {
    [&[1], &key[..key.len().min(MAX_KEY + 1)]].concat()
}

pub(crate) fn commit_key(number: u64) -> Vec<u8> {
    [&[0][..], &number.to_be_bytes()].concat()
}

pub(crate) fn commit_number(key: &[u8]) -> Option<u64> {
    key.strip_prefix(&[0])?.try_into().ok().map(u64::from_be_bytes)
}
