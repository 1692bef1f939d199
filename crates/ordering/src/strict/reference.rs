//! The definition of `flashorder-strict`, step by step on dense matrices. It shares no code with
//! the production repair.

use crate::{Engine, EngineError, Order, Params, Reference, Window, reference};

/// The plain dense-matrix implementation of `flashorder-strict`: O((n + τ)·m²) time and O(m²)
/// memory. It takes windows of up to [`Reference::MAX_WINDOW`].
#[derive(Clone, Copy, Debug, Default)]
pub struct StrictReference;

impl Engine for StrictReference {
    fn name(&self) -> &str {
        "flashorder-strict-reference"
    }

    fn order(&self, window: &Window, params: &Params) -> Result<Order, EngineError> {
        let p = reference::preferences(window)?;
        let clusters = Reference::order_from(&p, window, params);
        let (m, tau) = (window.len(), params.tau());
        let dissent = |a: usize, b: usize| usize::from(p[b][a]);
        let binds = |a: usize, b: usize| usize::from(p[a][b]) >= tau && dissent(a, b) < tau;
        let component: Vec<_> = (0..tau.min(window.rows().len()))
            .map(|most| components(m, |a, b| binds(a, b) && dissent(a, b) <= most))
            .collect();
        let protected =
            |a, b| binds(a, b) && component[dissent(a, b)][a] != component[dissent(a, b)][b];

        let entering = |b| (0..m).filter(|&a| protected(a, b)).count();
        let wanted = clusters.sequence().iter().map(|&tx| tx as usize);
        let mut waiting: Vec<_> = wanted.map(|tx| (tx, entering(tx))).collect();
        let mut sequence = Vec::new();
        while let Some(next) = waiting.iter().position(|&(_, edges)| edges == 0) {
            let (a, _) = waiting.remove(next);
            waiting.iter_mut().for_each(|(b, edges)| *edges -= usize::from(protected(a, *b)));
            sequence.push(a as u32);
        }

        // A group ends with a cluster if both orders have given the same transactions by then.
        let (mut groups, mut start, mut end) = (Vec::new(), 0, 0);
        let mut given = vec![false; m];
        for cluster in clusters.groups() {
            cluster.iter().for_each(|&tx| given[tx as usize] = true);
            end += cluster.len();
            if sequence[start..end].iter().all(|&tx| given[tx as usize]) {
                groups.push(&sequence[start..end]);
                start = end;
            }
        }
        Ok(Order::grouped(groups))
    }
}

/// A label for each of `m` nodes that names its strongly connected component (Kosaraju's method).
fn components(m: usize, edge: impl Fn(usize, usize) -> bool) -> Vec<usize> {
    let nodes: Vec<usize> = (0..m).collect();
    let (mut seen, mut finished) = (vec![false; m], Vec::new());
    for root in 0..m {
        finished.extend(reference::search(&nodes, root, &mut seen, &edge));
    }
    seen.fill(false);
    let mut label = vec![0; m];
    for root in finished.into_iter().rev() {
        let reached = reference::search(&nodes, root, &mut seen, |a, b| edge(b, a));
        reached.into_iter().for_each(|node| label[node] = root);
    }
    label
}
