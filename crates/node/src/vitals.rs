//! What the stages last said about themselves, and why the replica is not progressing if it is not.

use std::collections::BTreeMap;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use flashorder_replica::StageId;
use flashorder_replica::wiring::{Choice, Event, Occupation};
use flashorder_types::client::Status;
use flashorder_types::pipeline::Obstacle;
use flashorder_types::{Committee, ReplicaId, Timestamp};
use tokio::sync::watch;

/// How long clients may wait with the log not growing before that needs explaining.
const STALLED_AFTER: Duration = Duration::from_secs(2);
/// A write to the disk, or the work on one block, is slow if it takes this long.
const SLOW_STEP: Duration = Duration::from_secs(1);

#[derive(Clone, Default)]
pub(crate) struct Readings {
    pub(crate) status: Status,
    pub(crate) certified_entries: u64,
    /// Submissions that were taken and have no receipt yet. It may dip below zero for a moment.
    pub(crate) in_flight: i64,
    pub(crate) held: usize,
    obstacle: Option<Obstacle>,
    pub(crate) approvals: BTreeMap<ReplicaId, Choice>,
    pub(crate) occupied: Option<Occupation>,
    /// When the log last grew, or clients began to wait.
    progressed: Timestamp,
    last_block: Timestamp,
    last_timeout: Timestamp,
}

pub(crate) struct Vitals {
    readings: Mutex<Readings>,
    /// The length of the log, for those who wait for it to grow.
    pub(crate) entries: watch::Sender<u64>,
    pub(crate) disk: Stopwatch,
    ordering: Stopwatch,
    execution: Stopwatch,
}

impl Vitals {
    pub(crate) fn new(me: ReplicaId) -> Self {
        let mut readings = Readings::default();
        readings.status.replica = me;
        let (disk, ordering, execution) = Default::default();
        Self {
            readings: Mutex::new(readings),
            entries: watch::Sender::new(0),
            disk,
            ordering,
            execution,
        }
    }

    /// What times the steps of `stage`, if it runs an engine or an application.
    pub(crate) fn step_of(&self, stage: StageId) -> Option<&Stopwatch> {
        match stage {
            StageId::Sequencer => Some(&self.ordering),
            StageId::Executor => Some(&self.execution),
            _ => None,
        }
    }

    /// Says so if the disk, the engine or the application is slow.
    pub(crate) fn slowness(&self, now: Timestamp) -> Option<String> {
        let watched = [
            (&self.disk, "disk", "one write"),
            (&self.ordering, "engine", "ordering one block"),
            (&self.execution, "application", "executing one block"),
        ];
        watched.into_iter().find_map(|(watch, name, step)| {
            Some(format!("a slow {name}: {step} has taken {:.1?}", watch.slow(now)?))
        })
    }

    pub(crate) fn get(&self) -> MutexGuard<'_, Readings> {
        self.readings.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn observe(&self, event: &Event, now: Timestamp) {
        let it = &mut *self.get();
        match event {
            Event::Round(round) => it.status.round = *round,
            Event::View(view, leader) => (it.status.view, it.status.leader) = (*view, *leader),
            Event::TimedOut => {
                (it.status.timeouts, it.last_timeout) = (it.status.timeouts + 1, now)
            }
            Event::Equivocation(culprit) => it.status.equivocators.push(*culprit),
            Event::Approvals(choices) => it.approvals.clone_from(choices),
            Event::Occupied(with) => it.occupied = *with,
            Event::Certified(checkpoint) if checkpoint.height > it.status.certified => {
                (it.status.certified, it.certified_entries) =
                    (checkpoint.height, checkpoint.entries);
            }
            Event::Accepted(.., count) => {
                if it.in_flight <= 0 {
                    it.progressed = now;
                }
                it.in_flight += *count as i64;
            }
            Event::Answered(count) => it.in_flight -= *count as i64,
            Event::Advanced(advance) => {
                it.obstacle = advance.remarks.obstacle;
                let executed = &mut it.status.executed;
                (executed.height, it.held, it.last_block) =
                    (advance.height, advance.remarks.held, now);
                if std::mem::replace(&mut executed.entries, advance.entries) != advance.entries {
                    it.progressed = now;
                    self.entries.send_replace(advance.entries);
                }
            }
            _ => {}
        }
    }
}

impl Readings {
    /// Why the log is not growing, if it cannot or should be. `absent` are the peers not connected.
    pub(crate) fn problem(
        &self,
        committee: &Committee,
        absent: &[ReplicaId],
        now: Timestamp,
    ) -> Option<String> {
        if absent.len() > committee.faults() {
            let absent: Vec<_> = absent.iter().map(ToString::to_string).collect();
            return Some(format!(
                "no quorum: it takes {} replicas, and {} cannot be reached",
                committee.quorum(),
                absent.join(", ")
            ));
        }
        if let Some(occupied) = self.occupied {
            return Some(occupied.to_string());
        }
        if self.in_flight <= 0 || now.since(self.progressed) < STALLED_AFTER {
            return None;
        }
        Some(match self.obstacle.filter(|_| self.held > 0) {
            _ if self.last_timeout > self.progressed.max(self.last_block) => {
                format!("views are timing out, now at {}; check clocks and links", self.status.view)
            }
            Some(Obstacle { id, logs, has_body }) => format!(
                "{} ready transactions are held behind {id}, which is in {logs} committed logs of the {} \
                 that it takes, and {}",
                self.held,
                committee.quorum(),
                if has_body { "has a committed body" } else { "has no committed body" },
            ),
            None => {
                "the waiting transactions are in too few committed logs, or lack a certified batch"
                    .into()
            }
        })
    }
}

/// Times one kind of step that can block, so that a slow one is seen while it is still under way.
#[derive(Default)]
pub(crate) struct Stopwatch(Mutex<Steps>);

#[derive(Clone, Copy, Default)]
struct Steps {
    began: Option<Timestamp>,
    /// When the last slow one ended, and how long it took.
    last_slow: Option<(Timestamp, Duration)>,
}

impl Stopwatch {
    fn steps(&self) -> MutexGuard<'_, Steps> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Times a step that begins `now`, until the result is dropped.
    pub(crate) fn time(&self, now: Timestamp) -> impl Drop {
        struct Step<'a>(&'a Stopwatch, Instant);
        impl Drop for Step<'_> {
            fn drop(&mut self) {
                self.0.end(self.1.elapsed());
            }
        }
        self.steps().began = Some(now);
        Step(self, Instant::now())
    }

    fn end(&self, took: Duration) {
        let steps = &mut *self.steps();
        if let Some(began) = steps.began.take().filter(|_| took >= SLOW_STEP) {
            steps.last_slow = Some((began + took, took));
        }
    }

    /// How long a slow step has taken that is under way, or that has only just ended.
    fn slow(&self, now: Timestamp) -> Option<Duration> {
        let Steps { began, last_slow } = *self.steps();
        let recent =
            last_slow.filter(|(ended, _)| now.since(*ended) < STALLED_AFTER).map(|it| it.1);
        began.map(|began| now.since(began)).filter(|took| *took >= SLOW_STEP).or(recent)
    }
}

#[cfg(test)]
mod tests {
    use flashorder_replica::wiring::Advance;
    use flashorder_types::{ClientId, TxId};

    use super::*;
    use crate::tests::committee;

    fn at(seconds: u32) -> Timestamp {
        Timestamp::from_seconds(seconds)
    }

    #[test]
    fn a_slow_disk_engine_or_application_is_named_while_it_works_and_shortly_after() {
        let vitals = Vitals::new(ReplicaId(0));
        let watches = [&vitals.disk, &vitals.ordering, &vitals.execution];
        for (watch, name) in watches.into_iter().zip(["disk", "engine", "application"]) {
            *watch.steps() = Steps { began: Some(at(10)), last_slow: None };
            assert_eq!(vitals.slowness(at(10)), None);
            assert!(vitals.slowness(at(13)).unwrap().starts_with(&format!("a slow {name}: ")));
            watch.end(Duration::from_secs(4));
            assert!(vitals.slowness(at(15)).unwrap().contains("4.0s"));
            assert_eq!(vitals.slowness(at(16)), None);
            *watch.steps() = Steps::default();
        }
    }

    #[test]
    fn a_transaction_that_holds_others_up_is_named() {
        let (vitals, id) = (Vitals::new(ReplicaId(0)), TxId([7; 32]));
        let mut advance = Advance::default();
        (advance.remarks.held, advance.remarks.obstacle) =
            (3, Some(Obstacle { id, logs: 2, has_body: false }));
        vitals.observe(&Event::Accepted(ClientId(0), 0, 3), at(10));
        vitals.observe(&Event::Advanced(advance), at(10));
        assert_eq!(vitals.get().problem(&committee(), &[], at(11)), None);
        let problem = vitals.get().problem(&committee(), &[], at(12)).unwrap();
        assert!(
            problem
                .starts_with(&format!("3 ready transactions are held behind {id}, which is in 2"))
        );
        assert!(problem.ends_with("has no committed body"), "{problem}");
    }
}
