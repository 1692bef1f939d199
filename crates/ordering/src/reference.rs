//! Algorithm 1 of the FlashOrder paper, step by step on dense matrices.
//!
//! This is the definition that the production path is tested against, so the two share no code
//! but the estimate behind an automatic δ.
//!
//! 1. `P[a][b]` counts the rows that hold a, and lack b or have it later.
//! 2. The canonical position of b counts the a with `P[a][b] > τ`.
//! 3. Sorted by position and id, neighbours less than δ apart share a cluster.
//! 4. `W[A][B]` sums P over two clusters, and A → B when `W[A][B] > λ·W[B][A]`.
//! 5. While there is a cycle, the strongly connected component with the smallest key (its least
//!    id) becomes one cluster, whose edges follow from the summed weights.
//! 6. Clusters leave in topological order, smallest key first. Inside one, transactions sort by
//!    net score (highest first), position and id.

use std::cmp::Reverse;

use crate::{Engine, EngineError, Fraction, Order, Params, Window};

/// The plain dense-matrix implementation of `flashorder`: O(n·m²) time and O(m²) memory.
#[derive(Clone, Copy, Debug, Default)]
pub struct Reference;

impl Engine for Reference {
    fn name(&self) -> &str {
        "flashorder-reference"
    }

    fn order(&self, window: &Window, params: &Params) -> Result<Order, EngineError> {
        Ok(Self::order_from(&preferences(window)?, window, params))
    }
}

impl Reference {
    /// The largest window it takes. P is then 512 MiB.
    pub const MAX_WINDOW: usize = 16_384;

    /// Steps 2 to 6.
    pub(crate) fn order_from(p: &[Vec<u16>], window: &Window, params: &Params) -> Order {
        let m = window.len();
        let tau = params.tau();
        let mut position = vec![0u32; m];
        for (a, row) in p.iter().enumerate() {
            for (b, (position, &count)) in position.iter_mut().zip(row).enumerate() {
                *position += u32::from(a != b && usize::from(count) > tau);
            }
        }

        let delta = params.delta.resolve(window);
        let mut line: Vec<usize> = (0..m).collect();
        line.sort_by_key(|&tx| (position[tx], tx));
        let near = |&a: &usize, &b: &usize| {
            Fraction::new((position[b] - position[a]).into(), 1).is_some_and(|gap| gap < delta)
        };
        let mut graph = Graph::new(line.chunk_by(near).map(Vec::from).collect(), p, params.lambda);
        while let Some(cycle) = graph.first_cycle() {
            graph.merge(&cycle);
        }

        Order::grouped(graph.topological_order().into_iter().map(|cluster| {
            let members = &graph.members[cluster];
            let mut score = vec![0i64; members.len()];
            for (i, &a) in members.iter().enumerate() {
                for (j, &b) in members.iter().enumerate() {
                    score[i] += i64::from(p[a][b]);
                    score[j] -= i64::from(p[a][b]);
                }
            }
            let mut ranked: Vec<_> = members.iter().zip(score).collect();
            ranked.sort_by_key(|&(&tx, score)| (Reverse(score), position[tx], tx));
            ranked.into_iter().map(|(&tx, _)| tx as u32).collect::<Vec<_>>()
        }))
    }
}

/// Step 1.
pub(crate) fn preferences(window: &Window) -> Result<Vec<Vec<u16>>, EngineError> {
    let m = window.len();
    if m > Reference::MAX_WINDOW {
        return Err(EngineError::TooLarge { len: m, limit: Reference::MAX_WINDOW });
    }
    let mut p = vec![vec![0u16; m]; m];
    for row in window.rows() {
        for (rank, &a) in row.iter().enumerate() {
            let counts = &mut p[a as usize];
            for &b in &row[rank + 1..] {
                counts[b as usize] += 1;
            }
        }
        let mut held = vec![false; m];
        row.iter().for_each(|&tx| held[tx as usize] = true);
        let lacking: Vec<usize> = (0..m).filter(|&tx| !held[tx]).collect();
        for &a in row {
            lacking.iter().for_each(|&b| p[a as usize][b] += 1);
        }
    }
    Ok(p)
}

/// The quotient graph. Clusters are numbered in key order, and a merge keeps the lowest number.
struct Graph {
    members: Vec<Vec<usize>>,
    alive: Vec<usize>,
    weight: Vec<Vec<u64>>,
    lambda: Fraction,
}

impl Graph {
    fn new(mut members: Vec<Vec<usize>>, p: &[Vec<u16>], lambda: Fraction) -> Self {
        members.iter_mut().for_each(|cluster| cluster.sort_unstable());
        members.sort_by_key(|cluster| cluster[0]);
        let sum = |from: &[usize], to: &[usize]| -> u64 {
            from.iter().map(|&a| to.iter().map(|&b| u64::from(p[a][b])).sum::<u64>()).sum()
        };
        let weight = members.iter().map(|a| members.iter().map(|b| sum(a, b)).collect()).collect();
        Self { alive: (0..members.len()).collect(), members, weight, lambda }
    }

    fn edge(&self, a: usize, b: usize) -> bool {
        a != b && self.lambda.exceeded_by(self.weight[a][b], self.weight[b][a])
    }

    /// The nontrivial strongly connected component with the smallest key, by Kosaraju's method.
    fn first_cycle(&self) -> Option<Vec<usize>> {
        let mut seen = vec![false; self.members.len()];
        let mut finished = Vec::new();
        for &root in &self.alive {
            finished.extend(search(&self.alive, root, &mut seen, |a, b| self.edge(a, b)));
        }
        seen.fill(false);
        let components = finished.iter().rev().map(|&root| {
            let mut component = search(&self.alive, root, &mut seen, |a, b| self.edge(b, a));
            component.sort_unstable();
            component
        });
        components.filter(|component| component.len() > 1).min()
    }

    fn merge(&mut self, cycle: &[usize]) {
        let kept = cycle[0];
        for &gone in &cycle[1..] {
            self.alive.retain(|&cluster| cluster != gone);
            for &other in &self.alive {
                self.weight[kept][other] += self.weight[gone][other];
                self.weight[other][kept] += self.weight[other][gone];
            }
            let members = std::mem::take(&mut self.members[gone]);
            self.members[kept].extend(members);
        }
    }

    fn topological_order(&self) -> Vec<usize> {
        let entering = |b| self.alive.iter().filter(|&&a| self.edge(a, b)).count();
        let mut waiting: Vec<_> = self.alive.iter().map(|&b| (b, entering(b))).collect();
        let mut order = Vec::new();
        while let Some(next) = waiting.iter().position(|&(_, edges)| edges == 0) {
            let (a, _) = waiting.remove(next);
            waiting.iter_mut().for_each(|(b, edges)| *edges -= usize::from(self.edge(a, *b)));
            order.push(a);
        }
        order
    }
}

/// The unseen `nodes` that `root` reaches, in depth-first finishing order.
pub(crate) fn search(
    nodes: &[usize],
    root: usize,
    seen: &mut [bool],
    edge: impl Fn(usize, usize) -> bool,
) -> Vec<usize> {
    let mut finished = Vec::new();
    if std::mem::replace(&mut seen[root], true) {
        return finished;
    }
    let mut stack = vec![(root, nodes.iter())];
    while let Some((a, candidates)) = stack.last_mut() {
        if let Some(&b) = candidates.find(|&&b| !seen[b] && edge(*a, b)) {
            seen[b] = true;
            stack.push((b, nodes.iter()));
        } else {
            finished.push(*a);
            stack.pop();
        }
    }
    finished
}
