//! The course of a run: faults, then progress, then the timely phase, then quiet, then the final audit.

use std::panic::{self, AssertUnwindSafe};

use flashorder_mempool::primary::ORPHAN_PATIENCE;
use flashorder_replica::{read_log, wiring};
use flashorder_types::client::Reply;
use flashorder_types::messages::{self, Part, PartKind, Stored};
use flashorder_types::storage::{Disk, EpochView, Fences, Table};
use flashorder_types::{ClientId, ReplicaId};
use rand::seq::SliceRandom;

use crate::checks::{Checks, fairness};
use crate::host::Host;
use crate::plan::Role;
use crate::report::{Checked, ensure};
use crate::world::{EPOCH, Event, World};
use crate::{Check, MS, Micros, Run, SECOND};

/// How long a healed cluster has to commit, and then to fall quiet. A view's timeout may have
/// doubled six times, and several views may have to fail.
pub(crate) const PATIENCE: Micros = 120 * SECOND;
/// How long nothing must be signed or written.
const SILENCE: Micros = 2 * SECOND;
/// The transactions, one after another, that carry a cluster past a rejoined replica's fences.
const WARM_UP: usize = 4;

impl World {
    pub(crate) fn run(mut self) -> Run {
        let result =
            panic::catch_unwind(AssertUnwindSafe(|| self.play())).unwrap_or_else(|panic| {
                let text = panic.downcast_ref::<String>().map(String::as_str);
                let text = text.or(panic.downcast_ref::<&str>().copied()).unwrap_or("no message");
                Err(Check::Health.failed(format!("a panic: {text}")))
            });
        let Self { plan, checks, mut counts, scheme, .. } = self;
        counts.virtual_ms = self.now / MS;
        (counts.signatures, counts.verifications) = (scheme.signed(), scheme.verified());
        (counts.submitted, counts.expired) = (checks.clients.sent(), checks.clients.expired());
        (counts.ordered, counts.blocks) = (checks.log.len(), checks.evidence.blocks());
        (counts.handovers, counts.carried) =
            (checks.lineage.newest().epoch().into(), checks.carried);
        Run {
            seed: plan.seed,
            nodes: plan.rules.params.nodes,
            faults: plan.rules.params.faults,
            engine: plan.rules.engine.name,
            injected: plan.injected.into_iter().collect(),
            trace: format!("{:016x}", self.trace),
            latency: checks.clients.latency(),
            slowest_delays: self.slowest,
            violation: result.err(),
            counts,
        }
    }

    fn play(&mut self) -> Checked {
        for (at, fault) in std::mem::take(&mut self.plan.faults) {
            if at < self.plan.heal_at {
                self.schedule(at, Event::Fault(fault));
            }
        }
        self.schedule_traffic();
        self.schedule(0, Event::Approve);
        self.schedule(self.plan.upgrade_at, Event::Upgrade);
        (0..self.hosts.len()).try_for_each(|host| self.start(host))?;
        self.run_until(self.plan.heal_at)?;
        self.heal()?;
        self.require_succession()?;
        self.require_progress()?;
        if self.plan.timely_bursts > 0 {
            self.require_timely()?;
        }
        self.stop_liars();
        self.require_full_strength()?;
        self.require_quiet()?;
        self.audit()
    }

    /// The honest members of the last committee.
    pub(crate) fn honest(&self) -> Vec<usize> {
        let counts = |host: &Host| host.is_honest() && host.is_in(&self.committee);
        (0..self.hosts.len()).filter(|&host| counts(&self.hosts[host])).collect()
    }

    /// Those and the learners: all that must end with the whole log.
    fn readers(&self) -> Vec<usize> {
        let learners =
            (0..self.hosts.len()).filter(|&host| self.hosts[host].identity.key.is_none());
        self.honest().into_iter().chain(learners).collect()
    }

    /// A new transaction must be confirmed by every honest replica that is up.
    pub(crate) fn require_progress(&mut self) -> Checked {
        let (mut honest, deadline) = (self.honest(), self.now + PATIENCE);
        honest.retain(|&host| self.hosts[host].is_up());
        let mut probes = Vec::new();
        for tick in 0.. {
            if tick % 10 == 0 {
                probes.push(self.probe());
            }
            self.run_until(self.now + 50 * MS)?;
            let confirmed = |host, probe: &u64| self.checks.clients.confirmed_by(*probe, host);
            let waits = |host: &&usize| !probes.iter().any(|probe| confirmed(**host, probe));
            let late: Vec<_> = honest.iter().filter(waits).collect();
            if late.is_empty() {
                break;
            }
            ensure!(
                self.now < deadline,
                Progress,
                "replicas {late:?} confirmed nothing new in the {} s after healing",
                PATIENCE / SECOND
            );
        }
        Ok(())
    }

    /// Liars can always make work, so the cluster need not rest while they run.
    fn stop_liars(&mut self) {
        for host in 0..self.hosts.len() {
            if !self.hosts[host].is_honest() {
                self.stop(host);
            }
        }
    }

    /// When a rejoin must be over. It may include the wait for a header that went with the store.
    fn rejoin_deadline(&self) -> Micros {
        self.now + PATIENCE + (ORPHAN_PATIENCE * self.plan.tuning.fetch_delay).as_micros() as Micros
    }

    /// A replica that lost its disk or was long away must come to count again. So after some traffic
    /// f others are stopped, and no quorum can do without it.
    fn require_full_strength(&mut self) -> Checked {
        let honest = self.honest();
        self.plan.returning.retain(|host| honest.contains(host));
        if self.plan.returning.is_empty() {
            return Ok(());
        }
        (0..WARM_UP).try_for_each(|_| self.require_progress())?;
        let deadline = self.rejoin_deadline();
        while let Some((host, author)) = self.still_fenced() {
            ensure!(
                self.now < deadline,
                Progress,
                "replica {host} can never vote for replica {author}"
            );
            self.require_progress()?;
        }
        let mut others = self.honest();
        let spare = others.len() - self.committee.quorum();
        others.retain(|host| !self.plan.returning.contains(host));
        others.shuffle(&mut self.random);
        others.truncate(spare);
        others.iter().for_each(|&host| self.stop(host));
        self.require_progress()?;
        others.iter().try_for_each(|&host| self.start(host))?;
        self.require_progress()
    }

    /// A replica that lost its disk, and an author whose next header it may have voted on before.
    fn still_fenced(&self) -> Option<(usize, ReplicaId)> {
        self.plan.returning.iter().find_map(|&host| {
            let disk = EpochView::new(&self.hosts[host].storage.disk, self.committee.epoch());
            let fences = Fences::load(&disk).ok()?;
            let is_behind = |author: &ReplicaId| {
                let last = fences.votes.get(author.index()).and_then(|fence| fence.checked_sub(1));
                last.is_some_and(|last| {
                    disk.scan(Table::Certificates.of(*author, last).onwards()).next().is_none()
                })
            };
            let mut authors = self
                .honest()
                .into_iter()
                .filter_map(|author| self.hosts[author].id_in(&self.committee));
            Some((host, authors.find(is_behind)?))
        })
    }

    /// The cluster must come to rest. It has until everything has expired, because a block may be
    /// needed to say so.
    fn require_quiet(&mut self) -> Checked {
        let last_expiry = self.checks.clients.last_expiry().0.saturating_sub(EPOCH);
        self.run_until(self.now.max(last_expiry))?;
        let deadline = self.rejoin_deadline();
        loop {
            let before = (self.scheme.signed(), self.counts.writes);
            self.run_until(self.now + SILENCE)?;
            let quiet = before == (self.scheme.signed(), self.counts.writes);
            self.ask_statuses()?;
            let settled = self.checks.clients.all_answered().and_then(|()| self.all_level());
            if quiet && settled.is_ok() {
                return Ok(());
            }
            if self.now >= deadline {
                settled?;
                ensure!(quiet, Quiet, "the idle cluster still signs or writes");
            }
        }
    }

    fn ask_statuses(&mut self) -> Checked {
        self.checks.statuses.fill(None);
        for host in self.readers() {
            self.deliver(host, wiring::ask_status(ClientId(0)))?;
        }
        self.run_until(self.now + 5 * MS)
    }

    /// Every honest replica must have executed the whole log, so nothing confirmed is lost.
    fn all_level(&self) -> Checked {
        let length = self.checks.log.len();
        for host in self.readers() {
            let entries = self.checks.statuses[host].as_ref().map(|executed| executed.entries);
            ensure!(
                entries == Some(length),
                Progress,
                "replica {host} rests at {entries:?} of the log's {length} entries"
            );
        }
        Ok(())
    }

    fn audit(&mut self) -> Checked {
        let honest = self.readers();
        let digests = |host: usize| {
            self.checks.statuses[host].as_ref().map(|it| (it.log_digest, it.state_digest))
        };
        for &host in &honest {
            ensure!(
                digests(host) == digests(honest[0]),
                Agreement,
                "replica {host}'s state differs"
            );
            self.audit_store(host)?;
            self.audit_parts(host)?;
        }
        self.checks.clients.audit(&self.checks.log)?;
        let Checks { log, evidence, lineage, .. } = &self.checks;
        let ends =
            lineage.since(0).iter().map(|it| it.certified.checkpoint.entries).chain([log.len()]);
        let mut start = 0;
        for (committee, end) in self.committees.iter().zip(ends) {
            let truthful =
                self.hosts.iter().filter(|host| matches!(host.machine.role, Role::Honest));
            let order = |host: &Host| {
                Some((host.id_in(committee)?, host.storage.received(committee.epoch())))
            };
            let positions = std::mem::replace(&mut start, end as usize)..end as usize;
            let (fair, excused) = fairness::audit(
                (committee, positions),
                &truthful.filter_map(order).collect(),
                log,
                evidence,
            )?;
            self.counts.fair_pairs += fair;
            self.counts.excused_pairs += excused;
        }
        Ok(())
    }

    /// Every part that is still stored must be readable, whatever has been pruned from the inbox.
    fn audit_parts(&self, host: usize) -> Checked {
        for (author, kind) in
            self.committee.replicas().flat_map(|it| PartKind::BOTH.map(|kind| (it, kind)))
        {
            let first = messages::Run::Parts(kind, author).key(0);
            if let Some(why) = Part::load_from(
                &EpochView::new(&self.hosts[host].storage.disk, self.committee.epoch()),
                first,
            )
            .find_map(Result::err)
            {
                return Err(Check::Health.failed(format!("replica {host}: {why}")));
            }
        }
        Ok(())
    }

    /// What a client can read back must be the log, to its end. Pruning and snapshots leave gaps.
    fn audit_store(&self, host: usize) -> Checked {
        let mut next = 0;
        loop {
            match read_log(&self.hosts[host].storage.disk, next, usize::MAX) {
                Ok(Reply::Pruned { oldest }) if oldest > next => next = oldest,
                Ok(Reply::Entries(entries)) if entries.is_empty() => break,
                Ok(Reply::Entries(entries)) => {
                    for entry in entries {
                        let same = self.checks.log.id_at(next) == Some(entry.transaction.id());
                        ensure!(same, Agreement, "replica {host} stores another entry at {next}");
                        next += 1;
                    }
                }
                other => ensure!(false, Agreement, "replica {host}'s log at {next} is {other:?}"),
            }
        }
        // A store may have pruned all of its log.
        let whole = next == self.checks.log.len() || next == 0;
        ensure!(whole, Agreement, "replica {host}'s stored log ends early, at {next}");
        Ok(())
    }
}
