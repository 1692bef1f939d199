//! Versions of the protocol, and how a later version adds a field to an earlier one's message.
//!
//! Every block names the version under which it is replayed, and no block has an earlier version
//! than its parent. So the log fixes the height of each change, and old history keeps its old rules.
//! A leader moves to a version once n − f replicas have said that they support it.

use std::fmt;
use std::marker::PhantomData;

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

/// A version of the rules by which blocks are chosen and replayed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Version(pub u16);

impl Version {
    /// The version of the genesis block.
    pub const FIRST: Self = Self(1);
    /// Block time comes from the headers, the lead always passes round the ring, and `max_unready`
    /// counts only the entries that have no body.
    pub const SECOND: Self = Self(2);
    /// A block may name tips: headers that have no certificate.
    pub const THIRD: Self = Self(3);
    /// The newest version that this release supports.
    pub const LATEST: Self = Self::THIRD;
}

impl fmt::Display for Version {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// The first field of a message, with what a later version has added to the message.
///
/// Without an addition it encodes as the number alone, so the first version's digests and
/// signatures still hold. With one, it encodes as `MARK`, the addition and the number.
pub(crate) struct Extended<E, const MARK: u64>(pub(crate) u64, pub(crate) Option<E>);

impl<E: Serialize, const MARK: u64> Serialize for Extended<E, MARK> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self {
            Self(number, None) if *number != MARK => number.serialize(serializer),
            Self(number, addition) => (MARK, addition, number).serialize(serializer),
        }
    }
}

impl<'de, E: Deserialize<'de>, const MARK: u64> Deserialize<'de> for Extended<E, MARK> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Fields<E, const MARK: u64>(PhantomData<E>);

        impl<'de, E: Deserialize<'de>, const MARK: u64> de::Visitor<'de> for Fields<E, MARK> {
            type Value = Extended<E, MARK>;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("a number, or a mark followed by an addition and a number")
            }

            fn visit_seq<A: de::SeqAccess<'de>>(self, mut seq: A) -> Result<Self::Value, A::Error> {
                let missing = || de::Error::custom("a field is missing");
                let first = seq.next_element()?.ok_or_else(missing)?;
                if first != MARK {
                    return Ok(Extended(first, None));
                }
                match seq.next_element()?.ok_or_else(missing)? {
                    (None, number) if number != MARK => Err(de::Error::custom("an empty addition")),
                    (addition, number) => Ok(Extended(number, addition)),
                }
            }
        }

        deserializer.deserialize_tuple(2, Fields(PhantomData))
    }
}
