//! The simulations of section 6 of the FlashOrder paper.

use flashorder_ordering::metrics::{Share, Votes};

use super::{Induced, committee, induced};
use crate::measure::{self, COV, COV_C, HONEST_DISP, LEGEND, MAX_DISP, MAX_GROUP, RPS, TIME};
use crate::plot::{Mark, Plot};
use crate::table::{Column, Row};
use crate::traffic::{BATCH, PAPER_DELAY, Traffic};
use crate::{Error, report::Findings, runner::Runner};

/// Thirty inducing transactions.
const CYCLES: usize = 10;
const LENGTH: usize = 3;

const PUBLISHED_COLUMNS: [Column; 5] = [RPS, MAX_DISP, COV, COV_C, MAX_GROUP];
const PUBLISHED: [(&str, &str, [f64; 5]); 9] = [
    ("0.8", "themis", [0.813, 301.0, 0.212, 0.212, 339.0]),
    ("0.8", "rashnu", [0.790, 287.0, 0.462, 0.816, 4.0]),
    ("0.8", "flashorder", [0.873, 34.0, 0.815, 0.812, 54.0]),
    ("0.51", "themis", [0.915, 300.0, 0.894, 0.895, 59.0]),
    ("0.51", "rashnu", [0.853, 291.0, 0.507, 0.915, 2.0]),
    ("0.51", "flashorder", [0.996, 10.0, 0.910, 0.908, 70.0]),
    ("1", "themis", [0.672, 301.0, 0.185, 0.186, 339.0]),
    ("1", "rashnu", [0.675, 288.0, 0.385, 0.676, 5.0]),
    ("1", "flashorder", [0.704, 87.0, 0.590, 0.588, 136.0]),
];

fn case(nodes: usize, gamma: u64) -> Induced {
    Induced { params: committee(nodes, 2, gamma), cycles: CYCLES, length: LENGTH }
}

pub(super) fn table2(runner: &Runner) -> Result<Findings, Error> {
    let cases = [case(101, 80), case(401, 51), case(101, 100)];
    let mut rows = induced(runner, &cases)?.by(&["gamma", "n", "engine"]);
    let plot = |name, title, axis, column| {
        Plot::new(name, Mark::Bars, title, ["γ", axis]).of(&rows, "engine", "gamma", column)
    };
    let plots = vec![
        plot("rps", "Table 2: robust pairs in order", "RPS", RPS),
        plot("maxdisp", "Table 2: worst displacement, honest transactions", "places", HONEST_DISP),
    ];
    rows.labels.push("source");
    for ours in std::mem::take(&mut rows.rows) {
        let key = (rows.label(&ours, "gamma"), rows.label(&ours, "engine"));
        let published = PUBLISHED.iter().find(|&&(gamma, engine, _)| (gamma, engine) == key);
        let published = published.map(|(.., figures)| {
            let place = |column| PUBLISHED_COLUMNS.iter().position(|own| own == column);
            rows.columns.iter().map(|c| place(c).map_or(f64::NAN, |i| figures[i])).collect()
        });
        for (source, values) in [("ours", Some(ours.values)), ("paper", published)] {
            let labels = [&ours.labels[..], &[source.into()]].concat();
            rows.rows.extend(values.map(|values| Row { labels, values }));
        }
    }
    let title = "Table 2 of the FlashOrder paper: 400 transactions, 30 of them inducing, f = 2";
    Ok(Findings { title, rows, summary: None, legend: LEGEND, plots })
}

pub(super) fn gamma(runner: &Runner) -> Result<Findings, Error> {
    let cases = [60, 70, 80, 90, 100].map(|gamma| case(101, gamma));
    let rows = induced(runner, &cases)?.by(&["gamma", "engine"]);
    let plot = |name, title, axis, column| {
        Plot::new(name, Mark::Lines, title, ["γ", axis]).of(&rows, "engine", "gamma", column)
    };
    let plots = vec![
        plot("rps", "Robust pairs in order (n = 101, f = 2)", "RPS", RPS),
        plot("maxdisp", "Worst displacement, honest transactions", "places", HONEST_DISP),
        plot("time", "Time to order 400 transactions (n = 101)", "µs", TIME),
    ];
    let title = "The γ sweep: n = 101, f = 2, 400 transactions, 30 of them inducing";
    Ok(Findings { title, rows, summary: None, legend: LEGEND, plots })
}

/// Each bucket's least and greatest margin. With 101 full rows, margins are odd.
const MARGINS: [(usize, usize, Column); 7] = [
    (1, 1, Column::mean("margin_1", "1", 1)),
    (3, 3, Column::mean("margin_3", "3", 1)),
    (5, 5, Column::mean("margin_5", "5", 1)),
    (7, 11, Column::mean("margin_7_11", "7-11", 1)),
    (13, 21, Column::mean("margin_13_21", "13-21", 1)),
    (23, 51, Column::mean("margin_23_51", "23-51", 1)),
    (53, 101, Column::mean("margin_53_101", "53-101", 1)),
];
const ALL_PAIRS: &str = "(all pairs)";

pub(super) fn reorder(runner: &Runner) -> Result<Findings, Error> {
    let params = committee(101, 15, 80);
    let buckets = |flipped: &[Share], part: fn(&Share) -> u64, time| {
        let sums = MARGINS.map(|(low, high, _)| flipped[low..=high].iter().map(part).sum::<u64>());
        sums.into_iter().map(|sum| sum as f64).chain([time]).collect()
    };
    let columns: Vec<_> = MARGINS.iter().map(|bucket| bucket.2).chain([TIME]).collect();
    let (labels, cases) = (["liars", "inducing", "engine"], [(0, 0), (15, 0), (15, CYCLES)]);
    let rows = runner.table(&labels, &columns, &cases, |&(liars, cycles), rng| {
        let mut traffic = Traffic::new(rng, params.nodes, BATCH, PAPER_DELAY);
        traffic.induce(cycles, LENGTH);
        // Margins come from what replicas really received, or liars would move the yardstick too.
        let (truth, reported) = (traffic.window(0), traffic.window(liars));
        let votes = Votes::new(&truth, &params)?;
        let row = |name: &str, values| Row::new(&[&liars, &(cycles * LENGTH), &name], values);
        let mut rows = Vec::new();
        for engine in runner.engines {
            let (order, time) = measure::order(&**engine, &reported, &params)?;
            let flipped = votes.tally(&order)?.flipped;
            if rows.is_empty() {
                rows.push(row(ALL_PAIRS, buckets(&flipped, |share| share.total, f64::NAN)));
            }
            rows.push(row(engine.name(), buckets(&flipped, |share| share.count, time)));
        }
        Ok(rows)
    })?;

    let title = "Pairs flipped by 15 liars among 101 replicas";
    let mut plot = Plot::new("flipped", Mark::Lines, title, ["vote margin", "% of pairs flipped"]);
    let lied = rows.only(&[("liars", "15"), ("inducing", "0")]);
    for row in &lied.rows[1..] {
        for (.., column) in MARGINS {
            let share = lied.value(row, column) / lied.value(&lied.rows[0], column).max(1.0);
            plot.add(lied.label(row, "engine"), column.heading, 100.0 * share);
        }
    }
    Ok(Findings {
        title: "Flipped pairs by vote margin: n = 101, f = 15, γ = 0.8, 400 transactions",
        rows,
        summary: None,
        legend: "A pair is flipped if it is ordered against the majority of the true receive orders.",
        plots: vec![plot],
    })
}
