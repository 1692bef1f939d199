//! Exact fractions. Replicas must agree on every threshold, and floating point does not even
//! give the right τ for n = 10, γ = 0.8.

use std::{cmp::Ordering, fmt, str::FromStr};

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

/// An exact non-negative rational number, kept in lowest terms.
///
/// It parses from `"0.8"`, `"1"` or `"4/5"`. It serialises as a string, and deserialises from a
/// string, an integer or a float (read as its shortest decimal), so it needs a self-describing
/// format such as TOML or JSON.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Fraction {
    numerator: u64,
    denominator: u64,
}

/// Why a text is not a [`Fraction`].
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{text:?} {problem}; write a number such as 0.8, 1 or 4/5{alternative}")]
pub struct ParseFractionError {
    text: String,
    problem: &'static str,
    alternative: &'static str,
}

impl ParseFractionError {
    /// The same error, for a setting that also takes `auto`.
    pub(crate) fn or_auto(self) -> Self {
        Self { alternative: ", or \"auto\"", ..self }
    }
}

/// The most decimal places whose power of ten fits a `u64`.
const MAX_PLACES: u32 = 19;
const TOO_LONG: &str = "has too many digits";

impl Fraction {
    /// The number one.
    pub const ONE: Self = Self { numerator: 1, denominator: 1 };

    /// `num / den`, or `None` if `den` is zero.
    pub const fn new(num: u64, den: u64) -> Option<Self> {
        if den == 0 {
            return None;
        }
        let divisor = gcd(num as u128, den as u128) as u64;
        Some(Self { numerator: num / divisor, denominator: den / divisor })
    }

    /// The numerator, in lowest terms.
    pub const fn numerator(self) -> u64 {
        self.numerator
    }

    /// The denominator, in lowest terms. Never zero.
    pub const fn denominator(self) -> u64 {
        self.denominator
    }

    /// `num / den`, or `None` if `den` is zero or the lowest terms do not fit.
    pub(crate) fn from_wide(num: u128, den: u128) -> Option<Self> {
        let divisor = gcd(num, den).max(1);
        Self::new((num / divisor).try_into().ok()?, (den / divisor).try_into().ok()?)
    }

    /// Whether `value > self · base`.
    #[inline]
    pub(crate) fn exceeded_by(self, value: u64, base: u64) -> bool {
        u128::from(value) * u128::from(self.denominator)
            > u128::from(base) * u128::from(self.numerator)
    }
}

const fn gcd(mut a: u128, mut b: u128) -> u128 {
    while b != 0 {
        (a, b) = (b, a % b);
    }
    a
}

impl Ord for Fraction {
    fn cmp(&self, other: &Self) -> Ordering {
        let cross = |a: &Self, b: &Self| u128::from(a.numerator) * u128::from(b.denominator);
        cross(self, other).cmp(&cross(other, self))
    }
}

impl PartialOrd for Fraction {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

fn parse_digits(digits: &str) -> Result<u128, &'static str> {
    if digits.is_empty() || !digits.bytes().all(|byte| byte.is_ascii_digit()) {
        return Err("is not a number");
    }
    digits.parse().map_err(|_| TOO_LONG)
}

fn parse(text: &str) -> Result<Fraction, &'static str> {
    if text.starts_with('-') {
        return Err("is negative");
    }
    if text.contains(',') {
        return Err("has a comma, but the decimal mark is a point");
    }
    let text = text.strip_prefix('+').unwrap_or(text);
    let (num, den) = if let Some((num, den)) = text.split_once('/') {
        (parse_digits(num.trim())?, parse_digits(den.trim())?)
    } else {
        let (whole, places) = text.split_once('.').unwrap_or((text, ""));
        let scale = u32::try_from(places.len()).ok().and_then(|count| 10u128.checked_pow(count));
        (parse_digits(&format!("{whole}{places}"))?, scale.ok_or(TOO_LONG)?)
    };
    if den == 0 {
        return Err("divides by zero");
    }
    Fraction::from_wide(num, den).ok_or(TOO_LONG)
}

impl FromStr for Fraction {
    type Err = ParseFractionError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        parse(text.trim()).map_err(|problem| ParseFractionError {
            text: text.into(),
            problem,
            alternative: "",
        })
    }
}

/// A decimal where one is exact, otherwise `numerator/denominator`.
impl fmt::Display for Fraction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { numerator, denominator } = *self;
        let places = (0..=MAX_PLACES).find(|&count| 10u64.pow(count).is_multiple_of(denominator));
        f.pad(&match places {
            Some(0) => numerator.to_string(),
            Some(count) => {
                let rest = numerator % denominator * (10u64.pow(count) / denominator);
                format!("{}.{rest:0width$}", numerator / denominator, width = count as usize)
            }
            None => format!("{numerator}/{denominator}"),
        })
    }
}

impl fmt::Debug for Fraction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl Serialize for Fraction {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for Fraction {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserialize_number(deserializer)
    }
}

/// Reads a string, integer or float through `T`'s parser.
pub(crate) fn deserialize_number<'de, D, T>(deserializer: D) -> Result<T, D::Error>
where
    D: Deserializer<'de>,
    T: FromStr<Err: fmt::Display>,
{
    struct Number<T>(std::marker::PhantomData<T>);

    impl<T: FromStr<Err: fmt::Display>> de::Visitor<'_> for Number<T> {
        type Value = T;

        fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            f.write_str("a number such as 0.8, 1 or \"4/5\"")
        }

        fn visit_str<E: de::Error>(self, text: &str) -> Result<T, E> {
            text.parse().map_err(E::custom)
        }

        fn visit_u64<E: de::Error>(self, value: u64) -> Result<T, E> {
            self.visit_str(&value.to_string())
        }

        fn visit_i64<E: de::Error>(self, value: i64) -> Result<T, E> {
            self.visit_str(&value.to_string())
        }

        // Rust prints the shortest decimal that reads back as the same float, with no exponent.
        fn visit_f64<E: de::Error>(self, value: f64) -> Result<T, E> {
            self.visit_str(&value.to_string())
        }
    }

    deserializer.deserialize_any(Number(std::marker::PhantomData))
}
