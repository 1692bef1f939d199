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
};

/// Algorithm 1 of the FlashOrder paper. It gives exactly the order and groups of
/// [`Reference`](crate::Reference); the groups are the final clusters.
///
/// With n rows of m transactions that disagree only within w places, it takes O(n·m·w) lane
/// operations and O(n·m) memory. At worst w is m, and k clusters take k²/4 bytes more.
#[derive(Clone, Copy, Debug, Default)]
pub struct FlashOrder;

impl FlashOrder {
    /// Orders the window on the given kernel instead of the fastest.
    pub fn order_on(&self, kernel: Kernel, window: &Window, params: &Params) -> Order {
        let evidence = Evidence::new(kernel, window.rows(), window.len());
        let line = evidence.line::<u16>(params.faults);
        Order::from(order(&evidence, &evidence.layout(&line), params, params.delta.resolve(window)))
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

/// The final clusters, each resolved. `layout` is along [`Evidence::line`], and `delta` is
/// this window's δ.
pub(crate) fn order(
    evidence: &Evidence,
    layout: &Layout<u16>,
    params: &Params,
    delta: Fraction,
) -> Partition {
    let positions = embedding::canonical_positions(evidence, layout, params.tau());
    let clusters = clustering::cluster(&positions, delta);
    let groups = quotient::condense(evidence, clusters, params.lambda);
    resolution::resolve(evidence.rows, &positions, groups)
}
