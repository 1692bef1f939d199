//! What a run found, and what it cost.

use std::collections::BTreeMap;
use std::fmt;

use serde::Serialize;

use crate::Micros;

/// A property that every run must have.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Check {
    /// Honest replicas commit one chain of blocks, and output prefixes of one log.
    Agreement,
    /// No transaction is in the log twice, or after its expiry.
    ExactlyOnce,
    /// Honest receipts match the log, and so each other.
    Receipts,
    /// An honest replica signs one thing for each round, position, view and segment.
    OneSignature,
    /// An honest replica never halts, panics or sends an invalid message.
    Health,
    /// The log respects the true receive orders.
    Fairness,
    /// A healed cluster commits, and answers for all that it accepted.
    Progress,
    /// An idle cluster stops signing and writing.
    Quiet,
    /// On a timely network, a well-behaved client's latency is within the bound.
    Timely,
}

/// A failed check.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Violation {
    /// Which.
    pub check: Check,
    /// What was seen.
    pub detail: String,
}

impl fmt::Display for Violation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}: {}", self.check, self.detail)
    }
}

/// Fails the enclosing function with a [`Violation`] unless the condition holds.
macro_rules! ensure {
    ($holds:expr, $check:ident, $($detail:tt)+) => {
        if !$holds {
            return Err($crate::Check::$check.failed(format!($($detail)+)));
        }
    };
}
pub(crate) use ensure;

pub(crate) type Checked<T = ()> = Result<T, Violation>;

impl Check {
    pub(crate) fn failed(self, detail: String) -> Violation {
        Violation { check: self, detail }
    }
}

macro_rules! counts {
    ($($(#[$doc:meta])* $name:ident,)*) => {
        /// Totals over all replicas.
        #[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
        #[non_exhaustive]
        pub struct Counts {
            $($(#[$doc])* pub $name: u64,)*
        }

        impl Counts {
            fn add(&mut self, other: &Self) {
                $(self.$name += other.$name;)*
            }
        }
    };
}

counts! {
    /// Virtual time, in milliseconds.
    virtual_ms,
    /// Events that the simulator handled.
    events,
    /// Distinct transactions that clients sent.
    submitted,
    /// Entries in the log.
    ordered,
    /// Transactions reported expired.
    expired,
    /// Blocks committed.
    blocks,
    /// Messages between replicas, one for each recipient.
    messages,
    /// Their encoded size.
    bytes,
    /// Signatures made.
    signatures,
    /// Signatures checked. A node skips those that it has checked before; this counts them all.
    verifications,
    /// Changes to stores.
    writes,
    /// Views that a replica gave up on.
    timeouts,
    /// Replicas killed.
    crashes,
    /// Steps whose writes a crash dropped.
    lost_writes,
    /// Restarts that a replica asked for, after fetching a snapshot, rejoining or a handover.
    reloads,
    /// Changes of committee.
    handovers,
    /// Removed members that stopped by themselves.
    retirements,
    /// Transactions that a member took into the next epoch, and whose order there was checked.
    carried,
    /// Transactions that were held to the bound on latency.
    timely,
    /// Pairs that the true receive orders required to be in order.
    fair_pairs,
    /// Those of them that were inverted on a cycle.
    excused_pairs,
}

/// Virtual time from sending a transaction to its f + 1th matching receipt.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Latency {
    /// The median, in microseconds.
    pub p50_us: u64,
    /// The 99th percentile, in microseconds.
    pub p99_us: u64,
}

impl Latency {
    pub(crate) fn of(mut samples: Vec<Micros>) -> Option<Self> {
        samples.sort_unstable();
        let at = |percent| samples.get(samples.len() * percent / 100).copied();
        Some(Self { p50_us: at(50)?, p99_us: at(99)? })
    }
}

/// One seed's result.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Run {
    /// The seed.
    pub seed: u64,
    /// n.
    pub nodes: usize,
    /// f.
    pub faults: usize,
    /// The engine.
    pub engine: String,
    /// The kinds of fault that the seed chose.
    pub injected: Vec<String>,
    /// A hash of every event's time and place and of every message, in hexadecimal.
    pub trace: String,
    /// What it cost.
    pub counts: Counts,
    /// How long confirmation took, if anything was confirmed.
    pub latency: Option<Latency>,
    /// The most delays that a transaction took in the timely phase.
    pub slowest_delays: u64,
    /// The first check that failed, which ends the run.
    pub violation: Option<Violation>,
}

/// The results of many seeds.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Summary {
    /// How many ran.
    pub seeds: u64,
    /// How many failed.
    pub failed: u64,
    /// The first [`MAX_FAILURES`](Self::MAX_FAILURES) of those.
    pub failures: Vec<Run>,
    /// How many seeds had each kind of fault.
    pub injected: BTreeMap<String, u64>,
    /// For each f, the most delays that a transaction took in a timely phase.
    pub slowest_delays: BTreeMap<usize, u64>,
    /// What they cost together.
    pub counts: Counts,
}

impl Summary {
    /// The most failing runs that are kept.
    pub const MAX_FAILURES: usize = 100;

    pub(crate) fn of(run: Run) -> Self {
        Self {
            seeds: 1,
            failed: run.violation.is_some().into(),
            injected: run.injected.iter().map(|name| (name.clone(), 1)).collect(),
            slowest_delays: [(run.faults, run.slowest_delays)].into(),
            counts: run.counts.clone(),
            failures: run.violation.is_some().then_some(run).into_iter().collect(),
        }
    }

    pub(crate) fn merge(mut self, later: Self) -> Self {
        self.seeds += later.seeds;
        self.failed += later.failed;
        self.counts.add(&later.counts);
        self.failures.extend(later.failures);
        self.failures.truncate(Self::MAX_FAILURES);
        for (faults, delays) in later.slowest_delays {
            let slowest = self.slowest_delays.entry(faults).or_default();
            *slowest = delays.max(*slowest);
        }
        for (name, seeds) in later.injected {
            *self.injected.entry(name).or_default() += seeds;
        }
        self
    }
}
