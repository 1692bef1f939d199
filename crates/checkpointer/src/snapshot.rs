//! Everything needed to carry on from a block without what came before it.

use flashorder_mempool::Frontier;
use flashorder_types::Digest;
use flashorder_types::codec::{self, DecodeError};
use flashorder_types::machine::Effects;
use flashorder_types::messages::{Block, Checkpoint, Chunk, Message, Run, Stored, Verify};
use flashorder_types::pipeline::Saved;
use flashorder_types::storage::{Disk, DiskError};
use serde::{Deserialize, Serialize};

use crate::{Base, Output};

/// The replicated state after one block. It is the same, byte for byte, on every honest replica.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Snapshot {
    /// The block.
    pub block: Block,
    /// The end of each author's chain as of that block.
    pub frontier: Frontier,
    /// The states of ordering and execution.
    pub saved: Saved,
    /// The copy of the application's state that it rests on, unless `saved` has that state. It is
    /// encoded after the rest, and only if there is one.
    #[serde(skip)]
    pub base: Option<Base>,
}

impl Snapshot {
    /// The snapshot whose chunks hold `bytes`.
    pub fn decode(bytes: &[u8]) -> Result<Self, DecodeError> {
        let with_base = |(snapshot, base)| Self { base: Some(base), ..snapshot };
        codec::decode(bytes).or_else(|_| codec::decode(bytes).map(with_base))
    }

    /// The first position in the log that it counts on.
    pub fn log_start(&self) -> u64 {
        self.saved.remembered_from.min(self.base.map_or(u64::MAX, |it| it.position.entries))
    }

    /// Its pieces, last first. The digest of the first is the snapshot's.
    fn chunks(&self) -> impl Iterator<Item = (Chunk, Digest)> + use<> {
        let with_base = |base| codec::encode(&(self, base));
        let bytes = self.base.map_or_else(|| codec::encode(self), with_base);
        let height = self.frontier.height();
        let mut next = None;
        (0..bytes.len().div_ceil(Chunk::MAX_BYTES)).rev().map(move |index| {
            let start = index * Chunk::MAX_BYTES;
            let bytes = bytes.slice(start..bytes.len().min(start + Chunk::MAX_BYTES));
            let chunk = Chunk { height, index: index as u16, next, bytes };
            let digest = *next.insert(chunk.digest());
            (chunk, digest)
        })
    }

    /// The digest that a checkpoint gives for it.
    pub fn digest(&self) -> Digest {
        self.chunks().last().map(|(_, digest)| digest).unwrap_or_default()
    }

    /// Writes it out, and returns its digest and size.
    pub(crate) fn store(&self, effects: &mut Effects<Output>) -> (Digest, u64) {
        let (mut first, mut size) = (Digest::default(), 0);
        for (chunk, digest) in self.chunks() {
            (first, size) = (digest, size + chunk.bytes.len() as u64);
            effects.put(chunk.key(), &Message::Chunk(chunk.into()));
        }
        (first, size)
    }

    /// Reads the snapshot that `checkpoint` names, and checks it against that.
    pub fn load(disk: &dyn Disk, checkpoint: &Checkpoint) -> Result<Self, DiskError> {
        let run = Run::Snapshot(checkpoint.height);
        let (mut bytes, mut expected) = (Vec::new(), checkpoint.snapshot);
        for key in (0..).map(|index| run.key(index)) {
            let Some(digest) = expected else { break };
            let chunk = Chunk::load(disk, key)?.filter(|chunk| chunk.digest() == digest);
            let chunk = chunk.ok_or_else(|| DiskError::damaged(key, "it is missing or altered"))?;
            bytes.extend_from_slice(&chunk.bytes);
            expected = chunk.next;
        }
        Self::decode(&bytes).map_err(|error| DiskError::damaged(run.key(0), error))
    }
}
