//! Prometheus metrics. They start again from zero when the replica reloads.

use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use flashorder_replica::StageId;
use flashorder_replica::wiring::Event;
use flashorder_types::client::{Refusal, Verdict};
use prometheus::core::Collector;
use prometheus::{
    Counter, CounterVec, Histogram, HistogramOpts, HistogramVec, IntCounter, IntCounterVec,
    IntGauge, IntGaugeVec, Opts, Registry, exponential_buckets,
};
use rustix::time::{ClockId, clock_gettime};

/// Makes metrics under our prefix and registers them.
pub(crate) struct Maker(pub(crate) Registry);

impl Maker {
    pub(crate) fn new() -> Self {
        Self(Registry::new())
    }

    pub(crate) fn add<C: Collector + Clone + 'static>(&self, made: prometheus::Result<C>) -> C {
        let register = |metric: C| self.0.register(Box::new(metric.clone())).map(|()| metric);
        made.and_then(register).expect("our metrics' names are valid and distinct")
    }

    fn counter(&self, name: &str, help: &str) -> IntCounter {
        self.add(IntCounter::with_opts(options(name, help)))
    }

    fn histogram(&self, name: &str, help: &str, first: f64, factor: f64) -> Histogram {
        let with = |buckets| HistogramOpts::from(options(name, help)).buckets(buckets);
        self.add(exponential_buckets(first, factor, 9).map(with).and_then(Histogram::with_opts))
    }
}

pub(crate) fn options(name: &str, help: &str) -> Opts {
    Opts::new(name, help).namespace("flashorder")
}

pub(crate) struct StageMetrics {
    pub(crate) queued: IntGauge,
    busy: Counter,
    pub(crate) cpu: CpuMeter,
}

/// The CPU time that one kind of work takes. Unlike time on the clock, it leaves out waiting for a
/// core or for the disk.
pub(crate) struct CpuMeter {
    seconds: Counter,
    /// Reading a thread's CPU clock is a system call, so frequent work is timed once in this many.
    every: u32,
    calls: AtomicU32,
}

impl CpuMeter {
    /// A prime, so as not to fall in step with the messages of a round.
    const SAMPLE: u32 = 7;

    pub(crate) fn measure<T>(&self, work: impl FnOnce() -> T) -> T {
        if !self.calls.fetch_add(1, Ordering::Relaxed).is_multiple_of(self.every) {
            return work();
        }
        let used = || Duration::try_from(clock_gettime(ClockId::ThreadCPUTime)).unwrap_or_default();
        let (before, result) = (used(), work());
        self.seconds.inc_by((used().saturating_sub(before) * self.every).as_secs_f64());
        result
    }
}

impl StageMetrics {
    pub(crate) fn stepped(&self, had_input: bool, took: Duration) {
        self.queued.sub(had_input.into());
        self.busy.inc_by(took.as_secs_f64());
    }
}

pub(crate) struct Metrics {
    pub(crate) registry: Registry,
    stages: Vec<StageMetrics>,
    /// Decoding and hashing clients' requests.
    pub(crate) ingress: CpuMeter,
    /// Decoding, hashing and verifying peers' messages.
    pub(crate) checks: CpuMeter,
    /// Group commits.
    pub(crate) store: CpuMeter,
    /// Making answers to followers.
    pub(crate) feed: CpuMeter,
    pub(crate) fed: IntCounter,
    pub(crate) latency: HistogramVec,
    accepted: IntCounter,
    refused: IntCounterVec,
    executed: IntCounter,
    expired: IntCounter,
    timeouts: IntCounter,
    cycle_cuts: IntCounter,
    repairs: IntCounter,
    written: IntCounter,
    windows: Histogram,
    clusters: Histogram,
    commits: Histogram,
}

impl Metrics {
    pub(crate) fn new() -> Self {
        let make = Maker::new();
        let queued = options("stage_queue_depth", "Inputs waiting for, or inside, a stage.");
        let queued = make.add(IntGaugeVec::new(queued, &["stage"]));
        let busy = options("stage_busy_seconds_total", "Time that a stage spent in its steps.");
        let busy = make.add(CounterVec::new(busy, &["stage"]));
        let cpu =
            options("cpu_seconds_total", "CPU time in a stage, or in work beside the stages.");
        let cpu = make.add(CounterVec::new(cpu, &["work"]));
        let cpu = |work, every| CpuMeter {
            seconds: cpu.with_label_values(&[work]),
            every,
            calls: AtomicU32::new(0),
        };
        let stage = |id: StageId| StageMetrics {
            cpu: cpu(id.name(), if id.is_blocking() { 1 } else { CpuMeter::SAMPLE }),
            queued: queued.with_label_values(&[id.name()]),
            busy: busy.with_label_values(&[id.name()]),
        };
        let refused = options("refused_total", "Submissions refused.");
        let refused = make.add(IntCounterVec::new(refused, &["reason"]));
        // A series that first appears at 1 has no increase for `rate()` to see.
        REFUSALS.iter().for_each(|(_, reason)| refused.with_label_values(&[reason]).reset());
        let latency = options("stage_latency_seconds", "A sampled transaction's time in a stage.");
        let with =
            |buckets| HistogramVec::new(HistogramOpts::from(latency).buckets(buckets), &["stage"]);
        Self {
            latency: make.add(exponential_buckets(0.000_25, 3.0, 9).and_then(with)),
            feed: cpu("feed", 1),
            fed: make.counter("fed_bytes_total", "Bytes of answers to followers."),
            stages: StageId::ALL.map(stage).into(),
            ingress: cpu("ingress", CpuMeter::SAMPLE),
            checks: cpu("checks", CpuMeter::SAMPLE),
            store: cpu("store", 1),
            accepted: make.counter("accepted_total", "Submissions taken, repeats included."),
            refused,
            executed: make.counter("executed_total", "Transactions executed."),
            expired: make.counter("expired_total", "Submissions reported expired."),
            timeouts: make.counter("timeouts_total", "Views given up on."),
            cycle_cuts: make.counter("cycle_cuts_total", "Commits that had to cut a cycle."),
            repairs: make.counter("strict_repairs_total", "Windows that needed the strict repair."),
            written: make.counter("store_written_bytes_total", "Bytes handed to the store."),
            windows: make.histogram("window_size", "Transactions in a window.", 1.0, 4.0),
            clusters: make.histogram("cluster_size", "A window's largest cluster.", 1.0, 4.0),
            commits: make.histogram("store_commit_seconds", "One group commit.", 0.000_25, 3.0),
            registry: make.0,
        }
    }

    pub(crate) fn stage(&self, id: StageId) -> &StageMetrics {
        &self.stages[id as usize]
    }

    pub(crate) fn committed(&self, bytes: usize, took: Duration) {
        self.written.inc_by(bytes as u64);
        self.commits.observe(took.as_secs_f64());
    }

    pub(crate) fn observe(&self, event: &Event) {
        match event {
            Event::Accepted(.., count) => self.accepted.inc_by(*count as u64),
            Event::TimedOut => self.timeouts.inc(),
            Event::Receipts(_, receipts) => {
                for run in receipts.chunk_by(|a, b| label(a.verdict) == label(b.verdict)) {
                    let count = run.len() as u64;
                    match (run[0].verdict, label(run[0].verdict)) {
                        (Verdict::Expired, _) => self.expired.inc_by(count),
                        (_, Some(reason)) => {
                            self.refused.with_label_values(&[reason]).inc_by(count)
                        }
                        _ => {}
                    }
                }
            }
            Event::Advanced(advance) => {
                self.executed.inc_by(advance.windows.iter().sum::<usize>() as u64);
                self.cycle_cuts.inc_by(advance.cut_cycle.into());
                self.repairs.inc_by(advance.remarks.repairs as u64);
                advance.windows.iter().for_each(|&size| self.windows.observe(size as f64));
                let groups = &advance.remarks.largest_groups;
                groups.iter().for_each(|&size| self.clusters.observe(size as f64));
            }
            _ => {}
        }
    }
}

const REFUSALS: [(Refusal, &str); 6] = [
    (Refusal::Busy, "busy"),
    (Refusal::TooLarge, "too_large"),
    (Refusal::Expired, "expired"),
    (Refusal::TooFarAhead, "too_far_ahead"),
    (Refusal::Invalid, "invalid"),
    (Refusal::Unlisted, "unlisted"),
];

fn label(verdict: Verdict) -> Option<&'static str> {
    match verdict {
        Verdict::Committed { .. } => None,
        Verdict::Refused(refusal) => {
            Some(REFUSALS.iter().find(|it| it.0 == refusal).map_or("invalid", |it| it.1))
        }
        _ => Some(""),
    }
}
