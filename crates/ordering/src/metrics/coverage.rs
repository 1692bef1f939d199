//! Cov. and Cov.c: the robust pairs that an engine's graph keeps, rather than its tie-breaks.
//!
//! The nodes are the groups of the engine's [`Order`]. The edges are rebuilt from the votes, by the
//! engine's [`Structure`]. A robust pair (a, b) is **covered** when a path leads from a's group to
//! b's and none leads back. So a pair inside one group is never covered.

use std::{collections::BTreeMap, ops::AddAssign};

use serde::Serialize;

use super::{MetricsError, Share, Votes, matrix::Matrix, places};
use crate::{Access, Order};

/// When an engine's graph has an edge from group A to group B.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Structure {
    /// `W[A][B] > λ·W[B][A]`, where W sums P over the members.
    Quotient,
    /// Some a in A and b in B have `P[a][b] ≥ τ`, and it is the heavier direction (ties by id).
    Majority,
    /// As [`Majority`](Self::Majority), if a and b also conflict.
    ConflictMajority,
    /// Some a in A binds some b in B.
    Binding,
    /// A is output before B. This bounds the coverage of any graph that the output respects, and
    /// equals RPS if every group is one transaction.
    Sequence,
}

impl Structure {
    /// The structure of the engine called `name`. It is [`Sequence`](Self::Sequence) for an engine
    /// that is unknown, that has no graph, or that has two (`flashorder-strict`).
    pub fn of(name: &str) -> Self {
        match name {
            "flashorder" => Self::Quotient,
            "themis" => Self::Majority,
            "rashnu" => Self::ConflictMajority,
            "aequitas" => Self::Binding,
            _ => Self::Sequence,
        }
    }
}

/// The covered robust pairs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Coverage {
    /// Cov.: among all robust pairs.
    pub all: Share,
    /// Cov.c: among those in which one transaction writes a key that the other reads or writes.
    pub conflicting: Share,
}

impl AddAssign for Coverage {
    fn add_assign(&mut self, other: Self) {
        self.all += other.all;
        self.conflicting += other.conflicting;
    }
}

impl Votes<'_> {
    /// The coverage of an order of this window, which must have read/write sets. For k groups it
    /// takes O(m² + k³/64) steps.
    pub fn coverage(&self, order: &Order, structure: Structure) -> Result<Coverage, MetricsError> {
        let len = self.window.len();
        places(order, len)?;
        let conflicts = conflicts(self.window.access().ok_or(MetricsError::MissingAccess)?);
        let mut group_of = vec![0; len];
        for (group, members) in order.groups().enumerate() {
            members.iter().for_each(|&tx| group_of[tx as usize] = group);
        }
        let mut paths = self.edges(order, &group_of, structure, &conflicts);
        paths.close();

        let (tau, mut coverage) = (self.params.tau(), Coverage::default());
        for (a, b) in (0..len).flat_map(|a| (0..len).map(move |b| (a, b))) {
            let (from, to) = (group_of[a], group_of[b]);
            let robust = self.between(a, b)[0] > tau;
            let covered = paths.get(from, to) & !paths.get(to, from);
            coverage.all.record(robust, covered);
            coverage.conflicting.record(robust & conflicts.get(a, b), covered);
        }
        Ok(coverage)
    }

    fn edges(
        &self,
        order: &Order,
        group_of: &[usize],
        structure: Structure,
        conflicts: &Matrix,
    ) -> Matrix {
        let (tau, groups) = (self.params.tau(), order.groups().len());
        let mut edges = Matrix::new(groups);
        for (from, members) in order.groups().enumerate() {
            let mut weights = vec![(0, 0); groups];
            for a in members.iter().map(|&tx| tx as usize) {
                for (b, &to) in group_of.iter().enumerate() {
                    let [ahead, behind] = self.between(a, b);
                    weights[to] = (weights[to].0 + ahead as u64, weights[to].1 + behind as u64);
                    let heavier = ahead >= tau && (ahead, b) > (behind, a);
                    if match structure {
                        Structure::Quotient => false,
                        Structure::Majority => heavier,
                        Structure::ConflictMajority => heavier && conflicts.get(a, b),
                        Structure::Binding => ahead >= tau && behind < tau,
                        Structure::Sequence => to == from + 1,
                    } {
                        edges.set(from, to);
                    }
                }
            }
            for (to, &(ahead, behind)) in weights.iter().enumerate() {
                if structure == Structure::Quotient && self.params.lambda.exceeded_by(ahead, behind)
                {
                    edges.set(from, to);
                }
            }
        }
        edges
    }
}

fn conflicts(access: &[Access]) -> Matrix {
    let mut users: BTreeMap<u64, Vec<usize>> = BTreeMap::new();
    for (tx, access) in access.iter().enumerate() {
        access
            .reads
            .iter()
            .chain(&access.writes)
            .for_each(|&key| users.entry(key).or_default().push(tx));
    }
    let mut conflicts = Matrix::new(access.len());
    for (writer, access) in access.iter().enumerate() {
        for &user in access.writes.iter().flat_map(|key| &users[key]) {
            conflicts.set(writer, user);
            conflicts.set(user, writer);
        }
    }
    conflicts
}
