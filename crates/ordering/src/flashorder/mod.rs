//! The `flashorder` engine: Algorithm 1 of the FlashOrder paper, without the matrix P.
//!
//! | phase of the paper | module |
//! |---|---|
//! | 1. robust canonical embedding | [`embedding`] |
//! | 2. adaptive geometric clustering | [`clustering`] |
//! | 2. quotient graph projection | [`quotient`] |
//! | 3. hierarchical order resolution | [`resolution`] |

mod clustering;
mod embedding;
mod quotient;
mod resolution;
mod weights;

use crate::{
    Engine, EngineError, Fraction, Kernel, Order, Params, Window,
    band::{Evidence, Layout},
    partition::Partition,
    runs::Runs,
};

/// Algorithm 1 of the FlashOrder paper. It gives exactly the order and groups of
/// [`Reference`](crate::Reference); the groups are the final clusters.
///
/// With n rows of m transactions that disagree only within w places, it takes O(n·m·w) lane
/// operations, and at worst w is m. With δ > 1, a stretch that no row separates or reorders counts
/// as one place. Memory is O(n·m) on any input.
#[derive(Clone, Copy, Debug, Default)]
pub struct FlashOrder;

impl FlashOrder {
    /// Orders the window on the given kernel instead of the fastest.
    #[doc(hidden)]
    pub fn order_on(&self, kernel: Kernel, window: &Window, params: &Params) -> Order {
        let delta = params.delta.resolve(window);
        let runs = runs(window, delta);
        let evidence = Evidence::new(kernel, &runs.rows, runs.len());
        let line = evidence.line::<u16>(params.faults);
        Order::from(order(&runs, &evidence, &evidence.layout(&line), params, delta))
    }
}

impl Engine for FlashOrder {
    fn name(&self) -> &str {
        "flashorder"
    }

    fn order(&self, window: &Window, params: &Params) -> Result<Order, EngineError> {
        Ok(self.order_on(Kernel::detect(), window, params))
    }
}

/// The runs that [`order`] can treat as units at this window's δ.
pub(crate) fn runs(window: &Window, delta: Fraction) -> Runs<'_> {
    match clustering::keeps_runs_whole(delta) {
        true => Runs::find(window.rows(), window.len(), |_| true),
        false => Runs::singletons(window.rows(), window.len()),
    }
}

/// The final clusters of transactions, each resolved. `evidence` is over the [`runs`] for `delta`,
/// and `layout` is along [`Evidence::line`].
pub(crate) fn order(
    runs: &Runs,
    evidence: &Evidence,
    layout: &Layout<u16>,
    params: &Params,
    delta: Fraction,
) -> Partition {
    let positions = embedding::canonical_positions(runs, evidence, layout, params.tau());
    let clusters = clustering::cluster(runs, &positions, delta);
    let groups = quotient::condense(runs, evidence, clusters, params.lambda);
    resolution::resolve(runs, evidence, &positions, &groups)
}
