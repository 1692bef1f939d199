//! The metrics that need only the rows and the order.

use std::ops::AddAssign;

use serde::Serialize;

use super::{MetricsError, Share, Votes, places};
use crate::{Order, graph::WORD};

/// How an order treats the pairs of its window. The ordered pair (a, b) is **robust** when
/// `P[a][b] > τ`; both (a, b) and (b, a) can be.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Tally {
    /// RPS: of the robust pairs, those in order. The paper takes it as 1 if there are none.
    pub rps: Share,
    /// A bound on RPS for any order: of two opposite robust pairs, only one can be in order.
    /// Longer cycles can put the best order below it.
    pub ceiling: Share,
    /// Of the protected pairs, those out of order.
    pub inverted_protected: Share,
    /// By vote margin `|P[a][b] − P[b][a]|`: of the unordered pairs with that margin, those ordered
    /// against the majority. A tie, at index 0, is never flipped.
    pub flipped: Vec<Share>,
    /// MaxGrp: the size of the order's largest group.
    pub max_group: usize,
}

/// Adds the counts of another window, and keeps the larger MaxGrp.
impl AddAssign<&Tally> for Tally {
    fn add_assign(&mut self, other: &Self) {
        self.rps += other.rps;
        self.ceiling += other.ceiling;
        self.inverted_protected += other.inverted_protected;
        self.flipped.resize(self.flipped.len().max(other.flipped.len()), Share::default());
        self.flipped.iter_mut().zip(&other.flipped).for_each(|(sum, &share)| *sum += share);
        self.max_group = self.max_group.max(other.max_group);
    }
}

impl Votes<'_> {
    /// Judges an order of this window, in one pass over the pairs.
    pub fn tally(&self, order: &Order) -> Result<Tally, MetricsError> {
        let (len, rows) = (self.window.len(), self.window.rows().len());
        let places = places(order, len)?;
        let tau = u16::try_from(self.params.tau()).unwrap_or(u16::MAX);
        let mut tally = Tally::default();
        // Indexed by n + (rows that agree with the order) − (rows that disagree).
        let mut by_lead = vec![0u64; 2 * rows + 1];
        for (a, later) in self.later.iter().enumerate() {
            let (mut robust, mut satisfied, mut satisfiable) = (0u32, 0u32, 0u32);
            for (&[ahead, behind], &place) in later.iter().zip(&places[a + 1..]) {
                let (agree, disagree) = std::hint::select_unpredictable(
                    places[a] < place,
                    (ahead, behind),
                    (behind, ahead),
                );
                robust += u32::from(agree > tau) + u32::from(disagree > tau);
                satisfied += u32::from(agree > tau);
                satisfiable += u32::from(agree.max(disagree) > tau);
                by_lead[rows + usize::from(agree) - usize::from(disagree)] += 1;
            }
            tally.rps += Share { count: satisfied.into(), total: robust.into() };
            tally.ceiling += Share { count: satisfiable.into(), total: robust.into() };
        }
        let at_margin = |margin: usize| {
            let count = if margin == 0 { 0 } else { by_lead[rows - margin] };
            Share { count, total: count + by_lead[rows + margin] }
        };
        tally.flipped = (0..=rows).map(at_margin).collect();

        let mut earlier = vec![0u64; len.div_ceil(WORD)];
        for a in order.sequence().iter().map(|&tx| tx as usize) {
            for (&bound, &earlier) in self.protected.row(a).iter().zip(&earlier) {
                let (count, total) = ((bound & earlier).count_ones(), bound.count_ones());
                tally.inverted_protected += Share { count: count.into(), total: total.into() };
            }
            earlier[a / WORD] |= 1 << (a % WORD);
        }
        tally.max_group = order.groups().map(<[u32]>::len).fold(0, Ord::max);
        Ok(tally)
    }
}
