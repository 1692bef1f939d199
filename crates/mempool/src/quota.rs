//! How many live bodies one author may have batched.
//!
//! It is twice an even share of what a replica will remember. So f liars, who pass no admission,
//! can take up less than half of that, and the honest replicas together have room for all of it.
//! Each body is charged for as long as replicas remember its own id.

use std::collections::BTreeMap;

use flashorder_types::messages::Part;
use flashorder_types::planted::Defect;
use flashorder_types::{GRACE, Timestamp, Tuning};

#[derive(Debug)]
pub(crate) struct Quota {
    limit: usize,
    used: usize,
    /// What is used, by the second in which it expires.
    by_expiry: BTreeMap<Timestamp, usize>,
}

impl Quota {
    pub(crate) fn new(tuning: &Tuning, replicas: usize) -> Self {
        let limit = tuning.max_remembered.saturating_mul(2).div_ceil(replicas);
        Self { limit, used: 0, by_expiry: BTreeMap::new() }
    }

    pub(crate) fn limit(&self) -> usize {
        self.limit
    }

    pub(crate) fn room(&self) -> usize {
        self.limit.saturating_sub(self.used)
    }

    pub(crate) fn charge(&mut self, batch: &Part) {
        for (expiry, count) in charges(batch) {
            *self.by_expiry.entry(expiry).or_default() += count;
            self.used += count;
        }
    }

    /// Gives back what is still charged for a batch that was dropped before anyone remembered its ids.
    pub(crate) fn refund(&mut self, batch: &Part) {
        for (expiry, count) in charges(batch) {
            if let Some(charged) = self.by_expiry.get_mut(&expiry) {
                let count = count.min(*charged);
                (*charged, self.used) = (*charged - count, self.used - count);
            }
        }
    }

    /// When a replica next forgets some of the bodies.
    pub(crate) fn next_expiry(&self) -> Option<Timestamp> {
        self.by_expiry.first_key_value().map(|(expiry, _)| *expiry + GRACE)
    }

    /// Stops counting the bodies that a replica has forgotten at `now`.
    pub(crate) fn expire(&mut self, now: Timestamp) {
        while let Some(first) = self.by_expiry.first_entry().filter(|it| *it.key() + GRACE <= now) {
            self.used -= first.remove();
        }
    }
}

/// The runs of bodies in `batch` that expire together, each as its expiry and its length.
fn charges(batch: &Part) -> impl Iterator<Item = (Timestamp, usize)> {
    let latest = Defect::LatestExpiry.is_planted().then(|| batch.latest_expiry());
    let runs = batch.transactions().chunk_by(|a, b| a.id().expiry() == b.id().expiry());
    runs.map(move |run| (latest.unwrap_or(run[0].id().expiry()), run.len()))
}
