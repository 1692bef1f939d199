//! How fast to send.

use std::fmt;
use std::str::FromStr;

use serde::de::{self, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

const MAX_RATE: u64 = 100_000_000;

/// How fast to send. As text and in JSON it is `max` or a number.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Rate {
    /// Open loop: this many transactions a second, from 1 to 100,000,000, whatever comes back.
    PerSecond(u64),
    /// Closed loop: as fast as the committee confirms them.
    Max,
}

impl Rate {
    pub(super) fn check(self) -> Result<Self, String> {
        match self {
            Self::PerSecond(1..=MAX_RATE) | Self::Max => Ok(self),
            Self::PerSecond(rate) => Err(refusal(&rate.to_string())),
        }
    }
}

fn refusal(text: &str) -> String {
    format!(
        "the rate must be \"max\" or a whole number of transactions a second from 1 to \
         {MAX_RATE}, such as 20000, not {text:?}"
    )
}

impl FromStr for Rate {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if text.trim().eq_ignore_ascii_case("max") {
            return Ok(Self::Max);
        }
        Self::PerSecond(text.trim().replace('_', "").parse().map_err(|_| refusal(text))?).check()
    }
}

impl fmt::Display for Rate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::PerSecond(rate) => rate.fmt(f),
            Self::Max => f.pad("max"),
        }
    }
}

impl Serialize for Rate {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self {
            Self::PerSecond(rate) => serializer.serialize_u64(*rate),
            Self::Max => serializer.serialize_str("max"),
        }
    }
}

impl<'de> Deserialize<'de> for Rate {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Either;
        impl Visitor<'_> for Either {
            type Value = Rate;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("\"max\" or a whole number of transactions a second")
            }

            fn visit_str<E: de::Error>(self, text: &str) -> Result<Rate, E> {
                text.parse().map_err(E::custom)
            }

            fn visit_i64<E: de::Error>(self, rate: i64) -> Result<Rate, E> {
                self.visit_str(&rate.to_string())
            }

            fn visit_u64<E: de::Error>(self, rate: u64) -> Result<Rate, E> {
                self.visit_str(&rate.to_string())
            }
        }
        deserializer.deserialize_any(Either)
    }
}
