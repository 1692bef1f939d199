//! The figures that tables and charts read from a run.

use crate::Report;

/// A figure of which the repeats' median is shown.
#[derive(Clone, Copy)]
pub(super) struct Figure {
    pub(super) heading: &'static str,
    pub(super) decimals: usize,
    pub(super) read: fn(&Report) -> Option<f64>,
}

const fn figure(
    heading: &'static str,
    decimals: usize,
    read: fn(&Report) -> Option<f64>,
) -> Figure {
    Figure { heading, decimals, read }
}

/// A run that committed nothing has no latency, though its report holds zeros.
pub(super) fn latency(report: &Report, ms: f64) -> Option<f64> {
    (report.load.committed > 0).then_some(ms)
}

pub(super) const THROUGHPUT: Figure = figure("tx/s", 0, |r| Some(r.load.throughput_tps));
pub(super) const P50: Figure = figure("p50 ms", 1, |r| latency(r, r.load.latency_ms.p50));
pub(super) const P95: Figure = figure("p95 ms", 1, |r| latency(r, r.load.latency_ms.p95));
pub(super) const P99: Figure = figure("p99 ms", 1, |r| latency(r, r.load.latency_ms.p99));
pub(super) const UNCOMMITTED: Figure =
    figure("not committed", 0, |r| Some(r.load.submitted.saturating_sub(r.load.committed) as f64));
pub(super) const MEMORY: Figure = figure("peak MB", 0, |r| Some(r.peak_rss_mb));

pub(super) const RPS: Figure =
    figure("robust pairs in order", 4, |r| Some(r.fairness.as_ref()?.rps));
pub(super) const CEILING: Figure =
    figure("ceiling for any order", 4, |r| Some(r.fairness.as_ref()?.rps_ceiling));
pub(super) const SHORTFALL: Figure = figure("robust pairs short of the ceiling", 4, |r| {
    r.fairness.as_ref().map(|it| it.rps_ceiling - it.rps)
});
pub(super) const MAX_GROUP: Figure =
    figure("largest group", 0, |r| Some(r.fairness.as_ref()?.max_group as f64));
pub(super) const SAMPLED: Figure =
    figure("tx sampled", 0, |r| Some(r.fairness.as_ref()?.transactions as f64));
pub(super) const CYCLES: Figure =
    figure("cycles sent", 0, |r| (r.attacks.cycles > 0).then_some(r.attacks.cycles as f64));

pub(super) const CPU: Figure = figure("process CPU µs", 1, |r| r.costs.as_ref()?.cpu_us);
pub(super) const SENT: Figure = figure("bytes sent", 0, |r| Some(r.costs.as_ref()?.sent_bytes));
pub(super) const STORED: Figure =
    figure("bytes stored", 0, |r| Some(r.costs.as_ref()?.stored_bytes));

pub(super) fn stage_us(report: &Report, stage: &str) -> Option<f64> {
    Some(report.costs.as_ref()?.stages.iter().find(|time| time.stage == stage)?.us)
}

/// The protected pairs that are out of order, and all of them.
pub(super) fn inverted(report: &Report) -> Option<[u64; 2]> {
    report.fairness.as_ref().map(|fairness| [fairness.inverted_protected, fairness.protected_pairs])
}

/// The races that the attacker won, and all that were decided.
pub(super) fn races(report: &Report) -> Option<[u64; 2]> {
    let attacks = &report.attacks;
    (attacks.races > 0).then_some([attacks.races_won, attacks.races_decided])
}

pub(super) fn stage_ms(report: &Report, stage: &str) -> Option<f64> {
    Some(report.costs.as_ref()?.latency.iter().find(|time| time.stage == stage)?.us / 1e3)
}
