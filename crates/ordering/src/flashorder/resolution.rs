//! Resolution inside each final cluster: by net score (highest first), canonical position and id.
//!
//! The score of a sums `P[a][b] − P[b][a]` over its cluster, which takes one walk along each row.
//! Say the cluster has s members and the row holds h of them. A member with c others before it
//! gets (s − 1 − c) − c from that row, and one that the row lacks gets −h. Adding h to both leaves
//! the order unchanged, and gives the absent ones nothing. Along a run, then, the score falls by
//! two for each row that holds it.

use super::embedding::Positions;
use crate::{band::Evidence, partition::Partition, runs::Runs};

/// The transactions of each of the `groups` of runs, sorted.
pub(super) fn resolve(
    runs: &Runs,
    evidence: &Evidence,
    positions: &[Positions],
    groups: &Partition,
) -> Partition {
    let scores = tally(runs, groups);
    let (mut keys, mut ends) = (Vec::with_capacity(runs.members.items.len()), Vec::new());
    for group in groups.parts() {
        let start = keys.len();
        for &run in group {
            let (holders, positions) = (evidence.holders(run) as u32, positions[run as usize]);
            let first = scores[run as usize] - holders;
            keys.extend(runs.members(run).iter().enumerate().map(|(member, &tx)| {
                let score = first - 2 * holders * member as u32;
                u64::from(!score) << 32 | u64::from(positions.of(member)) << 16 | u64::from(tx)
            }));
        }
        // Each run is in order already, and the stable sort merges such stretches.
        keys[start..].sort();
        ends.push(keys.len());
    }
    Partition { items: keys.iter().map(|&key| u32::from(key as u16)).collect(), ends }
}

/// The score of each run's first member, plus one for each row that holds it. A row adds less
/// than 2^17 and there are at most 2^10 rows, so it fits.
fn tally(runs: &Runs, groups: &Partition) -> Vec<u32> {
    let (mut group_and_size, mut sizes) = (vec![(0, 0); runs.len()], vec![0; groups.len()]);
    for (group, members) in groups.parts().enumerate() {
        for &run in members {
            group_and_size[run as usize] = (group as u16, runs.size(run) as u16);
            sizes[group] += runs.size(run) as u32;
        }
    }
    // `credit` is s + h − 2c for the next member of each group.
    let (mut scores, mut credit) = (vec![0; runs.len()], sizes.clone());
    for row in runs.rows.iter() {
        if row.len() == runs.len() {
            credit.iter_mut().zip(&sizes).for_each(|(credit, size)| *credit = 2 * size);
        } else {
            credit.copy_from_slice(&sizes);
            for (group, size) in row.iter().map(|&run| group_and_size[run as usize]) {
                credit[usize::from(group)] += u32::from(size);
            }
        }
        for &run in row {
            let (group, size) = group_and_size[run as usize];
            let own = credit[usize::from(group)];
            credit[usize::from(group)] = own - 2 * u32::from(size);
            scores[run as usize] += own;
        }
    }
    scores
}
