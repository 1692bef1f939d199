//! The payloads whose signatures were good when a client sent them.
//!
//! Execution looks here first, so that a signature is checked once, and not on its thread. A miss
//! only costs the check again, so what is remembered never changes an outcome.

use std::collections::HashSet;
use std::mem;
use std::sync::{Mutex, MutexGuard, PoisonError};

use flashorder_types::{Digest, Hasher};

/// From this many to twice as many of the newest are remembered. It is the default `max_in_flight`.
const GENERATION: usize = 131_072;

#[derive(Debug, Default)]
struct Generations {
    newer: HashSet<Digest>,
    older: HashSet<Digest>,
}

#[derive(Debug, Default)]
pub(super) struct Admitted(Mutex<Generations>);

fn digest(payload: &[u8]) -> Digest {
    Hasher::new("smallbank-admitted").bytes(payload).finish()
}

impl Admitted {
    pub(super) fn insert(&self, payload: &[u8]) {
        let (digest, mut held) = (digest(payload), self.lock());
        if held.newer.len() >= GENERATION {
            held.older = mem::take(&mut held.newer);
        }
        held.newer.insert(digest);
    }

    /// Forgets `payload`, and says whether it was here.
    pub(super) fn remove(&self, payload: &[u8]) -> bool {
        let (digest, mut held) = (digest(payload), self.lock());
        held.newer.remove(&digest) || held.older.remove(&digest)
    }

    fn lock(&self) -> MutexGuard<'_, Generations> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_newest_payloads_are_remembered_and_each_for_one_use() {
        let admitted = Admitted::default();
        (0..=2 * GENERATION).for_each(|number| admitted.insert(&number.to_be_bytes()));
        let numbers = [GENERATION - 1, GENERATION, 2 * GENERATION, 2 * GENERATION];
        assert_eq!(
            numbers.map(|it| admitted.remove(&it.to_be_bytes())),
            [false, true, true, false]
        );
    }
}
