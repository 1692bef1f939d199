//! This replica's own snapshots, between being stored and being certified.

use flashorder_types::Timestamp;
use flashorder_types::machine::Effects;
use flashorder_types::storage::Write;

use crate::retention::Mark;
use crate::{Keeper, Output, Snapshot};

/// The most snapshots kept while they wait to be certified. The oldest go.
const MAX_UNCERTIFIED: usize = 4;

impl Keeper {
    pub(crate) fn await_certificate(&mut self, mark: Mark, effects: &mut Effects<Output>) {
        self.uncertified.insert(mark.height, mark);
        if self.uncertified.len() > MAX_UNCERTIFIED {
            self.abandon_oldest(effects);
        }
    }

    /// Deletes a snapshot that was not certified. The next one answers for its share of history.
    fn abandon_oldest(&mut self, effects: &mut Effects<Output>) {
        if let Some((height, oldest)) = self.uncertified.pop_first() {
            effects.writes.push(Write::DeleteRange(Snapshot::keys(height)));
            self.uncertified.values_mut().take(1).for_each(|next| next.bytes += oldest.bytes);
        }
    }

    pub(crate) fn settle_checkpoints(&mut self, now: Timestamp, effects: &mut Effects<Output>) {
        while let Some(checkpoint) = self.checkpoints.confirm_next(self.executed, now, effects) {
            effects.emit(Output::Certified(checkpoint));
            let height = checkpoint.height;
            if self.uncertified.contains_key(&height) {
                while self.uncertified.first_key_value().is_some_and(|(first, _)| *first < height) {
                    self.abandon_oldest(effects);
                }
            }
            if let Some(mark) = self.uncertified.remove(&height) {
                self.retention.add(mark, now, effects);
            }
        }
    }
}
