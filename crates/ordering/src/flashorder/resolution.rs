//! Resolution inside each final cluster: by net score (highest first), canonical position and id.
//!
//! The score of a sums `P[a][b] − P[b][a]` over its cluster, which takes one walk along each row.
//! Say the cluster has s members and the row holds h of them. A member with c others before it
//! gets (s − 1 − c) − c from that row, and one that the row lacks gets −h. Adding h to both leaves
//! the order unchanged, and gives the absent ones nothing.

use crate::partition::Partition;

/// Sorts each of the `groups`.
pub(super) fn resolve(rows: &[Vec<u32>], positions: &[u16], mut groups: Partition) -> Partition {
    let len = positions.len();
    let mut group_of = vec![0u16; len];
    for (group, members) in groups.parts().enumerate() {
        members.iter().for_each(|&tx| group_of[tx as usize] = group as u16);
    }
    let sizes: Vec<u32> = groups.parts().map(|members| members.len() as u32).collect();

    // A row adds less than 2^17 and there are at most 2^10 rows, so scores fit.
    let mut scores = vec![0u32; len];
    let mut credit = sizes.clone();
    for row in rows {
        let group = |tx: u32| usize::from(group_of[tx as usize]);
        // `credit` is s + h − 2c for the next member of each group.
        credit.copy_from_slice(&sizes);
        if row.len() == len {
            credit.iter_mut().for_each(|credit| *credit *= 2);
        } else {
            row.iter().for_each(|&tx| credit[group(tx)] += 1);
        }
        for &tx in row {
            let credit = &mut credit[group(tx)];
            scores[tx as usize] += *credit - 1;
            *credit -= 2;
        }
    }

    let key = |&tx: &u32| {
        u64::from(!scores[tx as usize]) << 32
            | u64::from(positions[tx as usize]) << 16
            | u64::from(tx)
    };
    let mut keys: Vec<u64> = groups.items.iter().map(key).collect();
    (0..groups.len()).for_each(|group| keys[groups.range(group)].sort_unstable());
    groups.items.iter_mut().zip(keys).for_each(|(tx, key)| *tx = u32::from(key as u16));
    groups
}
