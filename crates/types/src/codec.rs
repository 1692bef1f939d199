//! The one encoding of everything sent, stored or hashed: a version byte, then bincode with
//! variable-length integers.
//!
//! A claimed length is checked against the size of the input before anything is allocated for it.
//! Trailing bytes are refused.

use std::fmt;

use bincode::config::{self, Configuration};
use bincode::de::read::{BorrowReader, SliceReader};
use bincode::de::{BorrowDecode, Decoder, DecoderImpl};
use bincode::serde::BorrowCompat;
use bytes::Bytes;
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

/// The first byte of every encoded value, on the wire and in stores and bundles alike. Messages
/// grow by new variants at the end. If it is ever raised, [`decode`] must still take 1.
pub const VERSION: u8 = 1;

const CONFIG: Configuration = config::standard();

/// Why bytes could not be decoded.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum DecodeError {
    /// The bytes were written by another version of the format.
    #[error("format version {0} is not the supported version {VERSION}")]
    Version(u8),
    /// The bytes are not a value of the expected type.
    #[error("malformed data: {0}")]
    Malformed(String),
}

/// Encodes `value`.
pub fn encode(value: &impl Serialize) -> Bytes {
    encode_after(VERSION, value)
}

/// What is hashed for `value`. It does not follow [`VERSION`]: signatures, the committee's digest
/// and the log's must outlive a change of format.
pub(crate) fn hashed(value: &impl Serialize) -> Bytes {
    encode_after(1, value)
}

fn encode_after(version: u8, value: &impl Serialize) -> Bytes {
    let mut bytes = Vec::with_capacity(256);
    bytes.push(version);
    bincode::serde::encode_into_std_write(value, &mut bytes, CONFIG)
        .expect("plain data always encodes into memory");
    bytes.into()
}

/// Decodes a value that takes up all of `bytes`.
pub fn decode<'a, T: Deserialize<'a>>(bytes: &'a [u8]) -> Result<T, DecodeError> {
    let body = match bytes {
        [VERSION, body @ ..] => body,
        [other, ..] => return Err(DecodeError::Version(*other)),
        [] => return Err(DecodeError::Malformed("no bytes".into())),
    };
    // bincode allocates for an owned string before it reads it, and its limit is a constant. So all
    // of that is spent first, but for what this input could need: a byte may stand for a `u128`.
    const LIMIT: usize = usize::MAX / 2;
    let mut decoder = DecoderImpl::new(SliceReader::new(body), CONFIG.with_limit::<LIMIT>(), ());
    let spent =
        LIMIT.saturating_sub(body.len().saturating_add(1).saturating_mul(size_of::<u128>()));
    let decoded =
        decoder.claim_bytes_read(spent).and_then(|()| BorrowDecode::borrow_decode(&mut decoder));
    let BorrowCompat(value) = decoded.map_err(|error| DecodeError::Malformed(error.to_string()))?;
    match std::iter::from_fn(|| decoder.reader().take_bytes(1).ok()).count() {
        0 => Ok(value),
        extra => Err(DecodeError::Malformed(format!("{extra} trailing bytes"))),
    }
}

/// A byte string that is copied whole, where serde would visit a slice byte by byte.
#[derive(Clone, Copy, Debug)]
pub struct Raw<'a>(pub &'a [u8]);

impl Serialize for Raw<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_bytes(self.0)
    }
}

impl<'de: 'a, 'a> Deserialize<'de> for Raw<'a> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        <&'de [u8]>::deserialize(deserializer).map(Raw)
    }
}

/// A [`Raw`] that owns its bytes.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Blob(#[serde(with = "blob")] pub Bytes);

/// For `#[serde(with = "codec::blob")]` on a [`Bytes`] field.
pub mod blob {
    use super::{Bytes, Deserialize, Deserializer, Raw, Serializer};

    /// Writes the bytes whole.
    pub fn serialize<S: Serializer>(bytes: &Bytes, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_bytes(bytes)
    }

    /// Reads the bytes into an allocation of their own.
    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Bytes, D::Error> {
        Raw::deserialize(deserializer).map(|raw| Bytes::copy_from_slice(raw.0))
    }
}

/// For `#[serde(with = "codec::arrays")]` on a list of byte arrays, which is then copied whole.
pub(crate) mod arrays {
    use super::{Deserialize, Deserializer, Raw, Serializer, de};

    pub(crate) fn serialize<S: Serializer, const N: usize>(
        arrays: &[[u8; N]],
        serializer: S,
    ) -> Result<S::Ok, S::Error> {
        serializer.serialize_bytes(arrays.as_flattened())
    }

    pub(crate) fn deserialize<'de, D: Deserializer<'de>, const N: usize>(
        deserializer: D,
    ) -> Result<Vec<[u8; N]>, D::Error> {
        match Raw::deserialize(deserializer)?.0.as_chunks() {
            (arrays, []) => Ok(arrays.to_vec()),
            _ => Err(de::Error::custom("a list of ids ends in part of one")),
        }
    }
}

/// For `#[serde(deserialize_with = "codec::at_most::<_, _, LIMIT>")]`: a list that is refused by
/// its length, before a small frame can swell into many large elements.
pub fn at_most<'de, D, T, const LIMIT: usize>(deserializer: D) -> Result<Vec<T>, D::Error>
where
    D: Deserializer<'de>,
    T: Deserialize<'de>,
{
    struct List<T, const LIMIT: usize>(Vec<T>);

    impl<'de, T: Deserialize<'de>, const LIMIT: usize> de::Visitor<'de> for List<T, LIMIT> {
        type Value = Vec<T>;

        fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            write!(f, "at most {LIMIT} items")
        }

        fn visit_seq<A: de::SeqAccess<'de>>(mut self, mut items: A) -> Result<Vec<T>, A::Error> {
            let length = items.size_hint().unwrap_or(usize::MAX);
            if length > LIMIT {
                return Err(de::Error::invalid_length(length, &self));
            }
            self.0.reserve_exact(length);
            while let Some(item) = items.next_element()? {
                self.0.push(item);
            }
            Ok(self.0)
        }
    }

    deserializer.deserialize_seq(List::<T, LIMIT>(Vec::new()))
}
