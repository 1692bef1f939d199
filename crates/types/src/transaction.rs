//! Transactions and their ids.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::str::FromStr;

use bytes::Bytes;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::codec::Raw;
use crate::{ReplicaId, Timestamp};

/// A transaction's id: the first 28 bytes of BLAKE3(`expires_at` as 8 big-endian bytes, then the
/// payload), followed by `expires_at` rounded up to seconds as 4 big-endian bytes.
///
/// With the expiry in the id, every table of ids can forget a whole second at once, and an id that
/// a liar invented has a lifetime like any other.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct TxId(pub [u8; 32]);

impl TxId {
    /// The Unix second by which the transaction has expired.
    #[doc(hidden)]
    pub fn expiry_second(&self) -> u32 {
        let [.., a, b, c, d] = self.0;
        u32::from_be_bytes([a, b, c, d])
    }

    /// The time by which the transaction has expired.
    pub fn expiry(&self) -> Timestamp {
        Timestamp::from_seconds(self.expiry_second())
    }

    /// The first eight bytes as a number that sorts as ids do.
    #[doc(hidden)]
    pub fn prefix(&self) -> u64 {
        let [a, b, c, d, e, f, g, h, ..] = self.0;
        u64::from_be_bytes([a, b, c, d, e, f, g, h])
    }

    /// The replica that batches this transaction's body, in a committee of `replicas`.
    #[doc(hidden)]
    pub fn home(&self, replicas: usize) -> ReplicaId {
        ReplicaId((((self.prefix() & 0xffff_ffff) * replicas as u64) >> 32) as u16)
    }
}

impl Hash for TxId {
    // All 32 bytes: a liar's invented ids need not differ in any given part.
    fn hash<H: Hasher>(&self, state: &mut H) {
        for half in self.0.as_chunks::<16>().0 {
            state.write_u128(u128::from_le_bytes(*half));
        }
    }
}

impl fmt::Display for TxId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&hex::encode(self.0))
    }
}

impl fmt::Debug for TxId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{self:.8}")
    }
}

impl FromStr for TxId {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let mut id = [0; 32];
        hex::decode_to_slice(text, &mut id)
            .map_err(|_| "a transaction id is 64 hexadecimal digits")?;
        Ok(Self(id))
    }
}

/// Opaque bytes and the time after which they must not be applied.
///
/// The id never travels with the body: whoever decodes a transaction computes it afresh.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Transaction {
    id: TxId,
    expires_at: u64,
    payload: Payload,
}

/// Short payloads are held in place: a transaction is copied at each stage, and an allocation with
/// a shared count would cost more than the bytes do.
#[derive(Clone)]
enum Payload {
    Short(u8, [u8; Payload::SHORT]),
    Long(Bytes),
}

impl Payload {
    /// The most that takes no more room than the other variant.
    const SHORT: usize = 38;

    fn short(payload: &[u8]) -> Option<Self> {
        let mut bytes = [0; Self::SHORT];
        bytes.get_mut(..payload.len())?.copy_from_slice(payload);
        Some(Self::Short(payload.len() as u8, bytes))
    }

    fn bytes(&self) -> &[u8] {
        match self {
            Self::Short(len, bytes) => &bytes[..usize::from(*len)],
            Self::Long(bytes) => bytes,
        }
    }
}

impl PartialEq for Payload {
    fn eq(&self, other: &Self) -> bool {
        self.bytes() == other.bytes()
    }
}

impl Eq for Payload {}

impl fmt::Debug for Payload {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "b\"{}\"", self.bytes().escape_ascii())
    }
}

impl Transaction {
    /// A transaction that expires at `expires_at`, in Unix milliseconds.
    pub fn new(payload: impl Into<Bytes>, expires_at: u64) -> Self {
        let payload = payload.into();
        Self::of(Payload::short(&payload).unwrap_or(Payload::Long(payload)), expires_at)
    }

    /// As [`new`](Self::new), with a copy of `payload`.
    pub fn copied(payload: &[u8], expires_at: u64) -> Self {
        let long = || Payload::Long(Bytes::copy_from_slice(payload));
        Self::of(Payload::short(payload).unwrap_or_else(long), expires_at)
    }

    fn of(payload: Payload, expires_at: u64) -> Self {
        let mut id = *hash(expires_at, payload.bytes()).as_bytes();
        let second = u32::try_from(expires_at.div_ceil(1_000)).unwrap_or(u32::MAX);
        id[28..].copy_from_slice(&second.to_be_bytes());
        Self { id: TxId(id), expires_at, payload }
    }

    /// The id.
    pub fn id(&self) -> TxId {
        self.id
    }

    /// The expiry, in Unix milliseconds.
    pub fn expires_at(&self) -> u64 {
        self.expires_at
    }

    /// Whether the transaction may no longer be applied at `time`.
    pub fn is_expired(&self, time: Timestamp) -> bool {
        Timestamp::from_millis(self.expires_at) <= time
    }

    /// The bytes that the application reads.
    pub fn payload(&self) -> &[u8] {
        self.payload.bytes()
    }

    /// About how many bytes it takes in a message.
    #[doc(hidden)]
    pub fn encoded_len(&self) -> usize {
        self.payload().len() + 10
    }
}

fn hash(expires_at: u64, payload: &[u8]) -> blake3::Hash {
    // The incremental hasher costs as much to set up as a short payload costs to hash.
    let mut short = [0; 128];
    if let Some(body) = short.get_mut(8..8 + payload.len()) {
        body.copy_from_slice(payload);
        short[..8].copy_from_slice(&expires_at.to_be_bytes());
        return blake3::hash(&short[..8 + payload.len()]);
    }
    blake3::Hasher::new().update(&expires_at.to_be_bytes()).update(payload).finalize()
}

impl Serialize for Transaction {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        (self.expires_at, Raw(self.payload())).serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Transaction {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let (expires_at, payload) = <(u64, Raw<'de>)>::deserialize(deserializer)?;
        Ok(Self::copied(payload.0, expires_at))
    }
}
