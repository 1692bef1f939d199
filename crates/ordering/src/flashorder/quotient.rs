//! The quotient graph: clusters, with an edge A → B when `W[A][B] > λ·W[B][A]`. Its cycles are
//! merged, and what remains is sorted topologically, least key (least id) first.
//!
//! The paper merges one strongly connected component at a time and recomputes edges. One pass
//! gives the same clusters. If a sum of weights exceeds λ times another, one of its terms does, so
//! a merged cluster has an edge only where one of its parts had it: a merge creates no cycle. Nor
//! does it touch the edges inside another component. So the final clusters are the components of
//! the first graph. A merge can remove edges, though, so they are recomputed before the sort.
//!
//! Likewise, if every pair of transactions from A and B would make the edge A → B and not its
//! reverse, so do their sums. That holds beyond the [band](crate::band), where weights are never
//! computed. Inside it they are computed when a search asks, so no matrix is ever kept.

use std::{
    cell::{Cell, RefCell},
    ops::Range,
};

use super::weights::Weights;
use crate::{
    Fraction,
    band::Evidence,
    graph::{Graph, Set, Side, WORD, onwards},
    partition::Partition,
    runs::Runs,
};

/// Merges the clusters of runs that lie on cycles, and returns the final clusters in order.
pub(super) fn condense(
    runs: &Runs,
    evidence: &Evidence,
    mut clusters: Partition,
    lambda: Fraction,
) -> Partition {
    // One merge leaves no cycle, so there are at most two rounds.
    while clusters.len() > 1 {
        let graph = Quotient::new(runs, evidence, &clusters, lambda);
        let least = |&run: &u32| runs.members(run).iter().copied().fold(u32::MAX, u32::min);
        let key = |cluster| clusters.part(cluster).iter().map(least).fold(u32::MAX, u32::min);
        let order = graph.lexicographic_order(key);
        if order.len() == clusters.len() {
            return unite(&clusters, order.into_iter().map(|cluster| [cluster as u32]));
        }
        let components = graph.components(&Set::from_fn(clusters.len(), |_| true));
        clusters = unite(&clusters, components.parts());
    }
    clusters
}

/// One part for each list of clusters.
fn unite(clusters: &Partition, lists: impl Iterator<Item = impl AsRef<[u32]>>) -> Partition {
    let mut united =
        Partition { items: Vec::with_capacity(clusters.items.len()), ends: Vec::new() };
    for list in lists {
        for &cluster in list.as_ref() {
            united.items.extend_from_slice(clusters.part(cluster as usize));
        }
        united.close();
    }
    united
}

/// Nodes are clusters, which lie on the line one after another.
struct Quotient<'a> {
    clusters: &'a Partition,
    lambda: Fraction,
    /// The terms of λ, if they are small enough for [`Weights::duel`].
    ratio: Option<(u16, u16)>,
    weights: RefCell<Weights>,
    /// For each cluster, the first that is beyond its reach.
    reach: Vec<usize>,
    /// The furthest reach in each word.
    word_reach: Vec<usize>,
    /// For each cluster, the first that reaches it.
    reached_from: Vec<usize>,
    /// Each cluster's edges in the last even and the last odd word asked for. That is all of a
    /// narrow band, and in a wide one a search asks for the same word until it is done with it.
    recent: Vec<[Cell<Option<Edges>>; 2]>,
}

/// One cluster's neighbours in one word.
#[derive(Clone, Copy)]
struct Edges {
    word: u32,
    /// Indexed by [`Side`].
    bits: [u64; 2],
}

impl<'a> Quotient<'a> {
    fn new(runs: &Runs, evidence: &Evidence, clusters: &'a Partition, lambda: Fraction) -> Self {
        let edge = |ahead: usize, behind: usize| lambda.exceeded_by(ahead as u64, behind as u64);
        let settled = |support, dissent| edge(support, dissent) && !edge(dissent, support);
        let band = evidence.band::<u16>(&clusters.items, settled);
        let (mut reach, mut reached_from) = (Vec::new(), Vec::new());
        for a in 0..clusters.len() {
            let end = band.reach[clusters.range(a)].iter().copied().fold(0, u32::max) as usize;
            // Clusters are not empty, so the answer is no further off than `end` is.
            let ends = &clusters.ends[a..clusters.len().min(a + end - clusters.ends[a])];
            reach.push(a + 1 + ends.partition_point(|&other| other < end));
            reached_from.resize(reached_from.len().max(reach[a]), a);
        }

        let sizes = clusters.items.iter().map(|&run| runs.size(run) as u16).collect();
        let most = u16::MAX / evidence.rows.len().max(1) as u16;
        let small = |term: u64| u16::try_from(term).ok().filter(|&term| term <= most);
        Self {
            ratio: small(lambda.numerator()).zip(small(lambda.denominator())),
            weights: RefCell::new(Weights::new(evidence.kernel, band.ranks, sizes)),
            word_reach: reach.chunks(WORD).map(|word| *word.iter().max().unwrap_or(&0)).collect(),
            recent: vec![Default::default(); clusters.len()],
            clusters,
            lambda,
            reach,
            reached_from,
        }
    }

    /// The stretch of `word` outside which the band settles every edge of `node`.
    fn open(&self, node: usize, word: usize) -> Range<usize> {
        let (start, end) = (word * WORD, (word + 1) * WORD);
        if self.word_reach[word] <= node {
            return start..start;
        }
        let mut earlier = start.max(self.reached_from[node])..end.min(node);
        let first = earlier.find(|&other| self.reach[other] > node).unwrap_or(node + 1);
        let beyond = if self.reach[node] > node + 1 { self.reach[node] } else { node };
        first.max(start)..beyond.min(end)
    }

    /// The bits, from the first of `others`, of the successors and the predecessors of `node`.
    fn weigh(&self, node: usize, others: Range<usize>) -> [u64; 2] {
        let (own, mut weights) = (self.clusters.range(node), self.weights.borrow_mut());
        let span = self.clusters.range(others.start).start..self.clusters.ends[others.end - 1];
        if let Some(ratio) = self.ratio.filter(|_| own.len() == 1 && span.len() == others.len()) {
            return weights.duel(own.start, span, ratio);
        }
        weights.compute(own, span);
        others.rev().fold([0; 2], |[successors, predecessors], other| {
            let (ahead, behind) = weights.between(self.clusters.range(other));
            [
                successors << 1 | u64::from(self.lambda.exceeded_by(ahead, behind)),
                predecessors << 1 | u64::from(self.lambda.exceeded_by(behind, ahead)),
            ]
        })
    }

    fn edges(&self, node: usize, word: usize) -> Edges {
        let (later, open) = (onwards(node, word), self.open(node, word));
        let mut bits = [later, !later];
        if !open.is_empty() {
            let mask = onwards(open.start, word) & !onwards(open.end, word);
            for (bits, weighed) in bits.iter_mut().zip(self.weigh(node, open.clone())) {
                *bits = *bits & !mask | weighed << (open.start % WORD) & mask;
            }
        }
        Edges { word: word as u32, bits }
    }
}

impl Graph for Quotient<'_> {
    fn len(&self) -> usize {
        self.clusters.len()
    }

    fn near(&self, node: usize) -> Range<usize> {
        self.reached_from[node] / WORD..self.reach[node].div_ceil(WORD)
    }

    fn neighbours(&self, node: usize, side: Side, word: usize) -> u64 {
        let recent = &self.recent[node][word % 2];
        let known = recent.get().filter(|edges| edges.word as usize == word);
        let edges = known.unwrap_or_else(|| self.edges(node, word));
        recent.set(Some(edges));
        edges.bits[side as usize]
    }
}
