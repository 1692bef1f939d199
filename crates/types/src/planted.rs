//! Defects that the simulator's tests put back, one at a time, to show that its checks find them.
//!
//! A defect is planted for one thread. A build without debug assertions has none of this code.

/// A way to split, stall or slow a committee that the protocol rules out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Defect {
    /// Certified parts are fetched after `fetch_delay`, and each new header restarts that timer.
    ResettableFetch,
    /// A body is let go at its expiry, although its id lives to the end of that second.
    TwoClocks,
    /// An honest log can exceed `max_unready`, and then loses entries.
    DroppedEntries,
    /// Repeated submissions are not charged to their sender.
    FreeRepeats,
    /// Missing certificates are asked for only after `fetch_delay`.
    SlowCertificates,
    /// Every body in a batch is charged to the quota until the last of them expires.
    LatestExpiry,
    /// A replica votes for a block without holding its tips.
    BlindVote,
    /// An author whose tip no block names never asks for votes on it.
    NoFallback,
    /// A stored part goes on referring to a chunk of the inbox that may be pruned before it is.
    DanglingPart,
    /// A member takes its pending transactions into the next epoch in the order of their ids.
    SortedCarry,
    /// The ids that were ordered in one epoch are not remembered in the next.
    ForgetfulEpoch,
}

#[cfg(debug_assertions)]
thread_local! {
    static PLANTED: std::cell::Cell<Option<Defect>> = const { std::cell::Cell::new(None) };
}

/// Plants `defect` in every replica that this thread runs, in place of any other.
#[cfg(debug_assertions)]
pub fn plant(defect: Option<Defect>) {
    PLANTED.set(defect);
}

impl Defect {
    /// Whether this defect is planted.
    #[inline]
    pub fn is_planted(self) -> bool {
        #[cfg(debug_assertions)]
        return PLANTED.get() == Some(self);
        #[cfg(not(debug_assertions))]
        false
    }
}
