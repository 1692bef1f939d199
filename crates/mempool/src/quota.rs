//! How many unexpired bodies one author may have batched.
//!
//! It is twice an even share of what a replica will remember. So f liars, who pass no admission,
//! can take up less than half of that, and the honest replicas together have room for all of it.

use std::collections::BTreeMap;

use flashorder_types::messages::Part;
use flashorder_types::{Timestamp, Tuning};

#[derive(Debug)]
pub(crate) struct Quota {
    limit: usize,
    used: usize,
    /// What is used, by the second in which the last body of each batch expires.
    by_expiry: BTreeMap<Timestamp, usize>,
}

impl Quota {
    pub(crate) fn new(tuning: &Tuning, replicas: usize) -> Self {
        let limit = tuning.max_remembered.saturating_mul(2).div_ceil(replicas);
        Self { limit, used: 0, by_expiry: BTreeMap::new() }
    }

    pub(crate) fn room(&self) -> usize {
        self.limit.saturating_sub(self.used)
    }

    pub(crate) fn charge(&mut self, batch: &Part) {
        let bodies = batch.transactions().len();
        *self.by_expiry.entry(batch.latest_expiry()).or_default() += bodies;
        self.used += bodies;
    }

    pub(crate) fn expire(&mut self, now: Timestamp) {
        while let Some(first) = self.by_expiry.first_entry().filter(|it| *it.key() <= now) {
            self.used -= first.remove();
        }
    }
}
