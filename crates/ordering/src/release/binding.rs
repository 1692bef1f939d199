//! The graph of binding pairs, counted on demand: a → b when `P[b][a] < τ`.
//!
//! Beyond the [band](crate::band), dissent is below τ and support is at least τ, so the earlier
//! transaction binds the later and not the reverse.

use std::ops::Range;

use crate::{
    Kernel,
    band::{Band, Evidence},
    graph::{Graph, Side, WORD},
};

/// Nodes are positions on a line.
pub(super) struct Binding {
    kernel: Kernel,
    band: Band<u32>,
    /// For each word, the first word with a transaction whose reach extends into it.
    reached_from: Vec<usize>,
    tau: u32,
}

impl Binding {
    pub(super) fn new(evidence: &Evidence, line: &[u32], tau: usize) -> Self {
        let band = evidence.band(line, |support, dissent| support >= tau && dissent < tau);
        let reached_from = band.reached_from();
        Self {
            kernel: evidence.kernel,
            band,
            reached_from,
            tau: tau.try_into().unwrap_or(u32::MAX),
        }
    }
}

impl Graph for Binding {
    fn len(&self) -> usize {
        self.band.reach.len()
    }

    fn near(&self, node: usize) -> Range<usize> {
        self.reached_from[node / WORD]..(self.band.reach[node] as usize).div_ceil(WORD)
    }

    fn neighbours(&self, node: usize, side: Side, word: usize) -> u64 {
        let (bind_it, bound_by_it) = self.kernel.below(&self.band.ranks, node, word, self.tau);
        match side {
            Side::Successors => bound_by_it,
            Side::Predecessors => bind_it,
        }
    }
}
