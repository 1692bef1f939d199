//! Aequitas: γ-batch-order-fairness, with each cycle delivered as one batch.
//!
//! **Edge rule:** a → b when `P[a][b] ≥ τ` and `P[b][a] < τ`, that is, when a binds b.
//!
//! The strongly connected components leave in a topological order, each sorted by id.

use std::ops::Range;

use super::pairs::{Pairs, condense};
use crate::{
    Engine, EngineError, Order, Params, Window,
    graph::{Graph, Side},
};

/// The `aequitas` engine. Its groups are the cycles of binding pairs, sorted by id inside.
#[derive(Clone, Copy, Debug, Default)]
pub struct Aequitas;

impl Engine for Aequitas {
    fn name(&self) -> &str {
        "aequitas"
    }

    fn order(&self, window: &Window, params: &Params) -> Result<Order, EngineError> {
        let tau = params.tau();
        let graph = Binds(Pairs::new(window, params, |ahead, behind| ahead >= tau && behind < tau));
        let Order(mut batches, _) = graph.0.order(condense(&graph));
        for batch in 0..batches.len() {
            let range = batches.range(batch);
            batches.items[range].sort_unstable();
        }
        Ok(Order::from(batches))
    }
}

struct Binds(Pairs);

impl Graph for Binds {
    fn len(&self) -> usize {
        self.0.line.len()
    }

    fn near(&self, node: usize) -> Range<usize> {
        self.0.near(node)
    }

    fn neighbours(&self, node: usize, side: Side, word: usize) -> u64 {
        let (few_ahead, few_behind) = self.0.kernel.below(&self.0.ranks, node, word, self.0.tau);
        match side {
            Side::Successors => few_behind & !few_ahead,
            Side::Predecessors => few_ahead & !few_behind,
        }
    }
}
