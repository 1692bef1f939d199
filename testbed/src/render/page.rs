//! The report: one page that needs nothing else.

use maud::{DOCTYPE, Markup, PreEscaped, html};

use super::chart::Chart;
use super::columns;
use super::groups::{Status, Sweep};
use super::notices::notices;
use super::plots::{self, FITTING, FROM_ZERO, MEDIAN_LATENCY, THROUGHPUT};
use super::table::Table;
use super::words::{count, distinct, gather, number};
use super::{routes, summaries};
use crate::{Hardware, Report, Results};

const POLICY: &str =
    "default-src 'none'; style-src 'unsafe-inline'; base-uri 'none'; form-action 'none'";
/// The rows of round trips that are shown before the rest are folded away.
const OPEN_ROUTES: usize = 30;

/// The contents of `report.html`.
pub(crate) fn html(results: &Results) -> String {
    let (manifest, sweep) = (&results.manifest, Sweep::new(results));
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta http-equiv="Content-Security-Policy" content=(POLICY);
                meta name="viewport" content="width=device-width, initial-scale=1";
                title { (manifest.name) " · FlashOrder" }
                style { (PreEscaped(include_str!("style.css"))) }
            }
            body {
                header {
                    h1 { (manifest.name) }
                    p #description .text { (manifest.description) }
                    (facts(results, &sweep))
                }
                (notices(&sweep))
                (performance(&sweep))
                (fairness(&sweep))
                (round_trips(&sweep))
                details #scenario {
                    summary { "The scenario, with every parameter" }
                    pre { (manifest.scenario) }
                }
            }
        }
    };
    page.into_string()
}

fn machine(host: &Hardware) -> String {
    let mut text = count(host.cores, "core");
    text.extend(host.cpu.as_ref().map(|cpu| format!(" of {cpu}")));
    text.extend(host.memory_mb.map(|mb| format!(", {} GB", number(mb as f64 / 1e3, 1))));
    format!("{text}, {}", host.system)
}

fn facts(results: &Results, sweep: &Sweep) -> Markup {
    let manifest = &results.manifest;
    let machines = gather(manifest.hosts.iter().map(|host| (machine(host), host)));
    let passed = sweep.runs().filter(|run| run.status() == Status::Passed).count();
    let values = |read: fn(&Report) -> String| {
        distinct(results.runs.iter().map(|run| read(&run.report))).join(" / ")
    };
    html! {
        dl {
            dt { "Hardware" }
            dd { @for (machine, hosts) in &machines {
                div { (count(hosts.len(), "host")) " with " (machine) }
            } }
            @if !results.runs.is_empty() {
                dt { "Committee" }
                dd {
                    "n = " (values(|r| r.nodes.to_string()))
                    ", f = " (values(|r| r.faults.to_string()))
                    ", γ = " (values(|r| r.gamma.clone()))
                    ", fsync " (values(|r| if r.fsync { "on" } else { "off" }.into()))
                }
                dt { "Workload" }
                dd {
                    (values(|r| r.application.clone()))
                    " at " (values(|r| r.load.rate.to_string())) " tx/s"
                }
            }
            dt { "Runs" }
            dd {
                (passed) " of " (manifest.runs.len()) " passed"
                @if manifest.quick { ", in the scenario's quick form" }
                "; FlashOrder " (manifest.flashorder) ", seed " (manifest.seed)
                ", started " (manifest.started)
            }
        }
    }
}

/// One part of the page. It is left out if it has neither a chart nor a row.
struct Section<'a> {
    id: &'a str,
    title: &'a str,
    note: &'a str,
    charts: Vec<Chart>,
    table: Option<Table>,
}

impl Section<'_> {
    /// The charts after the first `open` are folded away.
    fn html(self, open: usize) -> Markup {
        let table = self.table.filter(|table| !table.is_empty());
        let (open, folded) = self.charts.split_at(open.min(self.charts.len()));
        let grid =
            |charts: &[Chart]| html! { div.charts { @for chart in charts { (chart.html()) } } };
        html! {
            @if table.is_some() || !open.is_empty() {
                section id=(self.id) {
                    h2 { (self.title) }
                    p.note { (self.note) }
                    @if !open.is_empty() { (grid(open)) }
                    @if !folded.is_empty() {
                        details { summary { (count(folded.len(), "more chart")) } (grid(folded)) }
                    }
                    @if let Some(table) = table { (table.html()) }
                }
            }
        }
    }
}

fn performance(sweep: &Sweep) -> Markup {
    let summary = Section {
        id: "summary",
        title: "Summary",
        note: "Medians over the repeats that passed, with their range in small type and as whiskers \
               in the charts. Latency runs from a transaction's scheduled send time to its f + 1 \
               matching receipts.",
        charts: Vec::new(),
        table: Some(summaries::summary(sweep)),
    };
    let trade_off = Section {
        id: "trade-off",
        title: "Throughput against latency",
        note: &plots::load_key(sweep).map_or("Lower and further right is better.".into(), |key| {
            format!("Lower and further right is better. Labels give {}.", sweep.keys[key])
        }),
        charts: plots::trade_off(sweep),
        table: None,
    };
    let figures =
        [(columns::THROUGHPUT, THROUGHPUT, FROM_ZERO), (columns::P50, MEDIAN_LATENCY, FITTING)];
    let swept = Section {
        id: "sweep",
        title: &format!("By {}", sweep.keys.first().map_or("", String::as_str)),
        note: "At a fixed rate, throughput shows only whether an engine keeps up.",
        charts: plots::swept(sweep, figures),
        table: None,
    };
    let timeline = Section {
        id: "timeline",
        title: "Timeline",
        note: "Each engine's repeat with the median throughput, or a failed one if none passed. \
               Upright lines mark faults and the replicas that they hit. In the last seconds the \
               load has ended, and what was sent drains.",
        charts: plots::timelines(sweep),
        table: None,
    };
    let distribution = Section {
        id: "distribution",
        title: "Latency distribution",
        note: "The committed transactions of all repeats together.",
        charts: plots::distributions(sweep),
        table: None,
    };
    let latency = Section {
        id: "latency",
        title: "Latency by stage",
        note: "Milliseconds that a sampled transaction spent in each stage of a replica, waiting \
               included. The worker holds it until the next header is due, consensus until that \
               header is committed, and ordering until enough logs have it. The client's own \
               queue and the links to and from the client are left out.",
        charts: Vec::new(),
        table: Some(summaries::latency(sweep)),
    };
    let stages = Section {
        id: "stages",
        title: "CPU by stage",
        note: "Microseconds of CPU that a replica spent for each executed transaction: decoding \
               clients' requests (ingress), checking peers' messages, in each stage, and writing \
               the store. The rest of its CPU time is QUIC, the kernel and the store's background \
               work.",
        charts: plots::stages(sweep),
        table: Some(summaries::costs(sweep)),
    };
    html! {
        (summary.html(0)) (trade_off.html(4)) (swept.html(8))
        (timeline.html(4)) (distribution.html(4)) (latency.html(0)) (stages.html(2))
    }
}

fn fairness(sweep: &Sweep) -> Markup {
    let figures = [
        (columns::SHORTFALL, "share short of the ceiling", FROM_ZERO),
        (columns::MAX_GROUP, "largest group", FITTING),
    ];
    let fairness = Section {
        id: "fairness",
        title: "Fairness",
        note: "From replaying a sample of the committed evidence. No order can put a larger share of \
               the robust pairs in order (the paper's RPS) than the ceiling. Inverted pairs are \
               summed over the repeats. A group is a cluster or component (the paper's MaxGrp). An \
               engine that commits no evidence has no row.",
        charts: plots::swept(sweep, figures),
        table: Some(summaries::fairness(sweep)),
    };
    let races = Section {
        id: "races",
        title: "Front-running",
        note: "The attacker wins a race if its copy is committed before the victim. The races of all \
               repeats are counted together, with Wilson's 95% interval.",
        charts: plots::races(sweep),
        table: Some(summaries::races(sweep)),
    };
    html! { (fairness.html(8)) (races.html(4)) }
}

fn round_trips(sweep: &Sweep) -> Markup {
    let routes = routes::routes(sweep);
    let (open, folded) = routes.split_at(OPEN_ROUTES.min(routes.len()));
    let section = Section {
        id: "round-trips",
        title: "Round trips",
        note: "QUIC's estimate for each link in each run, beside the sum of the two injected delays: \
               medians and ranges over the links that are alike. A busy machine adds to them.",
        // One configured time makes no curve.
        charts: plots::round_trips(&routes)
            .filter(|_| routes.iter().any(|route| route.configured_ms != routes[0].configured_ms))
            .into_iter()
            .collect(),
        table: Some(routes::round_trips(open)),
    };
    html! {
        (section.html(1))
        @if !folded.is_empty() {
            details {
                summary { (count(folded.len(), "more row")) }
                (routes::round_trips(folded).html())
            }
        }
    }
}
