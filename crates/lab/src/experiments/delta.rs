//! `auto` against fixed values of δ.

use flashorder_ordering::metrics::{Votes, max_displacement};
use flashorder_ordering::{Delta, Params};

use super::{front_run, most_faults};
use crate::measure::{self, INVERTED, MAX_DISP, MAX_GROUP, RPS, TIME};
use crate::plot::{Mark, Plot};
use crate::table::{Column, Row};
use crate::traffic::{BATCH, Traffic};
use crate::{Error, report::Findings, runner::Runner};

/// Gaps are whole, so 1 stands for every δ up to 1. The paper's formula gives 1.5 at a delay of 10
/// send intervals, and 15 at 100.
const DELTAS: [&str; 4] = ["auto", "1", "1.5", "15"];
const DELAYS: [f64; 5] = [0.0, 0.1, 1.0, 10.0, 100.0];
const FRONT_RUN_GAP: usize = 10;

const FLIPPED: Column = Column::mean("flipped", "flipped", 0);
const FRONT_RUN: Column = Column::mean("front_run", "front-run", 1);
/// A mean, so that a summary over cases of different sizes weighs the slow ones.
const MEAN_TIME: Column = Column::mean(TIME.key, TIME.heading, 0);

pub(super) fn run(runner: &Runner) -> Result<Findings, Error> {
    let deltas: [Delta; 4] = DELTAS.map(|text| text.parse().expect("a valid δ"));
    let mut cases: Vec<(Params, f64, bool)> = Vec::new();
    for lying in [false, true] {
        for delay in DELAYS {
            cases.extend([5, 9, 21, 101].map(|nodes| (most_faults(nodes), delay, lying)));
        }
    }
    let labels = ["liars", "delay", "n", "engine", "delta"];
    let columns = [RPS, MAX_DISP, FLIPPED, INVERTED, FRONT_RUN, MAX_GROUP, TIME];
    let mut rows = runner.table(&labels, &columns, &cases, |(params, delay, lying), rng| {
        let (liars, label) = if *lying { (params.faults, "f") } else { (0, "0") };
        let traffic = Traffic::new(rng, params.nodes, BATCH, *delay);
        let (truth, window) = (traffic.window(0), traffic.window(liars));
        let (true_votes, votes) = (Votes::new(&truth, params)?, Votes::new(&window, params)?);
        let (attacked, pair) = front_run::staged(&traffic, FRONT_RUN_GAP, liars);
        let (mut params, mut rows) = (params.clone(), Vec::new());
        for (engine, delta) in runner.engines.iter().flat_map(|e| deltas.map(|d| (&**e, d))) {
            params.delta = delta;
            // This goes first, so that no δ is timed on cold caches.
            let won = measure::front_runs(engine, &attacked, &params, pair)?;
            let (order, time) = measure::order(engine, &window, &params)?;
            let (tally, flipped) = (votes.tally(&order)?, true_votes.tally(&order)?.flipped);
            let values = vec![
                measure::rate(tally.rps),
                max_displacement(&order, &traffic.ids)? as f64,
                flipped.iter().map(|share| share.count).sum::<u64>() as f64,
                tally.inverted_protected.count as f64,
                measure::percent(won),
                tally.max_group as f64,
                time,
            ];
            rows.push(Row::new(&[&label, delay, &params.nodes, &engine.name(), &delta], values));
        }
        Ok(rows)
    })?;

    rows.columns.pop();
    rows.columns.push(MEAN_TIME);
    let lied = rows.only(&[("liars", "f")]).by(&["delay", "engine", "delta"]);
    let plot = |name, title, axis, column| {
        let mut plot = Plot::new(name, Mark::Bars, title, ["mean delay, in send intervals", axis]);
        for row in &lied.rows {
            let series = format!("{} {}", lied.label(row, "engine"), lied.label(row, "delta"));
            plot.add(&series, lied.label(row, "delay"), lied.value(row, column));
        }
        plot
    };
    Ok(Findings {
        title: "δ = auto against fixed δ: γ = 1, the largest f, 400 transactions",
        summary: Some(rows.by(&["liars", "engine", "delta"])),
        legend: "Means over n = 5, 9, 21, 101 and delays of 0, 0.1, 1, 10, 100 send intervals; the JSON\n\
                 and CSV have each case. flipped: pairs ordered against the true majority.\n\
                 inverted: protected pairs. front-run: % of attempts from 10 places behind.",
        plots: vec![
            plot(
                "front-run",
                "Front-running from 10 places behind, by δ",
                "% that succeed",
                FRONT_RUN,
            ),
            plot("time", "Time to order 400 transactions with f liars, by δ", "µs", MEAN_TIME),
        ],
        rows,
    })
}
