//! The graph of the pairs that a [`Protection`] covers, counted on demand.
//!
//! Beyond the [band](crate::band), the earlier transaction has an edge to the later.

use std::ops::Range;

use super::Protection;
use crate::{
    Kernel,
    band::{Band, Evidence, Layout},
    graph::{Graph, Set, Side, WORD},
    kernel::{Pairs, Support},
    sieve::{Query, Sought},
};

/// Nodes are positions on a line.
pub(crate) struct PairGraph {
    pub(super) kernel: Kernel,
    band: Band<u16>,
    most_dissent: u16,
    support: Support,
}

impl PairGraph {
    /// For binding pairs, `tau` must be from 1 to the number of rows; otherwise nothing binds.
    pub(crate) fn new(
        evidence: &Evidence,
        layout: Layout<u16>,
        protection: Protection,
        tau: usize,
    ) -> Self {
        let reach = evidence.reach(&layout, |ahead, behind| protection.covers(ahead, behind, tau));
        let band = Band::new(layout.ranks, reach);
        let (most_dissent, support) = match protection {
            Protection::Binding => (tau - 1, Support::AtLeast(tau as u16)),
            Protection::Majority => (evidence.voters().saturating_sub(1) / 2, Support::Majority),
        };
        // Every row that holds either of a pair takes a side.
        let implied = evidence.fewest_holders() > 2 * most_dissent;
        Self {
            kernel: evidence.kernel,
            band,
            most_dissent: most_dissent as u16,
            support: if implied { Support::Implied } else { support },
        }
    }

    pub(super) fn len(&self) -> usize {
        self.band.reach.len()
    }

    /// The most dissent that an edge can have.
    pub(super) fn most_dissent(&self) -> u16 {
        self.most_dissent
    }

    /// Nothing from this position on has an edge to `node`.
    pub(super) fn reach(&self, node: usize) -> usize {
        self.band.reach[node] as usize
    }

    /// `node` has an edge from everything in a word before these, and to everything after them.
    pub(super) fn near(&self, node: usize) -> Range<usize> {
        self.band.near(node)
    }

    /// Those of the bits `among` of `word` with an edge to `node`. Fills in their `dissent`.
    pub(super) fn predecessors(
        &self,
        node: usize,
        word: usize,
        among: u64,
        dissent: &mut [u16; WORD],
    ) -> u64 {
        let pairs =
            Pairs { side: Side::Predecessors, support: self.support, dissent: self.most_dissent };
        self.kernel.pairs(&self.band.ranks, node, word, among, pairs, dissent)
    }

    /// The edges that have at most this much dissent.
    pub(super) fn up_to(&self, dissent: u16) -> impl Graph {
        UpTo { graph: self, dissent }
    }
}

struct UpTo<'a> {
    graph: &'a PairGraph,
    dissent: u16,
}

impl Graph for UpTo<'_> {
    fn len(&self) -> usize {
        self.graph.len()
    }

    fn near(&self, node: usize) -> Range<usize> {
        self.graph.near(node)
    }

    fn has_every_far_edge(&self) -> bool {
        self.dissent == self.graph.most_dissent()
    }

    fn neighbours(&self, node: usize, side: Side, word: usize) -> u64 {
        self.neighbours_among(node, side, word, u64::MAX)
    }

    fn neighbours_among(&self, node: usize, side: Side, word: usize, among: u64) -> u64 {
        let PairGraph { kernel, band, support, .. } = self.graph;
        let pairs = Pairs { side, support: *support, dissent: self.dissent };
        kernel.pairs(&band.ranks, node, word, among, pairs, &mut [0; WORD])
    }

    fn scan<T>(
        &self,
        node: usize,
        sought: Sought,
        among: &Set,
        words: Range<usize>,
        look: impl FnMut(usize) -> Option<T>,
    ) -> Option<T> {
        let query = Query { node, among, sought, threshold: usize::from(self.dissent) + 1 };
        self.graph.band.scan(self.graph.kernel, query, words, look)
    }
}
