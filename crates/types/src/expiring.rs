//! A table of transaction ids that forgets them by the second in which they expire.

use std::collections::BTreeMap;
use std::time::Duration;

use foldhash::fast::RandomState;
use indexmap::IndexMap;
use indexmap::map::Entry;

use crate::{Timestamp, TxId};

/// How long past its expiry an id is remembered, so that a client which asks late, or whose clock
/// is behind, still learns what became of its transaction.
pub const GRACE: Duration = Duration::from_secs(5);

/// A map from ids, with a table for each second of expiry. Ids leave only by expiring.
///
/// It holds millions, far more than the caches do. Each table keeps its entries in the order in
/// which they came, so that adding one, or looking up a recent one, touches little cold memory.
#[derive(Clone, Debug)]
pub struct ExpiringMap<V> {
    seconds: BTreeMap<u32, IndexMap<TxId, V, RandomState>>,
}

impl<V> Default for ExpiringMap<V> {
    fn default() -> Self {
        Self { seconds: BTreeMap::new() }
    }
}

impl<V> ExpiringMap<V> {
    /// The value for `id`.
    pub fn get(&self, id: &TxId) -> Option<&V> {
        self.seconds.get(&id.expiry_second())?.get(id)
    }

    /// Adds `id` with `value` if it is new. Otherwise returns the value that it has.
    pub fn add(&mut self, id: TxId, value: V) -> Option<&mut V> {
        let second = id.expiry_second();
        if !self.seconds.contains_key(&second) {
            // Under steady load one second is like the last, and growing a table means copying it.
            let last = self.seconds.get(&second.wrapping_sub(1)).map_or(0, IndexMap::len);
            let table = IndexMap::with_capacity_and_hasher(last + last / 8, RandomState::default());
            self.seconds.insert(second, table);
        }
        match self.seconds.get_mut(&second)?.entry(id) {
            Entry::Occupied(known) => Some(known.into_mut()),
            Entry::Vacant(place) => {
                place.insert(value);
                None
            }
        }
    }

    /// Sets the value for `id`.
    pub fn insert(&mut self, id: TxId, value: V)
    where
        V: Copy,
    {
        if let Some(known) = self.add(id, value) {
            *known = value;
        }
    }

    /// How many ids are held. This takes time in the number of distinct seconds.
    pub fn len(&self) -> usize {
        self.seconds.values().map(IndexMap::len).sum()
    }

    /// Whether no id is held.
    pub fn is_empty(&self) -> bool {
        self.seconds.is_empty()
    }

    /// The earliest expiry of any id held.
    pub fn next_expiry(&self) -> Option<Timestamp> {
        self.seconds.keys().next().copied().map(Timestamp::from_seconds)
    }

    /// Forgets every id that has expired by `time`.
    pub fn expire(&mut self, time: Timestamp) {
        while self.next_expiry().is_some_and(|expiry| expiry <= time) {
            self.seconds.pop_first();
        }
    }
}
