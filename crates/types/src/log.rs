//! The ordered log that replicas output.

use bytes::Bytes;
use flashorder_ordering::MAX_WINDOW;
use serde::{Deserialize, Serialize, Serializer};

use crate::codec::{Blob, Raw, at_most};
use crate::storage::{Key, Table};
use crate::version::Extended;
use crate::{Digest, Hasher, Height, Timestamp, Transaction};

/// What the application made of a transaction.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Outcome {
    /// It took effect, with a result that the application defines.
    Applied(i64),
    /// It holds its place in the log but did not take effect, for a reason that the application defines.
    Failed(u16),
}

impl Outcome {
    /// Its number, and whether it is a failure.
    #[doc(hidden)]
    pub fn split(self) -> (i64, bool) {
        match self {
            Self::Applied(result) => (result, false),
            Self::Failed(code) => (code.into(), true),
        }
    }

    /// The reverse of [`split`](Self::split).
    #[doc(hidden)]
    pub fn join(number: i64, failed: bool) -> Self {
        if failed { Self::Failed(number as u16) } else { Self::Applied(number) }
    }
}

/// The most bytes in one transaction's output.
pub const MAX_OUTPUT_BYTES: usize = 64 << 10;

/// One transaction in the log.
///
/// Its encoding is that of the first release, and so leaves out `height`, `time` and `output`. Those
/// are also zero and empty if a replica of that release gave the entry.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Entry {
    /// Its position, from 0 with no gaps.
    pub seq: u64,
    /// The window it was ordered in.
    pub window: u64,
    /// The transaction.
    pub transaction: Transaction,
    /// The application's answer.
    pub outcome: Outcome,
    /// The block that released it.
    #[serde(skip)]
    pub height: Height,
    /// That block's time.
    #[serde(skip)]
    pub time: Timestamp,
    /// The bytes that the application answered with, if any.
    #[serde(skip)]
    pub output: Bytes,
}

/// For `#[serde(with = "detailed")]` on an [`Entry`] that is to be encoded with all its fields.
pub(crate) mod detailed {
    use serde::Deserializer;

    use super::*;

    pub(crate) fn serialize<S: Serializer>(entry: &Entry, to: S) -> Result<S::Ok, S::Error> {
        (entry, entry.height, entry.time, Raw(&entry.output)).serialize(to)
    }

    pub(crate) fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<Entry, D::Error> {
        let (entry, height, time, Blob(output)) = Deserialize::deserialize(from)?;
        Ok(Entry { height, time, output, ..entry })
    }
}

/// An executed window, or as much of one as fits [`Page::MAX_BYTES`]: the unit in which the log is
/// hashed, stored and sent.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(from = "EncodedPage")]
pub struct Page {
    /// Its window's position among windows, from 0.
    pub window: u64,
    /// The block that released it.
    pub height: Height,
    /// That block's time.
    pub time: Timestamp,
    /// The position of its first transaction in the log.
    pub first_seq: u64,
    /// The log's digest before this page.
    pub previous: Digest,
    /// The transactions, in order. Never empty.
    pub transactions: Vec<Transaction>,
    /// The outcome of each.
    pub outcomes: Vec<Outcome>,
    /// The output of each, or nothing if all are empty.
    pub outputs: Vec<Blob>,
}

#[derive(Deserialize)]
struct EncodedPage {
    window: Extended<EncodedOutputs, { u64::MAX }>,
    height: Height,
    time: Timestamp,
    first_seq: u64,
    previous: Digest,
    #[serde(deserialize_with = "at_most::<_, _, MAX_WINDOW>")]
    transactions: Vec<Transaction>,
    #[serde(deserialize_with = "at_most::<_, _, MAX_WINDOW>")]
    outcomes: Vec<Outcome>,
}

#[derive(Deserialize)]
struct EncodedOutputs(#[serde(deserialize_with = "at_most::<_, _, MAX_WINDOW>")] Vec<Blob>);

impl From<EncodedPage> for Page {
    fn from(encoded: EncodedPage) -> Self {
        let EncodedPage { window, height, time, first_seq, previous, transactions, outcomes } =
            encoded;
        let (window, outputs) = (window.0, window.1.map_or_else(Vec::new, |it| it.0));
        Self { window, height, time, first_seq, previous, transactions, outcomes, outputs }
    }
}

impl Serialize for Page {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let Self { height, time, first_seq, previous, transactions, outcomes, .. } = self;
        (self.extended_window(), height, time, first_seq, previous, transactions, outcomes)
            .serialize(serializer)
    }
}

impl Page {
    /// A page ends with the transaction that brings its payloads and outputs to this many bytes.
    pub const MAX_BYTES: usize = 1 << 20;

    /// How many of `transactions`, which have these `outputs` or none, go into the next page.
    pub fn fitting(transactions: &[Transaction], outputs: &[Blob]) -> usize {
        let mut bytes = 0;
        let fills = |(place, transaction): (usize, &Transaction)| {
            bytes += transaction.payload().len() + outputs.get(place).map_or(0, |it| it.0.len());
            bytes >= Self::MAX_BYTES
        };
        transactions.iter().enumerate().position(fills).map_or(transactions.len(), |last| last + 1)
    }

    /// A page without outputs is encoded and hashed as in the first release.
    fn extended_window(&self) -> Extended<&[Blob], { u64::MAX }> {
        Extended(self.window, Some(&self.outputs[..]).filter(|it| !it.is_empty()))
    }

    /// Where it is stored.
    pub fn key(&self) -> Key {
        Table::Log.at(self.end_seq().saturating_sub(1))
    }

    /// The log's digest up to and including this page.
    pub fn digest(&self) -> Digest {
        Hasher::new("log")
            .value(&(self.extended_window(), self.height, self.time, self.first_seq, self.previous))
            .bytes(&crate::messages::packed_ids(&self.transactions))
            .value(&self.outcomes)
            .finish()
    }

    /// The position after its last transaction.
    pub fn end_seq(&self) -> u64 {
        self.first_seq.saturating_add(self.transactions.len() as u64)
    }

    /// Its entries, in order.
    pub fn into_entries(self) -> impl Iterator<Item = Entry> {
        let Self { window, height, time, .. } = self;
        let mut outputs = self.outputs.into_iter();
        let executed = self.transactions.into_iter().zip(self.outcomes);
        (self.first_seq..).zip(executed).map(move |(seq, (transaction, outcome))| {
            let Blob(output) = outputs.next().unwrap_or_default();
            Entry { seq, window, transaction, outcome, height, time, output }
        })
    }
}
