//! The graphs of the release rule, counted on demand: a → b when `P[b][a]` is below a threshold.
//!
//! Beyond the [band](crate::band), dissent is below τ and support reaches the higher threshold. So
//! in either graph the earlier transaction has an edge to the later, and not the reverse.

use std::ops::Range;

use crate::{
    Kernel,
    band::{Band, Evidence},
    graph::{Graph, Set, Side},
    ranks::Rank,
    sieve::{Query, Sought},
};

/// The band that both graphs share. Nodes are positions on a line.
pub(super) struct Pairs<R> {
    kernel: Kernel,
    band: Band<R>,
    tau: R,
    higher: R,
}

impl<R: Rank> Pairs<R> {
    /// The `higher` threshold is at least `tau`.
    pub(super) fn new(evidence: &Evidence, line: &[u32], tau: usize, higher: usize) -> Self {
        let band = evidence.band(line, |support, dissent| support >= higher && dissent < tau);
        let [tau, higher] = [tau, higher].map(|it| R::of(it.min(evidence.rows.len() + 1)));
        Self { kernel: evidence.kernel, band, tau, higher }
    }

    pub(super) fn binding(&self) -> impl Graph {
        Below { pairs: self, threshold: self.tau }
    }

    /// The graph of the higher threshold.
    pub(super) fn weaker(&self) -> impl Graph {
        Below { pairs: self, threshold: self.higher }
    }
}

struct Below<'a, R> {
    pairs: &'a Pairs<R>,
    threshold: R,
}

impl<R: Rank> Graph for Below<'_, R> {
    fn len(&self) -> usize {
        self.pairs.band.reach.len()
    }

    fn near(&self, node: usize) -> Range<usize> {
        self.pairs.band.near(node)
    }

    fn neighbours(&self, node: usize, side: Side, word: usize) -> u64 {
        self.pairs.kernel.undisputed(&self.pairs.band.ranks, node, word, side, self.threshold)
    }

    fn scan<T>(
        &self,
        node: usize,
        sought: Sought,
        among: &Set,
        words: Range<usize>,
        look: impl FnMut(usize) -> Option<T>,
    ) -> Option<T> {
        let query = Query { node, among, sought, threshold: self.threshold.index() };
        self.pairs.band.scan(self.pairs.kernel, query, words, look)
    }
}
