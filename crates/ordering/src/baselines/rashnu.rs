//! Rashnu: Themis, for only the pairs whose order can change the state.
//!
//! **Edge rule:** a → b when a and b conflict, `P[a][b] ≥ τ`, and either `P[a][b] > P[b][a]`, or
//! the two are equal and a has the lower id. They conflict when one writes a key that the other
//! reads or writes.
//!
//! The strongly connected components leave in a topological order, each along a
//! [Hamiltonian cycle](super::hamilton). Rows are counted only where there is a conflict, or inside
//! a component.

use std::ops::Range;

use super::{conflicts::Conflicts, hamilton::unspool, majority::Majority, pairs::condense};
use crate::{
    Engine, EngineError, Needs, Order, Params, Window,
    graph::{Graph, Set, Side, WORD},
};

/// The `rashnu` engine: [`Themis`](super::Themis) with edges only between transactions whose
/// read/write sets conflict. Its groups are the strongly connected components.
#[derive(Clone, Copy, Debug, Default)]
pub struct Rashnu;

impl Engine for Rashnu {
    fn name(&self) -> &str {
        "rashnu"
    }

    fn needs(&self) -> Needs {
        Needs::default().with_access()
    }

    fn order(&self, window: &Window, params: &Params) -> Result<Order, EngineError> {
        let access = window.access().ok_or(EngineError::MissingAccess)?;
        let majority = Majority::new(window, params);
        let conflicts = Conflicts::new(access, &majority.pairs.line);
        let components = condense(&Dependencies { majority: &majority, conflicts: &conflicts });
        Ok(unspool(&majority, components))
    }
}

/// The majority graph less the pairs that do not conflict. No edge is implicit here.
struct Dependencies<'a> {
    majority: &'a Majority,
    conflicts: &'a Conflicts,
}

impl Graph for Dependencies<'_> {
    fn len(&self) -> usize {
        self.majority.len()
    }

    fn near(&self, _: usize) -> Range<usize> {
        0..self.len().div_ceil(WORD)
    }

    fn neighbours(&self, node: usize, side: Side, word: usize) -> u64 {
        let (conflicts, band) = (self.conflicts.with(node, word), self.majority.near(node));
        if conflicts != 0 && band.contains(&word) {
            conflicts & self.majority.neighbours(node, side, word)
        } else if (word >= band.end) == (side == Side::Successors) {
            conflicts
        } else {
            0
        }
    }

    fn last_neighbour(&self, node: usize, side: Side, among: &Set, end: usize) -> Option<usize> {
        let one_side = self.conflicts.has_any(node).then_some(OneSide(self, side))?;
        one_side.last_neighbour(node, side, among, end)
    }
}

/// The graph for a search of one side. No successor lies before the band and no predecessor after
/// it, so those words need no visit, which keeps a search linear.
struct OneSide<'a>(&'a Dependencies<'a>, Side);

impl Graph for OneSide<'_> {
    fn len(&self) -> usize {
        self.0.len()
    }

    fn near(&self, node: usize) -> Range<usize> {
        let band = self.0.majority.near(node);
        match self.1 {
            Side::Successors => band.start..self.0.near(node).end,
            Side::Predecessors => 0..band.end,
        }
    }

    fn neighbours(&self, node: usize, side: Side, word: usize) -> u64 {
        self.0.neighbours(node, side, word)
    }
}
