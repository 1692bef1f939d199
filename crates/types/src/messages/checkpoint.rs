//! Checkpoints, and the snapshots and log pages that they vouch for.

use bytes::Bytes;
use serde::{Deserialize, Serialize, Serializer};

use super::{Invalid, Run, Signatures, Verify, require, require_signed};
use crate::storage::Key;
use crate::version::Extended;
use crate::{
    Committee, Digest, Hasher, Height, Kind, Page, ReplicaId, Signature, Timestamp, codec,
};

/// What executing the chain up to one block came to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(from = "EncodedCheckpoint")]
pub struct Checkpoint {
    /// The block's height.
    pub height: Height,
    /// The block's time.
    pub time: Timestamp,
    /// The length of the log.
    pub entries: u64,
    /// The digest of the log.
    pub log_digest: Digest,
    /// The digest of the application's state.
    pub state_digest: Digest,
    /// The digest of the first [`Chunk`] of the snapshot taken here, if one is.
    pub snapshot: Option<Digest>,
    /// The digest of the next committee's charter, if the block is the last of its epoch.
    pub successor: Option<Digest>,
}

/// The fields in their order, with the successor as an addition to the height.
type EncodedCheckpoint =
    (Extended<Digest, { u64::MAX }>, Timestamp, u64, Digest, Digest, Option<Digest>);

impl From<EncodedCheckpoint> for Checkpoint {
    fn from(encoded: EncodedCheckpoint) -> Self {
        let (Extended(height, successor), time, entries, log_digest, state_digest, snapshot) =
            encoded;
        let height = Height(height);
        Self { height, time, entries, log_digest, state_digest, snapshot, successor }
    }
}

impl Serialize for Checkpoint {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let Self { height, time, entries, log_digest, state_digest, snapshot, successor } = *self;
        let encoded: EncodedCheckpoint =
            (Extended(height.0, successor), time, entries, log_digest, state_digest, snapshot);
        encoded.serialize(serializer)
    }
}

impl Checkpoint {
    /// The digest that replicas sign.
    pub fn digest(&self) -> Digest {
        Digest::of("checkpoint", self)
    }
}

/// One replica's word on a checkpoint.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct CheckpointVote {
    /// What it computed.
    pub checkpoint: Checkpoint,
    /// Who.
    pub voter: ReplicaId,
    /// The voter's signature.
    pub signature: Signature,
}

impl Verify for CheckpointVote {
    fn digest(&self) -> Digest {
        self.checkpoint.digest()
    }

    fn check(&self, digest: &Digest, committee: &Committee) -> Result<(), Invalid> {
        require_signed(committee, self.voter, Kind::Checkpoint, digest, &self.signature)
    }
}

/// A checkpoint that a quorum computed.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct CertifiedCheckpoint {
    /// The checkpoint.
    pub checkpoint: Checkpoint,
    /// Their signatures.
    pub signatures: Signatures,
}

impl Verify for CertifiedCheckpoint {
    fn digest(&self) -> Digest {
        self.checkpoint.digest()
    }

    fn check(&self, digest: &Digest, committee: &Committee) -> Result<(), Invalid> {
        self.signatures.check(Kind::Checkpoint, digest, committee)
    }
}

/// A piece of a snapshot. Each names the next, so every one can be checked as it arrives.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Chunk {
    /// The snapshot's height.
    pub height: Height,
    /// Its place in the snapshot, from 0.
    pub index: u16,
    /// The digest of the next piece, unless this is the last.
    pub next: Option<Digest>,
    /// Its share of the encoded snapshot.
    #[serde(with = "codec::blob")]
    pub bytes: Bytes,
}

impl Chunk {
    /// The most bytes in one. A snapshot therefore holds at most 64 GiB.
    pub const MAX_BYTES: usize = 1 << 20;

    /// Where it is stored.
    pub fn key(&self) -> Key {
        Run::Snapshot(self.height).key(self.index.into())
    }
}

impl Verify for Chunk {
    fn digest(&self) -> Digest {
        Hasher::new("chunk")
            .value(&(self.height, self.index, self.next))
            .bytes(&self.bytes)
            .finish()
    }

    fn check(&self, _: &Digest, _: &Committee) -> Result<(), Invalid> {
        require(self.bytes.len() <= Self::MAX_BYTES, "a piece of a snapshot is too large")
    }
}

impl Verify for Page {
    fn digest(&self) -> Digest {
        Page::digest(self)
    }

    fn check(&self, _: &Digest, _: &Committee) -> Result<(), Invalid> {
        require(!self.transactions.is_empty(), "a page of the log is empty")?;
        require(self.transactions.len() == self.outcomes.len(), "a page lacks outcomes")?;
        require([0, self.outcomes.len()].contains(&self.outputs.len()), "a page lacks outputs")
    }
}
