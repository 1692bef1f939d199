//! The table that ends a run.

use flashorder_client::Rate;
use flashorder_client::load::Report;
use flashorder_types::Rules;
use indicatif::HumanCount;

pub(crate) const INTERRUPTED: &str = "interrupted, so the figures cover only part of the run";

/// One line of the table.
pub(crate) fn row(name: &str, value: impl std::fmt::Display) -> String {
    format!("  {name:<13} {value}\n")
}

pub(crate) fn committee(rules: &Rules) -> String {
    let Rules { params, engine, application, .. } = rules;
    describe(params.nodes, params.faults, &engine.name, &application.name)
}

pub(crate) fn describe(nodes: usize, faults: usize, engine: &str, application: &str) -> String {
    format!("n = {nodes}, f = {faults}, engine {engine}, application {application}")
}

/// What the load generator measured.
pub(crate) fn load(report: &Report) -> String {
    let offered = match report.rate {
        Rate::PerSecond(rate) => format!("{} tx/s offered", HumanCount(rate)),
        _ => "as fast as confirmed".into(),
    };
    let throughput = HumanCount(report.throughput_tps.round() as u64);
    let mut table =
        row("throughput", format!("{throughput} tx/s over {:.1} s ({offered})", report.measured_s));

    if report.committed > 0 {
        let ms = report.latency_ms;
        let latency = [("p50", ms.p50), ("p95", ms.p95), ("p99", ms.p99), ("mean", ms.mean)];
        table += &row("latency", latency.map(|(name, ms)| format!("{name} {ms:.1} ms")).join(", "));
    }

    let mut counts =
        format!("{} of {}", HumanCount(report.committed), HumanCount(report.submitted));
    let others =
        [(report.rejected, "rejected"), (report.expired, "expired"), (report.pending, "pending")];
    for (count, fate) in others.into_iter().filter(|(count, _)| *count > 0) {
        counts += &format!(", {} {fate}", HumanCount(count));
    }
    table += &row("committed", counts);
    table
}
