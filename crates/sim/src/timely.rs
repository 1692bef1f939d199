//! The timely phase: the network is prompt, the liars and hostile clients are still at work, and
//! every transaction of a well-behaved client must be confirmed within a bound.
//!
//! The bound is counted in *delays*. A delay is the longest that a message takes, from the step that
//! signs it through the disk and the link to the step that handles it. It is no less than
//! `header_interval` or `relay_delay`. No other timer is allowed for, not even one view timeout.

use std::collections::BTreeSet;
use std::time::Duration;

use flashorder_types::{GRACE, Timestamp, TxId};
use rand::Rng;

use crate::network::Weather;
use crate::report::{Checked, ensure};
use crate::world::{EPOCH, World};
use crate::{MS, Micros};

/// The delays allowed to any committee, and those for each replica that it may have faulty.
const BOUND: (u64, u64) = (40, 40);

/// The longest that a step, and a sync, take in this phase.
const STEP: Micros = 5;
const SYNC: Micros = 200;
/// What a delay allows for the steps and syncs on both sides of the link.
const PROCESSING: Micros = 2 * SYNC + 200;

/// After this many `fetch_delay`s, whatever was lost before the network healed has been sent again.
const REPAIR: u64 = 48;
/// The transactions after which each replica has measured the round trip afresh.
const WARM_UP: usize = 4;

fn micros(span: Duration) -> Micros {
    span.as_micros() as Micros
}

impl World {
    pub(crate) fn require_timely(&mut self) -> Checked {
        let tuning = self.plan.tuning.clone();
        let pace = micros(tuning.header_interval.max(tuning.relay_delay));
        // A network is timely only if the timers are generous for it.
        let link = self.random.random_range(MS / 5..=pace.min(micros(tuning.view_timeout) / 40));
        let delay = pace.max(link * 11 / 10 + PROCESSING);
        self.network.weather = Weather::steady(link);
        for host in &mut self.hosts {
            (host.machine.service, host.machine.sync) = ([STEP; _], SYNC);
        }
        self.run_until(self.now + REPAIR * micros(tuning.fetch_delay))?;
        (0..WARM_UP).try_for_each(|_| self.require_progress())?;

        let (longest_gap, mut probes) = (self.plan.timely_gap.max(delay), Vec::new());
        for _ in 0..self.plan.timely_bursts {
            self.burst();
            tracing::trace!(at_us = self.now, delay, "a burst, and soon a timely transaction");
            let lead = self.random.random_range(0..longest_gap.min(4 * delay));
            self.run_until(self.now + lead)?;
            probes.push((self.probe(), self.now, self.clock(0)));
            let gap = self.random.random_range(longest_gap / 2..longest_gap);
            self.run_until(self.now + gap)?;
        }
        let bound = BOUND.0 + BOUND.1 * self.committee.faults() as u64;
        self.run_until(self.now + bound * delay)?;

        let honest = self.honest();
        for (probe, sent, clock) in probes {
            let clients = &self.checks.clients;
            let may_wait = self.memory_may_be_full(clock, sent + bound * delay);
            let start = if may_wait { clients.accepted_at(probe, &honest) } else { Some(sent) };
            // One that has waited at the door may have too little of its life left.
            let has_time = |start: &Micros| {
                !may_wait || clients.expiry(probe).0 > EPOCH + start + bound * delay
            };
            let Some(start) = start.filter(has_time) else { continue };
            let end = clients.confirmed_at(probe, &honest).unwrap_or(self.now + 1);
            let delays = end.saturating_sub(start).div_ceil(delay);
            self.counts.timely += 1;
            self.slowest = self.slowest.max(delays);
            ensure!(
                delays <= bound,
                Timely,
                "transaction {probe} waited {delays} delays of {delay} µs, and the bound is {bound}"
            );
        }
        Ok(())
    }

    /// Whether the ids that were remembered at `clock`, or sent by `until`, leave only the reserve of
    /// the memory or of one replica's quota of bodies. A client may then have to wait until some
    /// expire, and its time counts from when it is let in.
    fn memory_may_be_full(&self, clock: Timestamp, until: Micros) -> bool {
        let forgotten = clock.before(GRACE + 2 * self.committee.limits().max_clock_skew);
        let (sent, batched) = (self.checks.clients.times(), self.checks.evidence.batched());
        // Liars batch transactions that no client has sent.
        let is_live =
            |id: &TxId| id.expiry() > forgotten && sent.get(id).is_none_or(|at| *at <= until);
        let known = sent.keys().chain(batched.iter().map(|(_, id)| id));
        let live: BTreeSet<_> = known.filter(|id| is_live(id)).collect();
        let used = |author| batched.iter().filter(|(by, id)| *by == author && is_live(id)).count();
        let memory = self.plan.tuning.max_remembered;
        let quota = 2 * memory / self.committee.size();
        live.len() >= memory * 7 / 8
            || self.committee.replicas().any(|it| used(it) >= quota * 7 / 8)
    }
}
