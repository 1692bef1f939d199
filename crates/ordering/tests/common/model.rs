//! The release rule, read literally on a dense matrix.

use super::Rows;

/// `binds[a][b]`, straight from the definition.
pub fn binding_pairs(rows: &Rows, m: usize, tau: usize) -> Vec<Vec<bool>> {
    let mut p = vec![vec![0; m]; m];
    for row in rows {
        let mut later = vec![true; m];
        for &a in row {
            later[a as usize] = false;
            (0..m).for_each(|b| p[a as usize][b] += usize::from(later[b]));
        }
    }
    (0..m).map(|a| (0..m).map(|b| a != b && p[b][a] < tau).collect()).collect()
}

/// What `from` reaches in one step or more, entering only what `through` allows.
pub fn reached(binds: &[Vec<bool>], from: &[usize], through: &[bool]) -> Vec<bool> {
    let (mut seen, mut stack) = (vec![false; binds.len()], from.to_vec());
    while let Some(a) = stack.pop() {
        for b in 0..binds.len() {
            if binds[a][b] && through[b] && !seen[b] {
                seen[b] = true;
                stack.push(b);
            }
        }
    }
    seen
}

/// The released transactions, and whether any was ripe.
pub fn five_steps(binds: &[Vec<bool>], ready: &[bool], logged: &[bool]) -> (Vec<u32>, bool) {
    let all = || 0..ready.len();
    let in_frontier = |&a: &usize| logged[a] && !ready[a] && all().any(|b| ready[b] && binds[a][b]);
    let frontier: Vec<_> = all().filter(in_frontier).collect();
    let held = reached(binds, &frontier, ready);
    let ripe: Vec<_> =
        all().filter(|&a| held[a] && frontier.iter().all(|&b| binds[a][b])).collect();
    let leaves = |&a: &usize| ready[a] && (!held[a] || ripe.iter().any(|&b| a == b || binds[a][b]));
    (all().filter(leaves).map(|tx| tx as u32).collect(), !ripe.is_empty())
}
