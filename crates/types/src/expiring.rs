//! A table of transaction ids that forgets them by the second in which they expire.

use std::collections::BTreeMap;
use std::collections::hash_map::Entry;
use std::time::Duration;

use foldhash::HashMap;

use crate::{Timestamp, TxId};

/// How long past its expiry an id is remembered, so that a client which asks late, or whose clock
/// is behind, still learns what became of its transaction.
pub const GRACE: Duration = Duration::from_secs(5);

/// A map from ids, with a hash table for each second of expiry.
///
/// The tables are randomly seeded, so the order within what [`expire`](Self::expire) returns must
/// not reach anything replicated.
#[derive(Clone, Debug)]
pub struct ExpiringMap<V> {
    seconds: BTreeMap<u32, HashMap<TxId, V>>,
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

    /// The place for `id`, filled or not.
    pub fn entry(&mut self, id: TxId) -> Entry<'_, TxId, V> {
        self.seconds.entry(id.expiry_second()).or_default().entry(id)
    }

    /// Sets the value for `id`.
    pub fn insert(&mut self, id: TxId, value: V) {
        self.entry(id).insert_entry(value);
    }

    /// Takes out the value for `id`.
    pub fn remove(&mut self, id: &TxId) -> Option<V> {
        self.seconds.get_mut(&id.expiry_second())?.remove(id)
    }

    /// How many ids are held. This takes time in the number of distinct seconds.
    pub fn len(&self) -> usize {
        self.seconds.values().map(HashMap::len).sum()
    }

    /// Whether no id is held.
    pub fn is_empty(&self) -> bool {
        self.next_expiry().is_none()
    }

    /// The earliest expiry of any id held.
    pub fn next_expiry(&self) -> Option<Timestamp> {
        let (second, _) = self.seconds.iter().find(|(_, ids)| !ids.is_empty())?;
        Some(Timestamp::from_seconds(*second))
    }

    /// Forgets every id that has expired by `time`, and returns their values.
    pub fn expire(&mut self, time: Timestamp) -> impl Iterator<Item = V> + use<V> {
        let mut expired = Vec::new();
        while let Some(first) = self.seconds.first_entry()
            && Timestamp::from_seconds(*first.key()) <= time
        {
            expired.push(first.remove());
        }
        expired.into_iter().flat_map(HashMap::into_values)
    }
}
