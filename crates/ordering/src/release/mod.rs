//! The release rule: which pending transactions may leave at a commit.

use crate::Params;

/// What one commit releases.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Release {
    /// The released transactions, as consecutive non-empty windows.
    pub windows: Vec<Vec<u32>>,
    /// How many ready transactions stay held.
    pub held: usize,
    /// Whether step 4 released something that was held.
    pub cut_cycle: bool,
}

/// Applies the release rule to the committed logs `rows`, over the indices `0..ready.len()`.
pub fn release(rows: &[Vec<u32>], ready: &[bool], params: &Params, max_window: usize) -> Release {
    let (n, tau) = (rows.len(), params.tau());
    let mut ranks = vec![u32::MAX; ready.len() * n];
    for (r, row) in rows.iter().enumerate() {
        for (rank, &tx) in row.iter().enumerate() {
            ranks[tx as usize * n + r] = rank as u32;
        }
    }
    let of = |tx: usize| &ranks[tx * n..][..n];
    let binds = |a: usize, b: usize| of(b).iter().zip(of(a)).filter(|(b, a)| b < a).count() < tau;
    let (all, unready): (Vec<usize>, Vec<usize>) = (0..ready.len()).partition(|&tx| ready[tx]);
    let frontier: Vec<usize> =
        unready.into_iter().filter(|&a| all.iter().any(|&b| binds(a, b))).collect();
    let (mut free, mut held, mut stack) = (all.clone(), Vec::new(), frontier.clone());
    while let Some(a) = stack.pop() {
        for b in free.extract_if(.., |b| binds(a, *b)) {
            held.push(b);
            stack.push(b);
        }
    }
    let ripe: Vec<usize> =
        held.extract_if(.., |a| frontier.iter().all(|&b| binds(*a, b))).collect();
    free.extend(held.extract_if(.., |a| ripe.iter().any(|&b| binds(*a, b))));
    free.extend(&ripe);
    if free.len() > max_window {
        let before = free.clone();
        free.sort_by_cached_key(|&b| before.iter().filter(|&&a| binds(a, b)).count());
    }
    let windows = free.chunks(max_window.max(1)).map(|w| w.iter().map(|&tx| tx as u32).collect());
    Release { windows: windows.collect(), held: held.len(), cut_cycle: !ripe.is_empty() }
}
