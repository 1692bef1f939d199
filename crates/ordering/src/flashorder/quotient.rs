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
//! computed.

use std::ops::Range;

use super::weights::Weights;
use crate::{
    Fraction,
    band::Evidence,
    graph::{Graph, Set, Side, WORD},
    partition::Partition,
};

/// Merges the clusters that lie on cycles, and returns the final clusters in order.
pub(super) fn condense(
    evidence: &Evidence,
    mut clusters: Partition,
    lambda: Fraction,
) -> Partition {
    if clusters.len() <= 1 {
        return clusters;
    }
    let mut graph = Quotient::new(evidence, &clusters, lambda);
    let components = graph.components(&Set::from_fn(clusters.len(), |_| true));
    if components.len() < clusters.len() {
        drop(graph);
        clusters = unite(&clusters, components.parts());
        if clusters.len() == 1 {
            return clusters;
        }
        graph = Quotient::new(evidence, &clusters, lambda);
    }
    let key = |cluster| clusters.part(cluster).iter().copied().fold(u32::MAX, u32::min);
    unite(&clusters, graph.lexicographic_order(key).into_iter().map(|cluster| [cluster as u32]))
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

/// The graph, stored as its differences from "every cluster points to all later ones".
struct Quotient(Vec<Differences>);

/// For consecutive words of clusters, the bits in which one cluster's edges differ.
#[derive(Clone, Default)]
struct Differences {
    first_word: usize,
    /// Indexed by [`Side`].
    words: Vec<[u64; 2]>,
}

impl Differences {
    /// Records a difference. `other` must not decrease from call to call.
    fn flip(&mut self, other: usize, successor: bool, predecessor: bool) {
        if self.words.is_empty() {
            self.first_word = other / WORD;
        }
        let word = other / WORD - self.first_word;
        if word >= self.words.len() {
            self.words.resize(word + 1, [0; 2]);
        }
        self.words[word][Side::Successors as usize] |= u64::from(successor) << (other % WORD);
        self.words[word][Side::Predecessors as usize] |= u64::from(predecessor) << (other % WORD);
    }
}

impl Quotient {
    fn new(evidence: &Evidence, clusters: &Partition, lambda: Fraction) -> Self {
        let edges =
            |ahead, behind| (lambda.exceeded_by(ahead, behind), lambda.exceeded_by(behind, ahead));
        let settled = |support, dissent| edges(support as u64, dissent as u64) == (true, false);
        let band = evidence.band::<u16>(&clusters.items, settled);
        let mut weights = Weights::new(evidence.kernel, &band.ranks);
        let mut differences = vec![Differences::default(); clusters.len()];
        for a in 0..clusters.len() {
            let own = clusters.range(a);
            let reach = band.reach[own.clone()].iter().copied().fold(0, u32::max) as usize;
            let last = a + clusters.ends[a..].partition_point(|&end| end < reach);
            if last == a {
                continue;
            }
            weights.compute(own, clusters.ends[last]);
            for b in a + 1..=last {
                let (ahead, behind) = weights.between(clusters.range(b));
                let (forward, backward) = edges(ahead, behind);
                if !forward || backward {
                    differences[a].flip(b, !forward, backward);
                    differences[b].flip(a, backward, !forward);
                }
            }
        }
        Self(differences)
    }
}

impl Graph for Quotient {
    fn len(&self) -> usize {
        self.0.len()
    }

    fn near(&self, node: usize) -> Range<usize> {
        let (Differences { first_word, words }, own) = (&self.0[node], node / WORD);
        if words.is_empty() {
            return own..own + 1;
        }
        own.min(*first_word)..(own + 1).max(first_word + words.len())
    }

    fn neighbours(&self, node: usize, side: Side, word: usize) -> u64 {
        let later = u64::MAX.unbounded_shl(node.saturating_sub(word * WORD) as u32);
        let usual = if side == Side::Successors { later } else { !later };
        let Differences { first_word, words } = &self.0[node];
        let flips = word.checked_sub(*first_word).and_then(|word| words.get(word));
        usual ^ flips.map_or(0, |flips| flips[side as usize])
    }
}
