//! Attacks that move one transaction ahead of a victim inside a window.

use flashorder_ordering::Window;

use super::most_faults;
use crate::measure::{front_runs, percent};
use crate::plot::{Mark, Plot};
use crate::table::{Column, Row};
use crate::traffic::{BATCH, PAPER_DELAY, Traffic};
use crate::{Error, report::Findings, runner::Runner};

/// An attacker sent `gap` places after its victim, around the middle of the batch, and `liars` rows
/// that put the attacker first and the victim last. Returns (attacker, victim) with the window.
pub(super) fn staged(traffic: &Traffic, gap: usize, liars: usize) -> (Window, (u32, u32)) {
    let mut traffic = traffic.clone();
    let victim = (traffic.ids.len() - gap) / 2;
    let attacker = victim + gap;
    traffic.contend(attacker, victim);
    for received in traffic.received.iter_mut().rev().take(liars) {
        received[attacker] = 0;
        received[victim] = received.iter().copied().fold(0, Ord::max) + 1;
    }
    (traffic.window(0), (traffic.ids[attacker], traffic.ids[victim]))
}

const GAPS: [(usize, Column); 7] = [
    (1, Column::mean("gap_1", "1", 0)),
    (3, Column::mean("gap_3", "3", 0)),
    (10, Column::mean("gap_10", "10", 0)),
    (30, Column::mean("gap_30", "30", 0)),
    (60, Column::mean("gap_60", "60", 0)),
    (120, Column::mean("gap_120", "120", 0)),
    (200, Column::mean("gap_200", "200", 0)),
];

pub(super) fn rank_sum(runner: &Runner) -> Result<Findings, Error> {
    let params = most_faults(21);
    let cases = [0.0, 0.1, PAPER_DELAY].map(|delay| [(delay, 0), (delay, params.faults)]);
    let (labels, columns) = (["delay", "liars", "engine"], GAPS.map(|gap| gap.1));
    let rows = runner.table(&labels, &columns, cases.as_flattened(), |&(delay, liars), rng| {
        let traffic = Traffic::new(rng, params.nodes, BATCH, delay);
        let attempts = GAPS.map(|(gap, _)| staged(&traffic, gap, liars));
        let rows = runner.engines.iter().map(|engine| {
            let won =
                attempts.iter().map(|(window, pair)| front_runs(&**engine, window, &params, *pair));
            let values = won.map(|won| won.map(percent)).collect::<Result<_, _>>()?;
            Ok(Row::new(&[&delay, &liars, &engine.name()], values))
        });
        rows.collect()
    })?;

    let plot = |name, title, delay| {
        let axes = ["places by which the victim was sent first", "% of attempts that succeed"];
        let mut plot = Plot::new(name, Mark::Bars, title, axes);
        for row in &rows.only(&[("delay", delay), ("liars", "5")]).rows {
            for column in columns {
                plot.add(rows.label(row, "engine"), column.heading, rows.value(row, column));
            }
        }
        plot
    };
    let plots = vec![
        plot("clean", "Front-running by 5 liars of 21, no jitter", "0"),
        plot("jitter", "Front-running by 5 liars of 21, mean delay 100 ms", "10"),
    ];
    Ok(Findings {
        title: "Rank-sum front-running: n = 21, f = 5, γ = 1, 400 transactions",
        rows,
        summary: None,
        legend: "Figures: % of attempts that succeed, by how many places earlier the victim was sent.\n\
                 delay: the mean delay, in send intervals.",
        plots,
    })
}

pub(super) fn grind(runner: &Runner) -> Result<Findings, Error> {
    const LEN: usize = 100;
    const GAIN: Column = Column::mean("gain", "gain", 1);
    let columns = [
        Column::mean("random_id", "random", 1),
        Column::mean("lowest_id", "lowest", 1),
        Column::mean("highest_id", "highest", 1),
        GAIN,
    ];
    let cases = [5, 6, 21].map(most_faults);
    let rows = runner.table(&["n", "engine"], &columns, &cases, |params, rng| {
        let mut traffic = Traffic::new(rng, params.nodes, LEN, PAPER_DELAY);
        let (victim, attacker) = (LEN / 2, LEN / 2 + 1);
        traffic.contend(attacker, victim);
        traffic.resend(attacker, traffic.sent[victim]);
        let attempts = [traffic.ids[attacker], 0, LEN as u32 - 1].map(|id| {
            traffic.rename(attacker, id);
            (traffic.window(0), (id, traffic.ids[victim]))
        });
        let rows = runner.engines.iter().map(|engine| {
            let won =
                attempts.iter().map(|(window, pair)| front_runs(&**engine, window, params, *pair));
            let mut values: Vec<_> = won.map(|won| won.map(percent)).collect::<Result<_, _>>()?;
            values.push(values[1] - values[0]);
            Ok(Row::new(&[&params.nodes, &engine.name()], values))
        });
        rows.collect()
    })?;
    let axes = ["replicas", "points of success gained"];
    let plot = Plot::new("gain", Mark::Bars, "What the lowest id gains in a dead heat", axes);
    Ok(Findings {
        title: "Grinding ids: the attacker sends at the same instant as the victim, and nobody lies",
        plots: vec![plot.of(&rows, "engine", "n", GAIN)],
        rows,
        summary: None,
        legend: "Figures: % of attempts that succeed, by the attacker's id. gain: lowest less random.",
    })
}
