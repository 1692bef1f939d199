//! What `testbed` prints, while it runs and at the end.

use std::path::Path;
use std::time::Duration;

use flashorder_testbed::{Fairness, Liar, Phase, Progress, Report, RoundTrip, Step};
use indicatif::HumanCount;

use crate::output::{note, warn};
use crate::progress::Display;
use crate::summary::{self, row};

/// One run gets its progress second by second, and each of many gets a line.
pub(super) fn steps() -> impl FnMut(Step<'_>) + Send {
    let (mut display, mut phase) = (Display::new(Duration::ZERO), None);
    let (mut swept, mut total) = (Vec::new(), 0);
    move |step| match step {
        Step::Connecting => note("Checking the hosts, and copying the binary"),
        Step::Planned(results) => {
            (swept, total) = (results.manifest.swept.clone(), results.manifest.runs.len());
            let mut skipped: Vec<_> =
                results.manifest.runs.iter().flat_map(|it| &it.skipped).collect();
            skipped.sort();
            skipped.dedup();
            skipped.iter().for_each(|why| warn(format_args!("skipping some runs: {why}")));
            if !results.runs.is_empty() {
                note(format_args!(
                    "Resuming: {} of {total} runs are already done",
                    results.runs.len()
                ));
            }
        }
        Step::Starting { run, nodes, duration, .. } => {
            (display, phase) = (Display::new(duration), None);
            if total == 1 {
                return display.event(format_args!("Starting {nodes} replicas"));
            }
            display.only_on_a_terminal();
            let point =
                swept.iter().zip(&run.point).map(|(key, value)| format!(", {key} = {value}"));
            let line = format!(
                "run {} of {total}: {}{}",
                run.run + 1,
                run.engine,
                point.collect::<String>()
            );
            display.event(line.replace(char::is_control, " "));
        }
        Step::Progress(Progress { phase: now, elapsed, committed, current_tps, .. }) => {
            let is_new = phase.replace(now) != Some(now);
            match now {
                Phase::Loading => display.load(elapsed, committed, Some(current_tps)),
                Phase::Draining => display.load(elapsed, committed, None),
                Phase::Checking if is_new => {
                    display.end_load();
                    if total == 1 {
                        display.event("Comparing logs and states");
                    }
                }
                _ => {}
            }
        }
        Step::Finished(finished) if total > 1 => {
            let load = &finished.report.load;
            let failed = if finished.failure.is_some() { ", FAILED" } else { "" };
            let throughput = HumanCount(load.throughput_tps.round() as u64);
            note(format_args!("  {throughput} tx/s, p50 {:.0} ms{failed}", load.latency_ms.p50));
        }
        _ => {}
    }
}

pub(super) fn of_run(report: &Report, out: Option<&Path>) -> String {
    let fsync = if report.fsync { "on" } else { "off" };
    let Report { nodes, faults, engine, application, .. } = report;
    let committee = summary::describe(*nodes, *faults, engine, application);
    let mut table = row("committee", format!("{committee}, fsync {fsync}"));
    table += &summary::load(&report.load);
    let legs = report.costs.iter().flat_map(|costs| &costs.latency);
    let legs = legs.map(|leg| format!("{} {:.1}", leg.stage, leg.us / 1e3));
    if let Some(legs) = legs.reduce(|all, leg| all + ", " + &leg) {
        table += &row("by stage", format!("{legs} ms"));
    }
    let is_uniform = |first: &&RoundTrip| {
        report.round_trips.iter().all(|trip| trip.configured_ms == first.configured_ms)
    };
    if let Some(first) = report.round_trips.first().filter(is_uniform) {
        let measured = report.round_trips.iter().map(|trip| trip.measured_ms);
        let (least, most) =
            (measured.clone().fold(f64::MAX, f64::min), measured.fold(0.0, f64::max));
        let configured = first.configured_ms;
        table +=
            &row("round trips", format!("{least:.1} to {most:.1} ms ({configured} ms injected)"));
    }
    for crash in &report.crashes {
        let role = if crash.leader { ", the leader," } else { "" };
        table += &row("killed", format!("replica {}{role} at {:.1} s", crash.replica, crash.at_s));
    }
    let attacks = &report.attacks;
    match (attacks.hostile_sent, attacks.hostile_connections, attacks.hostile_pulled) {
        (0, 0, 0) => {}
        (0, 0, bytes) => table += &row("hostile", format!("pulled {} bytes", HumanCount(bytes))),
        (0, held, _) => table += &row("hostile", format!("held {} connections", HumanCount(held))),
        (sent, ..) => table += &row("hostile", format!("sent {} transactions", HumanCount(sent))),
    }
    for Liar { replica, behaviour } in &report.byzantine {
        table += &row("byzantine", format!("replica {replica}: {behaviour}"));
    }
    if !report.byzantine.is_empty() || !report.equivocators.is_empty() {
        let found = report.equivocators.iter().map(|replica| format!("replica {replica}"));
        let found = found.reduce(|a, b| a + ", " + &b);
        table += &row("equivocators", found.as_deref().unwrap_or("none found"));
    }
    let agreement = match report.entries.filter(|_| report.agreement) {
        Some(entries) => {
            format!("yes: the same {} entries and the same state", HumanCount(entries))
        }
        None => "NO".into(),
    };
    table += &row("agreement", agreement);
    table += &row("memory", format!("{:.0} MB in the largest replica", report.peak_rss_mb));
    if let Some(fairness) = &report.fairness {
        let Fairness { rps, rps_ceiling, inverted_protected, .. } = fairness;
        let rps = format!("{rps:.3} of robust pairs in order (at most {rps_ceiling:.3})");
        table += &row("fairness", format!("{rps}, {inverted_protected} protected pairs inverted"));
    }
    if let Some(out) = out {
        table += &row("files", out.display());
    }
    table
}
