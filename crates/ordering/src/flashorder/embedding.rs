//! Robust canonical embedding: the canonical position of b counts the a with `P[a][b] > τ`.
//!
//! A pair with support above τ and dissent at most τ adds one to the later transaction and nothing
//! to the earlier. Every pair beyond the [band](crate::band) is of that kind, so those are added
//! in bulk, and only the pairs inside it are counted.

use crate::band::{Evidence, Layout};

/// The canonical position of each transaction.
pub(super) fn canonical_positions(
    evidence: &Evidence,
    layout: &Layout<u16>,
    tau: usize,
) -> Vec<u16> {
    let mut positions = vec![0; evidence.len()];
    if tau >= evidence.rows.len() {
        return positions;
    }
    let reach = evidence.reach(layout, |support, dissent| support > tau && dissent <= tau);
    let counts = evidence.kernel.count_above(&layout.ranks, &reach, tau as u16);
    layout.line.iter().zip(counts).for_each(|(&tx, count)| positions[tx as usize] = count);
    positions
}
