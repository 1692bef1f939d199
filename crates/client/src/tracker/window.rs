//! How many transactions a client keeps unsettled.
//!
//! Replicas that are busy each take a different part of a stream, and ordering logs that differ
//! costs far more than ordering logs that agree. So a client that is told "busy" sends less, and
//! turns the excess away itself, before any replica has seen it.

use std::time::Duration;

use flashorder_types::Timestamp;

/// Below what a replica with the default limits allows one client.
const FIRST: usize = 65_536;
const SMALLEST: usize = 256;
/// A commit that took longer than this also shows that too much is queued.
const SLOW: Duration = Duration::from_secs(3);
/// It grows by one for this many commits, while it is what limits the client.
const COMMITS_PER_STEP: usize = 64;

pub(super) struct Window {
    /// In units of 1 / `COMMITS_PER_STEP`.
    size: usize,
    shrunk: Timestamp,
}

impl Window {
    pub(super) fn new() -> Self {
        Self { size: FIRST * COMMITS_PER_STEP, shrunk: Timestamp(0) }
    }

    pub(super) fn size(&self) -> usize {
        self.size / COMMITS_PER_STEP
    }

    /// A transaction sent at `since` has committed, with `unsettled` outstanding.
    pub(super) fn committed(&mut self, since: Timestamp, now: Timestamp, unsettled: usize) {
        if now.since(since) > SLOW && unsettled > self.size() / 2 {
            self.shrink(since, now, unsettled);
        } else if unsettled > self.size() / 2 {
            self.size += 1;
        }
    }

    /// A transaction sent at `since` met a full cluster. What was sent before the last shrinking
    /// says nothing about the present size.
    pub(super) fn shrink(&mut self, since: Timestamp, now: Timestamp, unsettled: usize) {
        if since >= self.shrunk {
            self.size = (unsettled.min(self.size()) * 2 / 3).max(SMALLEST) * COMMITS_PER_STEP;
            self.shrunk = now;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_shrinks_once_for_each_episode_and_grows_only_while_it_is_the_limit() {
        let mut window = Window::new();
        window.shrink(Timestamp(1), Timestamp(5), 3_000);
        window.shrink(Timestamp(2), Timestamp(6), 3_000);
        assert_eq!(window.size(), 2_000);
        for unsettled in [10, 1_900] {
            (0..640).for_each(|_| window.committed(Timestamp(7), Timestamp(8), unsettled));
        }
        assert_eq!(window.size(), 2_010);
        window.committed(Timestamp(7), Timestamp(8) + SLOW, 1_500);
        assert_eq!(window.size(), 1_000);
    }
}
