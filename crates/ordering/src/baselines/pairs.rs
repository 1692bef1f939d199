//! What the graph engines share: the window in arrival order, and the pairs that need counting.
//!
//! A node of their graphs is a position in that order.

use std::ops::Range;

use crate::{
    Kernel, Order, Params, Window,
    band::Evidence,
    graph::{Graph, Set},
    partition::Partition,
    ranks::Columns,
};

pub(super) struct Pairs {
    pub(super) kernel: Kernel,
    pub(super) ranks: Columns<u16>,
    /// The transaction at each node.
    pub(super) line: Vec<u32>,
    /// τ, capped at a value that no count reaches.
    pub(super) tau: u16,
    /// For each node, the words outside which all its pairs are settled in line order.
    near: Vec<Range<u16>>,
}

impl Pairs {
    /// `settled(support, dissent)` must imply an edge, and none back.
    pub(super) fn new(
        window: &Window,
        params: &Params,
        settled: impl Fn(usize, usize) -> bool,
    ) -> Self {
        let evidence = Evidence::new(Kernel::detect(), window.rows(), window.len());
        let line = evidence.line::<u16>(params.faults);
        let band = evidence.band(&line, settled);
        let near = (0..line.len()).map(|node| band.near(node));
        let near = near.map(|words| words.start as u16..words.end as u16).collect();
        let tau = params.tau().try_into().unwrap_or(u16::MAX);
        Self { kernel: evidence.kernel, ranks: band.ranks, line, tau, near }
    }

    pub(super) fn near(&self, node: usize) -> Range<usize> {
        self.near[node].start.into()..self.near[node].end.into()
    }

    /// The order that lists `groups` of nodes.
    pub(super) fn order(&self, mut groups: Partition) -> Order {
        groups.items.iter_mut().for_each(|node| *node = self.line[*node as usize]);
        Order::from(groups)
    }
}

/// The strongly connected components of the whole graph, in a topological order.
pub(super) fn condense(graph: &impl Graph) -> Partition {
    graph.components(&Set::from_fn(graph.len(), |_| true))
}
