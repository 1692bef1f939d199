//! Completing the checkpoints that execution reaches, in order, and signing them.
//!
//! One that needs a new [base](crate::base) waits while the application's state is copied, a chunk for
//! each sync of the disk. Later checkpoints wait behind it. Blocks do not.

use flashorder_types::Height;
use flashorder_types::Timestamp;
use flashorder_types::machine::Effects;
use flashorder_types::messages::{Checkpoint, Message};
use flashorder_types::state::{Frozen, Position};

use crate::retention::Mark;
use crate::uncertified::Uncertified;
use crate::{Base, Checkpointer, Output, Snapshot, Synced};

/// With this many checkpoints waiting, no more blocks are delivered until none is.
const MAX_UNSIGNED: usize = 256;

/// A checkpoint that is yet to be signed.
#[derive(Debug)]
pub(crate) struct Unsigned {
    pub(crate) checkpoint: Checkpoint,
    pub(crate) snapshot: Option<Snapshot>,
    pub(crate) frozen: Option<Frozen>,
    /// The first chunk of the inbox that is needed after its block.
    pub(crate) inbox: u64,
    /// Roughly what has been stored since the checkpoint before.
    pub(crate) bytes: u64,
}

impl Checkpointer {
    /// The height up to which every checkpoint of ours is signed.
    pub(crate) fn signed(&self) -> Height {
        self.unsigned.front().map_or(self.executed, |it| Height(it.checkpoint.height.0 - 1))
    }

    pub(crate) fn sign_checkpoints(&mut self, now: Timestamp, effects: &mut Effects<Output>) {
        while !self.awaits_sync
            && let Some(mut next) = self.unsigned.pop_front()
        {
            let Checkpoint { height, entries, .. } = next.checkpoint;
            let position = Position { height, entries };
            let copy = |state| Base::advance(&mut self.base, state, position);
            match next.frozen.as_mut().map_or(Ok(None), copy) {
                Ok(None) => self.sign(next, position, now, effects),
                Ok(Some(chunk)) => {
                    self.bytes += chunk.bytes.len() as u64;
                    effects.put(chunk.key(), &Message::Chunk(chunk.into()));
                    effects.emit_durable(Output::Synced(Synced::Chunk));
                    self.awaits_sync = true;
                    self.unsigned.push_front(next);
                }
                Err(why) => {
                    return effects.halt(format!("the application's state cannot be saved: {why}"));
                }
            }
        }
        let waiting = self.unsigned.len();
        let is_behind = waiting >= MAX_UNSIGNED || self.is_behind && waiting > 0;
        if std::mem::replace(&mut self.is_behind, is_behind) != is_behind {
            effects.emit(Output::Behind(is_behind));
        }
    }

    fn sign(
        &mut self,
        Unsigned { mut checkpoint, snapshot, frozen, inbox, bytes }: Unsigned,
        position: Position,
        now: Timestamp,
        effects: &mut Effects<Output>,
    ) {
        self.bytes += bytes + frozen.as_ref().map_or(0, |it| it.output_bytes);
        if let Some(snapshot) = snapshot {
            let snapshot = Snapshot { base: self.base, ..snapshot };
            let (digest, size) = snapshot.store(effects);
            checkpoint.snapshot = Some(digest);
            let mark = Mark::new(&snapshot, inbox, std::mem::take(&mut self.bytes) + size);
            self.await_certificate(Uncertified { mark, position, frozen }, effects);
        }
        effects.emit(Output::Computed(position.height, checkpoint.digest()));
        self.checkpoints.computed(checkpoint, self.is_admitted, now, effects);
    }
}
