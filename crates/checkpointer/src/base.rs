//! The copy of a block application's state on which snapshots rest.
//!
//! A large state cannot be copied for every snapshot. So a snapshot names the newest copy, its *base*,
//! and whoever lacks the state executes the log again from there. A new copy is made once that would
//! cost more than the copy does. This depends only on the log, so all replicas copy the same states.
//!
//! A copy is stored among the chunks of the snapshot at its height, from the highest index down. Each
//! chunk names the one that was made before it. So it is written and restored in the application's
//! order, and downloaded in the other, with every chunk checked as it arrives.

use std::io::{self, Read};
use std::mem;
use std::ops::Range;

use flashorder_types::messages::{Chunk, Run, Verify};
use flashorder_types::state::{Frozen, Position};
use flashorder_types::storage::Key;
use flashorder_types::{Digest, Height};
use serde::{Deserialize, Serialize};

/// The indices below this are left to the snapshot's own chunks.
const LOWEST_INDEX: u64 = 4_096;
const INDICES: u64 = 1 << 16;

/// Where the snapshot at `height` has its own chunks, if it has a base.
pub(crate) fn snapshot_keys(height: Height) -> Range<Key> {
    Run::Snapshot(height).key(0)..Run::Snapshot(height).key(LOWEST_INDEX)
}

/// Where a copy that was made at `height` may have chunks.
pub(crate) fn copy_keys(height: Height) -> Range<Key> {
    Run::Snapshot(height).key(LOWEST_INDEX)..Run::Snapshot(height.next()).key(0)
}

/// A copy of the application's state.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Base {
    /// Where in the log it was made.
    pub position: Position,
    /// The digest of its last chunk.
    pub digest: Option<Digest>,
    chunks: u16,
    bytes: u64,
    /// What executing the log again since then costs.
    work: u64,
}

impl Base {
    /// Takes one step from the base of the last snapshot towards that of the next, which has `state` at
    /// `position`. Gives the next chunk of a new copy, or nothing once `base` is complete.
    pub fn advance(
        base: &mut Option<Self>,
        state: &mut Frozen,
        position: Position,
    ) -> io::Result<Option<Chunk>> {
        let work = mem::take(&mut state.work);
        base.iter_mut().for_each(|it| it.work = it.work.saturating_add(work));
        base.take_if(|it| it.work > it.bytes);
        let base = base.get_or_insert(Self { position, ..Self::default() });
        if base.position != position {
            return Ok(None);
        }
        let mut bytes = Vec::with_capacity(Chunk::MAX_BYTES);
        state.snapshot.by_ref().take(Chunk::MAX_BYTES as u64).read_to_end(&mut bytes)?;
        if bytes.is_empty() && base.chunks > 0 {
            return Ok(None);
        }
        if base.last_index() <= LOWEST_INDEX {
            return Err(io::Error::other("it is over the limit of 60 GiB"));
        }
        bytes.shrink_to_fit();
        (base.chunks, base.bytes) =
            (base.chunks + 1, base.bytes.saturating_add(bytes.len() as u64));
        let (height, index) = (position.height, base.last_index() as u16);
        let chunk = Chunk { height, index, next: base.digest, bytes: bytes.into() };
        base.digest = Some(chunk.digest());
        Ok(Some(chunk))
    }

    /// The index of its last chunk, which is the lowest.
    pub(crate) fn last_index(&self) -> u64 {
        INDICES - u64::from(self.chunks)
    }

    /// Where its chunks are stored, in the application's order.
    pub fn keys(&self) -> impl Iterator<Item = Key> + use<> {
        let run = Run::Snapshot(self.position.height);
        (self.last_index()..INDICES).rev().map(move |index| run.key(index))
    }
}
