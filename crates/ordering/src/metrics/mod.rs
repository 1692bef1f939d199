//! How fair an order is.
//!
//! Count a window's pairs once, as [`Votes`], and judge any number of orders against them.
//!
//! | metric | from | needs |
//! |---|---|---|
//! | RPS and its ceiling, MaxGrp, flipped pairs, inverted protected pairs | [`Votes::tally`] | rows |
//! | Cov. and Cov.c | [`Votes::coverage`] | rows, and the engine's kind of graph |
//! | MaxDisp | [`max_displacement`] | the true order |
//! | front-running success | [`front_runs`] | who attacked whom |
//!
//! Results are whole counts, so those of several windows add up with `+=`.
//!
//! ```
//! use flashorder_ordering::{Order, Params, Window, metrics::Votes};
//!
//! let window = Window::new(3, vec![vec![0, 1, 2]; 5])?;
//! let tally = Votes::new(&window, &Params::new(5, 1))?.tally(&Order::new(vec![1, 0, 2]))?;
//! assert_eq!((tally.rps.count, tally.rps.total), (2, 3));
//! assert_eq!(tally.inverted_protected.count, 1);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod coverage;
mod matrix;
mod tally;
mod votes;

use std::ops::AddAssign;

pub use coverage::{Coverage, Structure};
use serde::Serialize;
pub use tally::Tally;
pub use votes::Votes;

use crate::Order;

/// The largest window that [`Votes`] takes. It then holds about 140 MB, and twice that at worst
/// while it is built.
pub const MAX_MEASURED: usize = 8192;

/// Why a metric cannot be computed.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum MetricsError {
    /// The window is larger than [`MAX_MEASURED`].
    #[error("metrics take at most {MAX_MEASURED} transactions, not {0}; use a smaller window")]
    TooLarge(usize),
    /// An order drops, repeats or invents a transaction.
    #[error("the order does not hold each of the window's {0} transactions exactly once")]
    NotAPermutation(usize),
    /// A pair names a transaction that the order lacks.
    #[error("transaction {0} is not in the order")]
    Unknown(u32),
    /// Coverage needs [`Window::access`](crate::Window::access).
    #[error("coverage needs read/write sets; add them to the window")]
    MissingAccess,
}

/// `count` cases out of `total`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Share {
    /// The cases that have the property.
    pub count: u64,
    /// All cases.
    pub total: u64,
}

impl Share {
    /// `count / total`, or `None` if there are no cases.
    pub fn ratio(self) -> Option<f64> {
        (self.total > 0).then(|| self.count as f64 / self.total as f64)
    }

    #[inline(always)]
    fn record(&mut self, is_case: bool, holds: bool) {
        self.total += u64::from(is_case);
        self.count += u64::from(is_case & holds);
    }
}

impl AddAssign for Share {
    fn add_assign(&mut self, other: Self) {
        self.count += other.count;
        self.total += other.total;
    }
}

/// MaxDisp: the furthest that any transaction of `truth` lies from its place there.
///
/// `truth` may list only some of the transactions, such as the honest ones. The others are then
/// taken out of `order` first.
pub fn max_displacement(order: &Order, truth: &[u32]) -> Result<usize, MetricsError> {
    let places = places(order, order.sequence().len())?;
    let ranked = truth.iter().enumerate().map(|(rank, &tx)| Ok((place(&places, tx)?, rank)));
    let mut ranked = ranked.collect::<Result<Vec<_>, _>>()?;
    ranked.sort_unstable();
    Ok(ranked.iter().enumerate().map(|(place, &(_, rank))| place.abs_diff(rank)).fold(0, Ord::max))
}

/// Front-running success: of the `(attacker, victim)` pairs, those with the attacker first.
pub fn front_runs(order: &Order, attempts: &[(u32, u32)]) -> Result<Share, MetricsError> {
    let places = places(order, order.sequence().len())?;
    let mut successes = Share::default();
    for &(attacker, victim) in attempts {
        successes.record(true, place(&places, attacker)? < place(&places, victim)?);
    }
    Ok(successes)
}

/// Each transaction's place in an order of `0..len`.
fn places(order: &Order, len: usize) -> Result<Vec<u32>, MetricsError> {
    if !order.is_permutation_of(len) {
        return Err(MetricsError::NotAPermutation(len));
    }
    let mut places = vec![0; len];
    order.sequence().iter().zip(0..).for_each(|(&tx, place)| places[tx as usize] = place);
    Ok(places)
}

fn place(places: &[u32], tx: u32) -> Result<u32, MetricsError> {
    places.get(tx as usize).copied().ok_or(MetricsError::Unknown(tx))
}
