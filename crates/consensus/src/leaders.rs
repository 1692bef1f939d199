//! Who leads each view.
//!
//! The lead passes round the ring, one place for each view since the parent block, and skips those that
//! this block *excludes* for their reputation. So one liar never leads two views in a row. A leader whose view failed is
//! excluded by the next block, and stays there until its time is up and it has had a header
//! committed, so a dead replica costs one timeout and no more.
//!
//! At most f are excluded. The rest therefore include honest replicas side by side, which is what a
//! commit needs. Safety does not depend on any of this.

use flashorder_types::messages::{Block, Reputation};
use flashorder_types::{Cut, ReplicaId, Version, View};

/// The views that a first failure costs. It doubles with each strike.
const PENALTY: u64 = 32;
const MAX_STRIKES: u8 = 12;

/// The leader of `view`, for a block that extends `parent`.
pub fn leader(parent: &Block, view: View) -> ReplicaId {
    let replicas = parent.reputations.len();
    let ring = (1..=replicas).map(|step| (parent.author.index() + step) % replicas);
    let mut active = ring.filter(|&replica| parent.reputations[replica].until == View(0));
    let failed = view.0.saturating_sub(parent.view.next().0);
    // In the first version, the leader after a failed view goes by the view's number alone.
    let turn = failed.checked_rem(active.clone().count() as u64);
    let turn = turn.filter(|_| failed == 0 || parent.version > Version::FIRST);
    let by_number = (view.0 % replicas as u64) as usize;
    ReplicaId(turn.and_then(|turn| active.nth(turn as usize)).unwrap_or(by_number) as u16)
}

/// The replicas' reputations in a block that extends `parent` in `view` and names `cut`.
pub fn reputations(parent: &Block, view: View, cut: &Cut, faults: usize) -> Vec<Reputation> {
    let mut reputations = parent.reputations.clone();
    for (standing, (replica, count)) in reputations.iter_mut().zip(cut.iter()) {
        standing.silent &= count == parent.cut[replica];
        if !standing.silent && standing.until <= view {
            standing.until = View(0);
        }
    }
    // Strikes fade slowly, so that failing now and then is not free.
    if view.0.is_multiple_of(PENALTY << MAX_STRIKES) {
        reputations.iter_mut().for_each(|standing| standing.strikes /= 2);
    }
    // One lap of the ring has blamed everyone, so longer gaps need not be walked.
    for failed in (parent.view.next().0..view.0).take(reputations.len() + 1) {
        let standing = &mut reputations[leader(parent, View(failed)).index()];
        standing.until = View(view.0.saturating_add(PENALTY << standing.strikes.min(MAX_STRIKES)));
        standing.strikes = standing.strikes.saturating_add(1).min(MAX_STRIKES);
        standing.silent = true;
    }
    let mut excluded: Vec<_> = reputations.iter_mut().filter(|it| it.until != View(0)).collect();
    excluded.sort_by_key(|standing| (standing.silent, standing.until));
    let excess = excluded.len().saturating_sub(faults);
    for standing in excluded.into_iter().take(excess) {
        (standing.until, standing.silent) = (View(0), false);
    }
    reputations
}
