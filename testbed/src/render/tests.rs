use serde_json::{Value, json};

use super::axis::Axis;
use super::chart::Look;
use super::groups::{Spread, Sweep, share};
use super::words::number;
use super::{csv, html, plots, table};
use crate::Results;

const MARKUP: &str = "</svg></title><script>alert(\"x\")</script><img src=x onerror='y'>";

fn report(tps: f64) -> Value {
    let latency = json!({ "mean": 12.0, "p50": 10.0, "p95": 20.0, "p99": 30.0 });
    let second = json!({
        "second": 0, "submitted": 4, "committed": 4, "rejected": 0, "expired": 0,
        "latency_ms": latency,
    });
    let mut report = json!({
        "nodes": 5, "faults": 1, "gamma": "1", "engine": "flashorder", "application": "smallbank",
        "fsync": false, "seed": 1, "rate": "max", "submitted": 4, "committed": 4, "rejected": 0,
        "expired": 0, "pending": 0, "throughput_tps": tps, "latency_ms": latency,
        "latency_histogram": [[10.0, 3], [30.0, 1]], "measured_s": 1.0, "unsent": 0,
        "interrupted": false, "timeline": [second], "agreement": true, "peak_rss_mb": 50.0,
    });
    for list in ["crashes", "hosts", "byzantine", "equivocators", "deaths", "warnings"] {
        report[list] = json!([]);
    }
    report["version"] = json!(1);
    report["injected"] = json!([{ "at_s": 0.5, "action": "kill", "replicas": [4] }]);
    report["round_trips"] = json!([trip("east", "west", 101.0), trip("west", "east", 105.0)]);
    report["attacks"] = json!({ "cycles": 0, "races": 12, "races_decided": 10, "races_won": 1 });
    report["costs"] = json!({
        "stages": [{ "stage": "worker", "us": 2.0 }], "sent_bytes": 9.0, "stored_bytes": 8.0,
    });
    report["fairness"] = json!({
        "windows": 1, "transactions": 4, "rps": 0.5, "rps_ceiling": 1.0, "protected_pairs": 6,
        "inverted_protected": 0, "max_group": 2,
    });
    report
}

fn trip(from: &str, to: &str, measured_ms: f64) -> Value {
    json!({
        "from": 0, "to": 1, "client": false, "regions": [from, to], "configured_ms": 100.0,
        "measured_ms": measured_ms,
    })
}

/// A sweep over the rate. Each run is an engine, a rate and a throughput.
fn results(runs: &[(&str, &str, f64)]) -> Results {
    let (mut planned, mut finished) = (Vec::new(), Vec::new());
    for (run, &(engine, rate, tps)) in runs.iter().enumerate() {
        planned
            .push(json!({ "run": run, "engine": engine, "point": [rate], "repeat": 0, "seed": 1 }));
        finished.push(report(tps));
        finished[run]["run"] = json!(run);
    }
    let manifest = json!({
        "version": 1, "flashorder": "0.1.0", "name": "name", "description": "", "quick": false,
        "seed": 1, "started": "now", "scenario": "", "hosts": [], "swept": ["workload.rate"],
        "runs": planned,
    });
    serde_json::from_value(json!({ "manifest": manifest, "runs": finished })).unwrap()
}

fn cells(table: &str, line: usize) -> Vec<&str> {
    table.lines().nth(line).unwrap().trim_matches('|').split(" | ").map(str::trim).collect()
}

fn column(results: &Results, name: &str) -> Vec<String> {
    let text = csv(results);
    let mut reader = ::csv::Reader::from_reader(text.as_bytes());
    let index = reader.headers().unwrap().iter().position(|own| own == name).unwrap();
    reader.records().map(|record| record.unwrap()[index].to_owned()).collect()
}

#[test]
fn medians_take_the_middle_and_ignore_what_is_not_a_number() {
    assert_eq!(Spread::of([9.0, 1.0, 2.0]), Some(Spread { median: 2.0, low: 1.0, high: 9.0 }));
    assert_eq!(Spread::of([9.0, f64::NAN, 1.0, 2.0, 4.0]).unwrap().median, 3.0);
    assert_eq!(Spread::of([f64::INFINITY]), None);
}

#[test]
fn numbers_have_commas_between_thousands() {
    let shown = [0.0, 999.96, -123.0, -1234.5, 1234567.0, f64::NAN].map(|value| number(value, 1));
    assert_eq!(shown, ["0.0", "1,000.0", "-123.0", "-1,234.5", "1,234,567.0", "-"]);
}

#[test]
fn the_interval_is_wilsons() {
    let ends = |counts| share(counts).map(|won| format!("{:.2} {:.2}", won.low, won.high));
    assert_eq!(ends([0, 10]).unwrap(), "0.00 27.75");
    assert_eq!(ends([50, 100]).unwrap(), "40.38 59.62");
    assert_eq!(ends([10, 10]).unwrap(), "72.25 100.00");
    assert_eq!(ends([0, 0]), None);
}

#[test]
fn figures_are_medians_and_counts_are_sums_over_the_repeats_that_passed() {
    let mut results = results(&[1000.0, 9000.0, 2000.0, 5.0].map(|tps| ("themis", "max", tps)));
    results.runs[1].report.fairness.as_mut().unwrap().inverted_protected = 2;
    results.runs[3].failure = Some("replica 2 died".into());
    assert_eq!(
        cells(&table(&results), 2),
        ["themis", "max", "2,000", "10.0", "30.0", "0.5000", "2 of 18", "3 of 30", "3, 1 failed"]
    );
    let page = html(&results);
    assert!(page.contains("2,000 <small>1,000–9,000</small>") && page.contains("replica 2 died"));
    assert_eq!(Sweep::new(&results).groups[0].typical().unwrap().load.throughput_tps, 2000.0);
}

#[test]
fn columns_that_apply_to_no_run_are_left_out() {
    let mut results = results(&[("none", "500", 490.0)]);
    results.runs[0].report.fairness = None;
    results.runs[0].report.attacks = Default::default();
    assert_eq!(cells(&table(&results), 0), ["engine", "workload.rate", "tx/s", "p50 ms", "p99 ms"]);
    let page = html(&results);
    assert!(!page.contains("id=\"fairness\"") && !page.contains("id=\"races\""));
}

#[test]
fn the_distribution_pools_the_repeats() {
    let mut results = results(&[("none", "max", 1.0); 2]);
    results.runs[1].report.load.latency_histogram = vec![(10.0, 1), (20.0, 3)];
    let points = plots::cumulative(&Sweep::new(&results).groups[0]);
    let percentages: Vec<_> = points.iter().map(|point| point.y.unwrap().median).collect();
    assert_eq!(percentages, [0.0, 50.0, 50.0, 87.5, 87.5, 100.0]);
    assert_eq!([1, 3, 5].map(|index| points[index].x.median), [10.0, 20.0, 30.0]);
}

#[test]
fn round_trips_are_grouped_by_pair_of_regions() {
    let page = html(&results(&[("none", "max", 1.0)]));
    assert_eq!((page.matches("east – west").count(), page.matches("west – east").count()), (1, 0));
    assert!([">103.0<", ">101.0–105.0<", ">+3.0%<"].iter().all(|cell| page.contains(cell)));
}

#[test]
fn every_fault_is_named_however_close_they_are() {
    let mut results = results(&[("none", "max", 1.0)]);
    let faults = &mut results.runs[0].report.injected;
    let fault = |n| crate::Injected { action: format!("fault{n}"), ..faults[0].clone() };
    *faults = (0..8).map(fault).collect();
    let page = html(&results);
    assert!((0..8).all(|n| page.matches(&format!("fault{n} 4")).count() == 2));
}

#[test]
fn warnings_that_differ_only_in_numbers_are_told_once() {
    let mut results = results(&[("none", "1", 1.0), ("none", "2", 1.0), ("none", "3", 1.0)]);
    for (run, warning) in results.runs.iter_mut().zip(["97.5% busy", "100% busy", "slow client"]) {
        run.report.warnings.push(warning.into());
    }
    let page = html(&results);
    assert_eq!(page.matches("<li><span class=\"text\">").count(), 2);
    assert!(page.contains("2 of 3 runs") && page.contains("100% busy"));
}

#[test]
fn markup_stays_text_everywhere_on_the_page() {
    let mut results = results(&[(MARKUP, MARKUP, 1.0), ("<img>", "<img>", 2.0)]);
    let manifest = &mut results.manifest;
    manifest.hosts.push(crate::Hardware { cpu: Some(MARKUP.into()), ..Default::default() });
    let report = &mut results.runs[0].report;
    report.warnings.push(MARKUP.into());
    report.round_trips[0].regions = Some([MARKUP.into(), MARKUP.into()]);
    let texts = [
        &mut manifest.name,
        &mut manifest.description,
        &mut manifest.scenario,
        &mut manifest.swept[0],
        &mut report.application,
        &mut report.injected[0].action,
        &mut report.costs.as_mut().unwrap().stages[0].stage,
    ];
    texts.into_iter().for_each(|text| *text = MARKUP.into());
    let page = html(&results);
    assert!(!page.contains("<script") && !page.contains("<img") && !page.contains("alert(\""));
    assert_eq!(page.matches("<svg").count(), page.matches("</svg>").count());
    assert!(page.contains("<h1>&lt;/svg&gt;&lt;/title&gt;&lt;script&gt;"));
}

#[test]
fn text_does_not_become_a_formula() {
    let texts = ["=1+1", " +1", "-1", "@SUM(A1)", "\t=1", "a,\"b\"\n=c"];
    let mut results = results(&texts.map(|text| (text, text, 1.0)));
    results.manifest.name = "=cmd".into();
    let inert = ["'=1+1", "' +1", "'-1", "'@SUM(A1)", r"\t=1", "a,\"b\" | =c"];
    assert_eq!(column(&results, "engine"), inert);
    assert_eq!(column(&results, "workload.rate"), inert);
    assert_eq!(column(&results, "scenario")[0], "'=cmd");
}

#[test]
fn text_cannot_drive_the_terminal_or_break_the_table() {
    let text = table(&results(&[("a\x1b[2J\u{9b}\r\n\u{202e}", "<b>|", 1.0)]));
    let engine = r"a\\u{1b}\[2J\\u{9b}\\r\\n\\u{202e}";
    assert_eq!(cells(&text, 2)[..2], [engine, "\\<b\\>\\|"]);
    assert_eq!(text.lines().count(), 3);
}

#[test]
fn every_planned_run_has_a_row_whatever_became_of_it() {
    let mut results = results(&["1", "2", "3", "4"].map(|rate| ("none", rate, 7.5)));
    results.runs.truncate(2);
    results.runs[1].failure = Some("no transaction committed".into());
    results.runs[1].report.load.committed = 0;
    results.manifest.runs[2].skipped = Some("too many replicas".into());
    assert_eq!(column(&results, "status"), ["passed", "failed", "skipped", "unfinished"]);
    assert_eq!(column(&results, "p50_ms"), ["10", "", "", ""]);
    assert_eq!(column(&results, "reason")[2], "too many replicas");
    assert_eq!(cells(&table(&results), 4).last(), Some(&"skipped"));
    let page = html(&results);
    assert!(page.contains("too many replicas") && page.contains("again to resume"));
}

#[test]
fn degenerate_results_still_render() {
    let mut cases = vec![results(&[])];
    for extreme in [0.0, -1.0, 1e-300, f64::MAX, f64::INFINITY, f64::NAN] {
        let mut results = results(&[("none", "0", 1.0), ("themis", "NaN", 1.0)]);
        let report = &mut results.runs[0].report;
        (report.load.throughput_tps, report.load.latency_ms.p50) = (extreme, extreme);
        (report.injected[0].at_s, report.round_trips[0].configured_ms) = (extreme, extreme);
        report.load.latency_histogram = vec![(extreme, u64::MAX), (1.0, u64::MAX)];
        results.runs[1].report.load.timeline.clear();
        results.manifest.runs[1].point.clear();
        cases.push(results.clone());
        results.manifest.swept.clear();
        results.runs[1].run = 99;
        cases.push(results);
    }
    for results in cases {
        let page = html(&results);
        assert!(page.ends_with("</html>") && !page.contains("could not be drawn"));
        assert_eq!(csv(&results).lines().count(), results.manifest.runs.len() + 1);
        assert_eq!(table(&results).lines().count(), results.manifest.runs.len() + 2);
    }
}

#[test]
fn numbers_are_placed_to_scale_and_words_evenly() {
    assert_eq!(Axis::swept("n", &["21", "5", "101"]).1, [21.0, 5.0, 101.0]);
    assert_eq!(Axis::swept("rate", &["500", "max"]).1, [0.0, 1.0]);
}

#[test]
fn an_engine_keeps_its_look_and_shares_it_with_no_other() {
    let all = ["mine", "none", "themis", "yours", "flashorder", "a", "b", "c"];
    assert_eq!(Look::of("themis", &all), Look::of("themis", &["themis"]));
    assert_eq!(super::words::distinct(all.map(|name| Look::of(name, &all))).len(), all.len());
}
