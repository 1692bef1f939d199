//! When, and from whom, to fetch one author's certified parts that we lack.
//!
//! The author is the one at fault, so nothing that it does restarts the timer: neither a new header,
//! nor handing over one part at a time. Each period answers for all that was certified before it.

use std::time::Duration;

use flashorder_types::{Backoff, Timestamp};

/// The period doubles this many times while nothing arrives.
const DOUBLINGS: u32 = 3;

#[derive(Debug)]
pub(super) struct Fetcher {
    timer: Backoff,
    /// For each kind of part, the end of what was certified when the period began.
    awaited: [u64; 2],
    patience: Duration,
    /// The first missing index of each kind, now and when we last asked.
    gaps: [Option<u64>; 2],
    asked: Option<[Option<u64>; 2]>,
    /// Which signer to ask. It moves on only when one has not sent all that we wait for.
    turn: usize,
}

impl Fetcher {
    pub(super) fn new(turn: usize) -> Self {
        Self {
            timer: Backoff::new(Duration::ZERO, 0),
            awaited: [0; 2],
            patience: Duration::ZERO,
            gaps: [None; 2],
            asked: None,
            turn,
        }
    }

    /// Begins a new period once all that the last one waited for has come. `gaps` has the first
    /// missing index of each kind, and `certified` the index after the last that is certified.
    pub(super) fn watch(
        &mut self,
        gaps: [Option<u64>; 2],
        certified: [u64; 2],
        patience: Duration,
        now: Timestamp,
    ) {
        (self.gaps, self.patience) = (gaps, patience);
        let mut waits = gaps.iter().zip(self.awaited);
        if self.timer.due().is_some() && waits.any(|(gap, end)| gap.is_some_and(|gap| gap < end)) {
            return;
        }
        (self.timer, self.awaited) = (Backoff::new(patience, DOUBLINGS), certified);
        self.asked = None;
        self.timer.run_while(gaps != [None; 2], now);
    }

    /// Forgets the period under way.
    pub(super) fn stop(&mut self) {
        self.timer.stop();
    }

    pub(super) fn deadline(&self) -> Option<Timestamp> {
        self.timer.due()
    }

    /// Whose turn it is to be asked, if a request is due.
    pub(super) fn fire(&mut self, now: Timestamp) -> Option<usize> {
        if !self.timer.fire(now) {
            return None;
        }
        if let Some(asked) = self.asked.replace(self.gaps) {
            self.turn += 1;
            // An answer has a limit on its size, so one that fell short is no reason to wait longer.
            if asked != self.gaps {
                self.timer = Backoff::new(self.patience, DOUBLINGS);
                self.timer.restart(now);
            }
        }
        Some(self.turn)
    }
}
