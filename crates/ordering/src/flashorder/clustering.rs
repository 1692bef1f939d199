//! Geometric clustering: sort by canonical position and id, and cut wherever the gap between
//! neighbours is δ or more. Gaps are integers, so that is the same as ⌈δ⌉ or more.

use crate::{Fraction, partition::Partition, ranks::sort_by_small_key};

pub(super) fn cluster(positions: &[u16], delta: Fraction) -> Partition {
    let cut = delta.numerator().div_ceil(delta.denominator());
    let items = sort_by_small_key(positions);
    let position = |place: usize| u64::from(positions[items[place] as usize]);
    let ends_at = |&end: &usize| end == items.len() || position(end) - position(end - 1) >= cut;
    let ends = (1..=items.len()).filter(ends_at).collect();
    Partition { items, ends }
}
