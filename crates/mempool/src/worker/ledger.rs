//! Every unexpired id that this replica has seen, and how far its body has come.

use std::collections::hash_map::Entry;

use flashorder_types::pipeline::Load;
use flashorder_types::{ExpiringMap, Timestamp, Transaction, TxId};

/// How far a body has come. It only ever rises.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Body {
    /// In no batch that we know of.
    Unbatched,
    /// In a peer's batch, which may never be certified.
    Batched,
    /// In a batch of ours, which will be.
    Ours,
    /// Covered by a certificate, or expired: no longer ours to look after.
    Covered,
}

#[derive(Debug, Default)]
pub(super) struct Ledger {
    seen: ExpiringMap<Body>,
    uncovered: Load,
}

impl Ledger {
    pub(super) fn get(&self, id: &TxId) -> Option<Body> {
        self.seen.get(id).copied()
    }

    /// Notes an id that was logged before a restart.
    pub(super) fn recall(&mut self, id: TxId) {
        self.seen.insert(id, Body::Covered);
    }

    /// Takes up a body again after a restart, and says whether its id had not been logged.
    pub(super) fn reopen(&mut self, body: &Transaction) -> bool {
        let known = self.seen.remove(&body.id());
        if known.is_some_and(|state| state != Body::Covered) {
            self.uncovered -= Load::one(body);
        }
        self.first_sight(body, Body::Unbatched);
        known.is_none()
    }

    /// Records a body if it is new, and says whether it was.
    pub(super) fn first_sight(&mut self, body: &Transaction, state: Body) -> bool {
        self.record(body, Some(state), Body::Unbatched)
    }

    /// Records a body if it is new, and says whether it was; otherwise raises its state.
    pub(super) fn first_sight_or_raise(&mut self, body: &Transaction, state: Body) -> bool {
        self.record(body, Some(state), state)
    }

    /// Raises the state of a known body.
    pub(super) fn raise(&mut self, body: &Transaction, state: Body) {
        self.record(body, None, state);
    }

    fn record(&mut self, body: &Transaction, if_new: Option<Body>, if_known: Body) -> bool {
        match (self.seen.entry(body.id()), if_new) {
            (Entry::Occupied(mut known), _) => {
                if *known.get() < if_known {
                    known.insert(if_known);
                    if if_known == Body::Covered {
                        self.uncovered -= Load::one(body);
                    }
                }
                false
            }
            (Entry::Vacant(place), Some(state)) => {
                place.insert(state);
                if state != Body::Covered {
                    self.uncovered += Load::one(body);
                }
                true
            }
            (Entry::Vacant(_), None) => false,
        }
    }

    pub(super) fn uncovered(&self) -> Load {
        self.uncovered
    }

    pub(super) fn remembered(&self) -> usize {
        self.seen.len()
    }

    pub(super) fn next_expiry(&self) -> Option<Timestamp> {
        self.seen.next_expiry()
    }

    pub(super) fn forget(&mut self, expired_by: Timestamp) {
        drop(self.seen.expire(expired_by));
    }
}
