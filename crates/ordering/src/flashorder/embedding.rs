//! Robust canonical embedding: the canonical position of b counts the a with `P[a][b] > τ`.
//!
//! A pair with support above τ and dissent at most τ adds one to the later transaction and nothing
//! to the earlier. Every pair beyond the [band](crate::band) is of that kind, so those are added
//! in bulk, and only the pairs inside it are counted.

use crate::{
    band::{Evidence, Layout},
    runs::Runs,
};

/// The canonical positions of one run's members.
#[derive(Clone, Copy, Default)]
pub(super) struct Positions {
    pub(super) first: u16,
    /// Whether more than τ rows hold the run, so that each member counts those before it.
    rising: bool,
}

impl Positions {
    pub(super) fn of(self, member: usize) -> u16 {
        self.first + u16::from(self.rising) * member as u16
    }
}

/// The canonical positions of each run.
pub(super) fn canonical_positions(
    runs: &Runs,
    evidence: &Evidence,
    layout: &Layout<u16>,
    tau: usize,
) -> Vec<Positions> {
    let mut positions = vec![Positions::default(); runs.len()];
    if tau >= evidence.rows.len() {
        return positions;
    }
    let reach = evidence.reach(layout, |support, dissent| support > tau && dissent <= tau);
    let sizes = layout.line.iter().map(|&run| runs.size(run) as u16).collect();
    let counts = evidence.kernel.count_above(&layout.ranks, &reach, sizes, tau as u16);
    for (&run, first) in layout.line.iter().zip(counts) {
        positions[run as usize] = Positions { first, rising: evidence.holders(run) > tau };
    }
    positions
}
