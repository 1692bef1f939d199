//! Geometric clustering: sort by canonical position and id, and cut wherever the gap between
//! neighbours is δ or more. Gaps are integers, so that is the same as ⌈δ⌉ or more.

use super::embedding::Positions;
use crate::{Fraction, partition::Partition, ranks::sort_by_small_key, runs::Runs};

/// Whether the members of a run, whose positions are at most 1 apart, always share a cluster.
pub(super) fn keeps_runs_whole(delta: Fraction) -> bool {
    delta > Fraction::ONE
}

/// The clusters, as lists of runs. Runs must be singletons unless δ [`keeps_runs_whole`].
pub(super) fn cluster(runs: &Runs, positions: &[Positions], delta: Fraction) -> Partition {
    let cut = delta.numerator().div_ceil(delta.denominator());
    let firsts: Vec<u16> = positions.iter().map(|positions| positions.first).collect();
    let items = sort_by_small_key(&firsts, runs.members.items.len());
    let mut last = 0;
    let ends_at = |&end: &usize| {
        let run = items[end - 1];
        last = positions[run as usize].of(runs.size(run) - 1).max(last);
        let gap = |&next: &u32| firsts[next as usize].saturating_sub(last);
        items.get(end).map(gap).is_none_or(|gap| u64::from(gap) >= cut)
    };
    let ends = (1..=items.len()).filter(ends_at).collect();
    Partition { items, ends }
}
