//! One row of CSV for each planned run.

use flashorder_text::csv_field;

use super::columns::{self, latency, stage_us};
use super::groups::{Run, Sweep};
use crate::figures::HostLoad;
use crate::{Report, Results};

type Read = fn(&Report) -> Option<f64>;

const FIGURES: [(&str, Read); 32] = [
    ("nodes", |r| Some(r.nodes as f64)),
    ("faults", |r| Some(r.faults as f64)),
    ("submitted", |r| Some(r.load.submitted as f64)),
    ("committed", |r| Some(r.load.committed as f64)),
    ("rejected", |r| Some(r.load.rejected as f64)),
    ("expired", |r| Some(r.load.expired as f64)),
    ("pending", |r| Some(r.load.pending as f64)),
    ("unsent", |r| Some(r.load.unsent as f64)),
    ("measured_s", |r| Some(r.load.measured_s)),
    ("throughput_tps", columns::THROUGHPUT.read),
    ("mean_ms", |r| latency(r, r.load.latency_ms.mean)),
    ("p50_ms", columns::P50.read),
    ("p95_ms", columns::P95.read),
    ("p99_ms", columns::P99.read),
    ("peak_rss_mb", columns::MEMORY.read),
    ("host_busy", |r| busiest(r, |host| host.cpu_busy)),
    ("client_busy", |r| busiest(r, |host| host.client_busy)),
    ("sampled_windows", |r| Some(r.fairness.as_ref()?.windows as f64)),
    ("sampled_transactions", columns::SAMPLED.read),
    ("rps", columns::RPS.read),
    ("rps_ceiling", columns::CEILING.read),
    ("protected_pairs", |r| Some(columns::inverted(r)?[1] as f64)),
    ("inverted_protected", |r| Some(columns::inverted(r)?[0] as f64)),
    ("max_group", columns::MAX_GROUP.read),
    ("cycles", |r| Some(r.attacks.cycles as f64)),
    ("races", |r| Some(r.attacks.races as f64)),
    ("races_decided", |r| Some(r.attacks.races_decided as f64)),
    ("races_won", |r| Some(r.attacks.races_won as f64)),
    ("injected_faults", |r| Some(r.injected.len() as f64)),
    ("sent_bytes", columns::SENT.read),
    ("stored_bytes", columns::STORED.read),
    ("cpu_us", columns::CPU.read),
];

fn busiest(report: &Report, share: fn(&HostLoad) -> Option<f64>) -> Option<f64> {
    report.hosts.iter().filter_map(share).reduce(f64::max)
}

/// The contents of `results.csv`. A figure that does not exist is an empty field.
pub(crate) fn csv(results: &Results) -> String {
    let (manifest, stages) = (&results.manifest, Sweep::new(results).stages());
    let mut header: Vec<String> = ["scenario", "run", "engine"].map(String::from).into();
    header.extend(manifest.swept.iter().cloned());
    header.extend(["repeat", "seed", "status", "rate", "gamma"].map(String::from));
    header.extend(FIGURES.map(|(name, _)| name.to_owned()));
    header.extend(stages.iter().map(|stage| format!("{stage}_us")));
    header.extend(["reason", "warnings"].map(String::from));

    let mut rows = vec![header];
    for run in Run::all(results) {
        let (plan, report) = (run.plan, run.report());
        let text = |read: fn(&Report) -> String| report.map(read).unwrap_or_default();
        let figure = |value: Option<f64>| {
            value.filter(|value| value.is_finite()).map_or(String::new(), |value| value.to_string())
        };
        let mut row = vec![manifest.name.clone(), plan.run.to_string(), plan.engine.clone()];
        row.extend((0..manifest.swept.len()).map(|key| run.value(key).to_owned()));
        row.extend([plan.repeat.to_string(), plan.seed.to_string(), run.status().name().into()]);
        row.extend([text(|r| r.load.rate.to_string()), text(|r| r.gamma.clone())]);
        row.extend(FIGURES.map(|(_, read)| figure(report.and_then(read))));
        row.extend(stages.iter().map(|stage| figure(report.and_then(|r| stage_us(r, stage)))));
        let reason = run.finished.map_or(&plan.skipped, |finished| &finished.failure);
        row.extend([reason.clone().unwrap_or_default(), text(|r| r.warnings.join("\n"))]);
        rows.push(row);
    }

    let mut writer = csv::Writer::from_writer(Vec::new());
    for row in rows {
        let fields = row.iter().map(|field| csv_field(field));
        writer.write_record(fields).expect("rows of one length are written to memory");
    }
    let bytes = writer.into_inner().expect("memory needs no flush");
    String::from_utf8(bytes).expect("every field is a string")
}
