//! Attacks by clients that send their transactions to replicas in rotated orders.

use super::{Induced, committee, induced, most_faults};
use crate::measure::{HONEST_DISP, LEGEND, MAX_GROUP};
use crate::plot::{Mark, Plot};
use crate::{Error, report::Findings, runner::Runner};

/// The least number that every cycle length divides.
const INDUCING: usize = 60;

pub(super) fn cycles(runner: &Runner) -> Result<Findings, Error> {
    let case = |gamma, length| Induced {
        params: committee(21, 1, gamma),
        cycles: INDUCING.checked_div(length).unwrap_or(0),
        length,
    };
    let cases = [60, 100].map(|gamma| [0, 3, 10, 20].map(|length| case(gamma, length)));
    let rows = induced(runner, cases.as_flattened())?.by(&["gamma", "cycle", "engine"]);
    let plot = |name, title, axis, column| {
        let plot = Plot::new(name, Mark::Bars, title, ["cycle length (0: no attack)", axis]);
        plot.of(&rows.only(&[("gamma", "1")]), "engine", "cycle", column)
    };
    let plots = vec![
        plot("maxdisp", "Worst displacement, honest transactions (γ = 1)", "places", HONEST_DISP),
        plot("maxgrp", "Largest group (γ = 1)", "transactions", MAX_GROUP),
    ];
    let title = "Condorcet cycles: n = 21, f = 1, 400 transactions, 60 inducing (none at cycle 0)";
    Ok(Findings { title, rows, summary: None, legend: LEGEND, plots })
}

pub(super) fn rotations(runner: &Runner) -> Result<Findings, Error> {
    let cases = [5, 21, 101].map(|n| Induced { params: most_faults(n), cycles: 1, length: n });
    let rows = induced(runner, &cases)?.by(&["n", "f", "engine"]);
    let title = "Worst displacement, honest transactions";
    let plot = Plot::new("maxdisp", Mark::Bars, title, ["replicas", "places"]);
    let plots = vec![plot.of(&rows, "engine", "n", HONEST_DISP)];
    let title =
        "A different rotation for each replica: γ = 1, 400 transactions, n of them inducing";
    Ok(Findings { title, rows, summary: None, legend: LEGEND, plots })
}
