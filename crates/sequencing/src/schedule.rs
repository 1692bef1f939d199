//! When checkpoints and snapshots are due. It goes by block time, so all replicas agree.

use flashorder_types::{Limits, Timestamp};
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Schedule {
    checkpoint: Timestamp,
    /// The length of the log at that checkpoint.
    entries: u64,
    snapshot: Timestamp,
}

impl Schedule {
    /// When a checkpoint is due, if the log has grown since the last.
    pub(crate) fn deadline(&self, entries: u64, limits: &Limits) -> Option<Timestamp> {
        (entries > self.entries).then(|| self.checkpoint + limits.checkpoint_interval)
    }

    /// Whether a checkpoint, and whether a snapshot, follows the block at `time`. Snapshots are
    /// taken even if the log has not grown, or empty blocks could fill the disk. One also follows the
    /// last block of an epoch.
    pub(crate) fn advance(
        &mut self,
        time: Timestamp,
        entries: u64,
        is_last: bool,
        limits: &Limits,
    ) -> (bool, bool) {
        let snapshot = is_last || self.snapshot + limits.snapshot_interval <= time;
        let checkpoint = snapshot || self.deadline(entries, limits).is_some_and(|due| due <= time);
        if checkpoint {
            (self.checkpoint, self.entries) = (time, entries);
        }
        if snapshot {
            self.snapshot = time;
        }
        (checkpoint, snapshot)
    }
}
