//! Running an engine on a window, and the columns that experiments share.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Instant;

use flashorder_ordering::metrics::{self, Share, Structure, Votes};
use flashorder_ordering::{Engine, Order, Params, Window};

use crate::{Error, table::Column, traffic::Traffic};

pub(crate) const RPS: Column = Column::mean("rps", "RPS", 3);
pub(crate) const CEILING: Column = Column::mean("rps_ceiling", "ceiling", 3);
pub(crate) const MAX_DISP: Column = Column::mean("max_disp", "MaxDisp", 0);
pub(crate) const HONEST_DISP: Column = Column::mean("max_disp_honest", "honest", 0);
pub(crate) const COV: Column = Column::mean("cov", "Cov.", 3);
pub(crate) const COV_C: Column = Column::mean("cov_c", "Cov.c", 3);
pub(crate) const MAX_GROUP: Column = Column::mean("max_group", "MaxGrp", 0);
pub(crate) const INVERTED: Column = Column::mean("inverted_protected", "inverted", 1);
pub(crate) const TIME: Column = Column::median("time_us", "µs", 0);

/// The columns of [`fairness`], and what they mean.
pub(crate) const FAIRNESS: [Column; 9] =
    [RPS, CEILING, MAX_DISP, HONEST_DISP, COV, COV_C, MAX_GROUP, INVERTED, TIME];
pub(crate) const LEGEND: &str = "\
    honest: MaxDisp without the inducing transactions. inverted: protected pairs out of order.\n\
    µs: the engine's median time. Cov. is an upper bound for an engine with no known graph.";

/// The engine's order and its time in microseconds. The engine may be anyone's, so it is checked.
pub(crate) fn order(
    engine: &dyn Engine,
    window: &Window,
    params: &Params,
) -> Result<(Order, f64), Error> {
    let start = Instant::now();
    let result = catch_unwind(AssertUnwindSafe(|| engine.order(window, params)));
    let time = start.elapsed().as_nanos() as f64 / 1e3;
    let cause = match result {
        Ok(Ok(order)) if order.is_permutation_of(window.len()) => return Ok((order, time)),
        Ok(Ok(_)) => "it did not return each transaction exactly once".into(),
        Ok(Err(cause)) => cause.to_string(),
        Err(_) => "it panicked".into(),
    };
    Err(Error::Engine { name: engine.name().into(), cause })
}

/// The paper's convention: with no robust pair, all are satisfied.
pub(crate) fn rate(share: Share) -> f64 {
    share.ratio().unwrap_or(1.0)
}

pub(crate) fn percent(happened: bool) -> f64 {
    if happened { 100.0 } else { 0.0 }
}

/// Whether the engine puts `attempt.0` ahead of `attempt.1`.
pub(crate) fn front_runs(
    engine: &dyn Engine,
    window: &Window,
    params: &Params,
    attempt: (u32, u32),
) -> Result<bool, Error> {
    Ok(metrics::front_runs(&order(engine, window, params)?.0, &[attempt])?.count == 1)
}

/// The values of [`FAIRNESS`].
pub(crate) fn fairness(
    engine: &dyn Engine,
    traffic: &Traffic,
    window: &Window,
    params: &Params,
    votes: &Votes,
) -> Result<Vec<f64>, Error> {
    let (order, time) = order(engine, window, params)?;
    let tally = votes.tally(&order)?;
    let coverage = votes.coverage(&order, Structure::of(engine.name()))?;
    Ok(vec![
        rate(tally.rps),
        rate(tally.ceiling),
        metrics::max_displacement(&order, &traffic.ids)? as f64,
        metrics::max_displacement(&order, traffic.honest())? as f64,
        rate(coverage.all),
        rate(coverage.conflicting),
        tally.max_group as f64,
        tally.inverted_protected.count as f64,
        time,
    ])
}
