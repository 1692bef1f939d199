//! The vertices of the mempool's DAG.

use std::ops::Range;

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use super::{
    Invalid, PART_WINDOW, PartKind, Run, Signatures, Verified, Verify, require, require_cut,
    require_member, require_signed,
};
use crate::codec::at_most;
use crate::storage::Key;
use crate::version::Extended;
use crate::{Committee, Cut, Digest, Kind, ReplicaId, Round, Signature, Signer, Timestamp};

/// The next parts of one of an author's chains.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Span {
    /// The index of the first.
    pub start: u64,
    /// The digest of the part before the first, or zeros.
    pub previous: Digest,
    /// Their digests; possibly none.
    #[serde(deserialize_with = "at_most::<_, _, { PART_WINDOW as usize }>")]
    pub digests: Vec<Digest>,
}

impl Span {
    /// The indices of the parts.
    pub fn indices(&self) -> Range<u64> {
        self.start..self.start.saturating_add(self.digests.len() as u64)
    }

    /// Each part's index and digest.
    pub fn iter(&self) -> impl Iterator<Item = (u64, Digest)> + '_ {
        self.indices().zip(self.digests.iter().copied())
    }

    /// The digest named for the part at `index`.
    pub fn digest_at(&self, index: u64) -> Option<Digest> {
        self.digests.get(usize::try_from(index.checked_sub(self.start)?).ok()?).copied()
    }

    /// The empty span that begins where this one ends.
    #[must_use]
    pub fn after(&self) -> Span {
        let previous = self.digests.last().copied().unwrap_or(self.previous);
        Span { start: self.indices().end, previous, digests: Vec::new() }
    }

    /// The empty span that starts a chain afresh at `start`.
    pub fn fresh(start: u64) -> Span {
        Span { start, ..Span::default() }
    }

    /// Whether this begins exactly where `earlier` ends, or is a [fresh](Self::fresh) start further
    /// on. A replica that lost its store makes one, past every index that it may have signed.
    pub fn follows(&self, earlier: &Span) -> bool {
        let end = earlier.after();
        let skips = (end.start.saturating_add(1)..1 << 63).contains(&self.start)
            && *self == Span::fresh(self.start);
        skips || (self.start, self.previous) == (end.start, end.previous)
    }
}

/// An author's next step: the parts it adds, and the certificates it had seen.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Header {
    /// Whose it is.
    pub author: ReplicaId,
    /// Its round: later than the author's last, and at most one past that of n − f parents, plus
    /// [`ROUNDS_AHEAD`](super::ROUNDS_AHEAD).
    pub round: Round,
    /// Its parents: the others' certified headers, and all of the author's own earlier ones.
    pub parents: Cut,
    /// Its batches and its segments.
    pub spans: [Span; 2],
    /// Its author's clock, once the author has seen the second version committed.
    pub time: Option<Timestamp>,
}

type EncodedAuthor = Extended<Timestamp, { u16::MAX as u64 }>;

impl Serialize for Header {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let Self { author, round, parents, spans, time } = self;
        let author: EncodedAuthor = Extended(author.0.into(), *time);
        (author, round, parents, spans).serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Header {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let (Extended(author, time), round, parents, spans): (EncodedAuthor, _, _, _) =
            Deserialize::deserialize(deserializer)?;
        let author = ReplicaId(author.try_into().map_err(de::Error::custom)?);
        Ok(Self { author, round, parents, spans, time })
    }
}

impl Header {
    /// Its position in its author's chain, from 0.
    pub fn index(&self) -> u64 {
        self.parents[self.author]
    }

    /// Where it is stored.
    pub fn key(&self) -> Key {
        Run::Headers(self.author).key(self.index())
    }

    /// Its parts of one kind.
    pub fn span(&self, kind: PartKind) -> &Span {
        &self.spans[kind as usize]
    }

    /// Its digest.
    pub fn digest(&self) -> Digest {
        Digest::of("header", self)
    }

    fn check_shape(&self, committee: &Committee) -> Result<(), Invalid> {
        require_member(committee, self.author)?;
        require_cut(committee, &self.parents)?;
        require(self.round > Round(0), "a header is in round 0")
    }
}

/// A header with its author's own vote.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SignedHeader {
    /// The header.
    pub header: Header,
    /// The author's signature.
    pub signature: Signature,
}

impl SignedHeader {
    /// Signs `header`.
    pub fn new(header: Header, signer: &Signer) -> Verified<Self> {
        let signature = signer.sign(Kind::Header, &header.digest());
        Verified::trusted(Self { header, signature })
    }
}

impl Verify for SignedHeader {
    fn digest(&self) -> Digest {
        self.header.digest()
    }

    fn check(&self, digest: &Digest, committee: &Committee) -> Result<(), Invalid> {
        self.header.check_shape(committee)?;
        require_signed(committee, self.header.author, Kind::Header, digest, &self.signature)
    }
}

/// A promise that the voter has stored a header's parts, and signs no other in its position.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct HeaderVote {
    /// The header's digest.
    pub header: Digest,
    /// Who votes.
    pub voter: ReplicaId,
    /// The voter's signature.
    pub signature: Signature,
}

impl HeaderVote {
    /// Votes for the header with this digest.
    pub fn new(header: Digest, signer: &Signer) -> Self {
        Self { header, voter: signer.id(), signature: signer.sign(Kind::Header, &header) }
    }
}

impl Verify for HeaderVote {
    fn digest(&self) -> Digest {
        self.header
    }

    fn check(&self, digest: &Digest, committee: &Committee) -> Result<(), Invalid> {
        require_signed(committee, self.voter, Kind::Header, digest, &self.signature)
    }
}

/// Proof that a header's parts are available and that it is the only header in its position.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Certificate {
    /// The header.
    pub header: Header,
    /// A quorum's votes.
    pub signatures: Signatures,
}

impl Verify for Certificate {
    fn digest(&self) -> Digest {
        self.header.digest()
    }

    fn check(&self, digest: &Digest, committee: &Committee) -> Result<(), Invalid> {
        self.header.check_shape(committee)?;
        self.signatures.check(Kind::Header, digest, committee)
    }
}
