//! Batches of bodies and segments of an observation log: the payload that headers name.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{Invalid, Run, Verified, Verify, require, require_member, require_signed};
use crate::codec::{arrays, at_most};
use crate::storage::Key;
use crate::{
    Committee, Digest, Hasher, Kind, ReplicaId, Signature, Signer, Timestamp, Transaction, TxId,
};

/// The most transactions in a batch.
pub const MAX_BATCH_TRANSACTIONS: usize = 2_048;
/// The most payload bytes in a batch.
pub const MAX_BATCH_BYTES: usize = 512 << 10;
/// The most ids in a segment.
pub const MAX_SEGMENT_IDS: usize = 8_192;
/// How many of an author's batches, and of its segments, a replica holds beyond those that it has
/// handed to ordering. No header that goes further gets a vote, so this also bounds one commit.
pub const PART_WINDOW: u64 = 64;

/// Which of an author's two chains a part belongs to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum PartKind {
    /// Transaction bodies.
    Batch,
    /// The observation log.
    Segment,
}

impl PartKind {
    /// Both kinds, in the order in which headers list them.
    pub const BOTH: [PartKind; 2] = [PartKind::Batch, PartKind::Segment];
}

/// A stretch of an observation log: ids in the order received, with their receive times.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Observations {
    #[serde(with = "arrays")]
    pub(super) ids: Vec<[u8; 32]>,
    /// Ids arrive many at a time, so each time is given once, with how many share it.
    #[serde(deserialize_with = "at_most::<_, _, MAX_SEGMENT_IDS>")]
    pub(super) times: Vec<(u32, Timestamp)>,
}

impl Observations {
    /// Appends an id.
    pub fn push(&mut self, id: TxId, time: Timestamp) {
        self.ids.push(id.0);
        match self.times.last_mut() {
            Some((count, last)) if *last == time => *count += 1,
            _ => self.times.push((1, time)),
        }
    }

    /// How many ids there are.
    pub fn len(&self) -> usize {
        self.ids.len()
    }

    /// Whether there are none.
    pub fn is_empty(&self) -> bool {
        self.ids.is_empty()
    }

    /// The ids, earliest first.
    pub fn ids(&self) -> impl DoubleEndedIterator<Item = TxId> + '_ {
        self.ids.iter().copied().map(TxId)
    }

    /// The ids' bytes in runs that share a receive time, earliest first.
    pub fn runs(&self) -> impl Iterator<Item = (&[[u8; 32]], Timestamp)> {
        let mut rest = &self.ids[..];
        self.times
            .iter()
            .map_while(move |&(count, time)| Some((rest.split_off(..count as usize)?, time)))
    }

    /// The ids with their receive times, earliest first.
    pub fn iter(&self) -> impl Iterator<Item = (TxId, Timestamp)> + '_ {
        let times = self.times.iter();
        self.ids().zip(times.flat_map(|&(count, time)| std::iter::repeat_n(time, count as usize)))
    }
}

/// The ids of `transactions`, end to end: BLAKE3 is far faster on one long input than on many.
pub(crate) fn packed_ids(transactions: &[Transaction]) -> Vec<u8> {
    transactions.iter().map(|transaction| transaction.id().0).collect::<Vec<_>>().into_flattened()
}

/// What a part holds.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Content {
    /// Bodies. A batch is unsigned: it is taken from its author, or by the digest in a header.
    Batch(#[serde(deserialize_with = "at_most::<_, _, MAX_BATCH_TRANSACTIONS>")] Vec<Transaction>),
    /// Observations, and the author's signature on the part's digest.
    Segment(Observations, Signature),
}

/// One link of an author's hash chain of batches or of segments.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Part {
    /// Whose chain it extends.
    pub author: ReplicaId,
    /// Its position there, from 0.
    pub index: u64,
    /// The digest of the part before it, or zeros.
    pub previous: Digest,
    /// What it holds.
    pub content: Content,
}

impl Part {
    /// Signs `observations` as the segment at `index` of the signer's log.
    pub fn segment(
        signer: &Signer,
        index: u64,
        previous: Digest,
        observations: Observations,
    ) -> Verified<Part> {
        let content = Content::Segment(observations, Signature::default());
        let mut part = Part { author: signer.id(), index, previous, content };
        let digest = part.digest();
        if let Content::Segment(_, signature) = &mut part.content {
            *signature = signer.sign(Kind::Segment, &digest);
        }
        Verified { message: Arc::new(part), digest }
    }

    /// Which chain it belongs to.
    pub fn kind(&self) -> PartKind {
        match self.content {
            Content::Batch(_) => PartKind::Batch,
            Content::Segment(..) => PartKind::Segment,
        }
    }

    /// Where it is stored.
    pub fn key(&self) -> Key {
        Run::Parts(self.kind(), self.author).key(self.index)
    }

    /// The bodies of a batch; none for a segment.
    pub fn transactions(&self) -> &[Transaction] {
        match &self.content {
            Content::Batch(transactions) => transactions,
            Content::Segment(..) => &[],
        }
    }

    /// The observations of a segment.
    pub fn observations(&self) -> Option<&Observations> {
        match &self.content {
            Content::Batch(_) => None,
            Content::Segment(observations, _) => Some(observations),
        }
    }

    /// The payload bytes of a batch.
    pub fn payload_bytes(&self) -> usize {
        self.transactions().iter().map(|transaction| transaction.payload().len()).sum()
    }

    /// How many bodies or ids it holds.
    pub fn entries(&self) -> usize {
        self.observations().map_or(self.transactions().len(), Observations::len)
    }

    /// About how many bytes those take when they are written out.
    pub fn entry_bytes(&self) -> usize {
        let bodies = self.transactions().iter().map(Transaction::encoded_len).sum();
        self.observations().map_or(bodies, |ids| size_of::<TxId>() * ids.len())
    }

    /// The latest expiry of anything in it.
    pub fn latest_expiry(&self) -> Timestamp {
        let latest = match &self.content {
            Content::Batch(bodies) => bodies.iter().map(|it| it.id().expiry_second()).max(),
            Content::Segment(observations, _) => {
                observations.ids().map(|id| id.expiry_second()).max()
            }
        };
        Timestamp::from_seconds(latest.unwrap_or(0))
    }
}

impl Verify for Part {
    fn digest(&self) -> Digest {
        let mut hasher = Hasher::new("part");
        let body = match &self.content {
            Content::Batch(transactions) => blake3::hash(&packed_ids(transactions)),
            Content::Segment(observations, _) => {
                hasher.value(&observations.times);
                blake3::hash(observations.ids.as_flattened())
            }
        };
        hasher.value(&(self.kind(), self.author, self.index, self.previous, body.as_bytes()));
        hasher.finish()
    }

    fn check(&self, digest: &Digest, committee: &Committee) -> Result<(), Invalid> {
        require_member(committee, self.author)?;
        match &self.content {
            Content::Batch(transactions) => {
                let limit = committee.limits().max_payload_bytes;
                let fits = |transaction: &Transaction| transaction.payload().len() <= limit;
                require(!transactions.is_empty(), "a batch is empty")?;
                require(transactions.iter().all(fits), "a payload is too large")?;
                require(self.payload_bytes() <= MAX_BATCH_BYTES, "a batch is too large")
            }
            Content::Segment(observations, signature) => {
                let timed: u64 = observations.times.iter().map(|run| u64::from(run.0)).sum();
                let length = observations.len();
                require((1..=MAX_SEGMENT_IDS).contains(&length), "a segment is empty or too long")?;
                require(timed == length as u64, "a segment does not have one time for each id")?;
                require_signed(committee, self.author, Kind::Segment, digest, signature)
            }
        }
    }
}
