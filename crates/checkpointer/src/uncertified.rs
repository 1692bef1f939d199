//! This replica's own snapshots, between being stored and being certified.

use flashorder_types::Timestamp;
use flashorder_types::machine::Effects;
use flashorder_types::state::{Frozen, Position};
use flashorder_types::storage::Write;

use crate::retention::Mark;
use crate::{Checkpointer, Output, Synced, base};

/// The most snapshots kept while they wait to be certified. The oldest go.
const MAX_UNCERTIFIED: usize = 4;

#[derive(Debug)]
pub(crate) struct Uncertified {
    pub(crate) mark: Mark,
    pub(crate) position: Position,
    /// The state that the application is to keep once the snapshot is certified.
    pub(crate) frozen: Option<Frozen>,
}

impl Checkpointer {
    pub(crate) fn await_certificate(&mut self, own: Uncertified, effects: &mut Effects<Output>) {
        self.uncertified.insert(own.position.height, own);
        if self.uncertified.len() > MAX_UNCERTIFIED {
            self.abandon_oldest(effects);
        }
    }

    /// Deletes a snapshot that was not certified, and its base unless another rests on that. The next one
    /// answers for its share of history.
    fn abandon_oldest(&mut self, effects: &mut Effects<Output>) {
        if let Some((height, Uncertified { mark, .. })) = self.uncertified.pop_first() {
            let next = self.uncertified.values().next().and_then(|next| next.mark.base);
            let is_needed = |base| [next, self.retention.newest_base()].contains(&Some(base));
            let unneeded = Some(mark.base.unwrap_or(height)).filter(|base| !is_needed(*base));
            let keys =
                unneeded.map(base::copy_keys).into_iter().chain([base::snapshot_keys(height)]);
            effects.writes.extend(keys.map(Write::DeleteRange));
            self.uncertified.values_mut().take(1).for_each(|next| next.mark.bytes += mark.bytes);
        }
    }

    pub(crate) fn settle_checkpoints(&mut self, now: Timestamp, effects: &mut Effects<Output>) {
        while let Some(checkpoint) = self.checkpoints.confirm_next(self.signed(), now, effects) {
            effects.emit(Output::Certified(checkpoint));
            let height = checkpoint.height;
            self.agreed_entries = self.agreed_entries.max(checkpoint.entries);
            if self.uncertified.contains_key(&height) {
                while self.uncertified.first_key_value().is_some_and(|(first, _)| *first < height) {
                    self.abandon_oldest(effects);
                }
            }
            if let Some(Uncertified { mark, position, frozen }) = self.uncertified.remove(&height) {
                self.retention.add(mark, &self.seat, now, effects);
                // Not yet: a restart cannot use a state that is ahead of the store's newest snapshot.
                let keep = frozen.map(|it| Output::Synced(Synced::Snapshot(position, it)));
                keep.into_iter().for_each(|keep| effects.emit_durable(keep));
                if checkpoint.successor.is_some() {
                    effects.emit_durable(Output::Synced(Synced::Handover));
                }
            }
        }
    }

    pub(crate) fn on_synced(&mut self, synced: Synced, effects: &mut Effects<Output>) {
        match synced {
            Synced::Chunk => self.awaits_sync = false,
            Synced::Handover => self.leave(effects),
            Synced::Snapshot(position, state) => {
                if let Err(why) = state.snapshot.keep(position) {
                    effects.halt(format!("the application cannot keep its state: {why}"));
                }
            }
        }
    }
}
