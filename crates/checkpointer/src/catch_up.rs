//! When to give up on executing the missed blocks, and fetch a snapshot instead.

use flashorder_types::Timestamp;
use flashorder_types::machine::Effects;
use flashorder_types::messages::Message;
use flashorder_types::storage::Table;

use crate::download::Download;
use crate::{Checkpointer, Output};

/// In units of `catch_up_delay`: how far behind a snapshot execution may crawl, and for how long.
pub const CRAWL_LIMIT: u32 = 10;

impl Checkpointer {
    /// Whether execution, which has just reached a block from `time`, has long been far behind
    /// without running a quarter faster than the clock. That does not count as progress: a liar
    /// that alone still holds the next blocks could otherwise keep us behind by rationing them.
    pub(crate) fn crawls(&mut self, time: Timestamp, now: Timestamp) -> bool {
        let limit = CRAWL_LIMIT * self.tuning.catch_up_delay;
        let ahead = self.checkpoints.snapshot_ahead_of(self.executed);
        if self.tuning.keep_history
            || ahead.is_none_or(|snapshot| snapshot.checkpoint.time.since(time) <= limit)
        {
            self.last_gain = None;
            return false;
        }
        let (then, reached) = *self.last_gain.get_or_insert((now, time));
        let spent = now.since(then);
        if time.since(reached) > spent + spent / 4 {
            self.last_gain = Some((now, time));
            return false;
        }
        spent > limit
    }

    pub(crate) fn catch_up(&mut self, now: Timestamp, effects: &mut Effects<Output>) {
        let target = self.checkpoints.snapshot_ahead_of(self.executed);
        self.stalled.run_while(target.is_some(), now);
        let Some(target) = target else { return };
        // Peers may have deleted the snapshot under way; one that is still arriving is left to.
        let stuck = |download: &Download| download.is_stuck() && !download.is_of(target);
        if self.stalled.fire(now) && self.download.as_ref().is_none_or(stuck) {
            tracing::info!(from = %self.executed, to = %target.checkpoint.height, "fetching a snapshot");
            self.download = Some(Download::new(
                target.clone(),
                (self.base, self.agreed_entries),
                &self.seat,
                &self.tuning,
                now,
            ));
        }
        let Some(download) = &mut self.download else { return };
        if let Some((certified, mark)) = download.advance(now, effects) {
            let key = Table::Checkpoints.at(mark.height.0);
            effects.put(key, &Message::Checkpoint(certified.share()));
            self.retention.replace(mark, &self.seat, now, effects);
            self.reload(effects);
        }
    }
}
