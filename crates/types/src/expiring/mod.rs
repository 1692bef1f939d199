//! A table of transaction ids that forgets them by the second in which they expire.

mod table;

use std::cell::Cell;
use std::hash::BuildHasher;
use std::hint::black_box;
use std::time::Duration;

use foldhash::fast::RandomState;

use self::table::{HashTable, Stem};
use crate::{Timestamp, TxId};

/// How long past its expiry an id is remembered, so that a client which asks late, or whose clock
/// is behind, still learns what became of its transaction.
pub const GRACE: Duration = Duration::from_secs(5);

#[inline]
fn stem(id: &TxId) -> &Stem {
    id.0.first_chunk().expect("an id is longer than its stem")
}

/// Over every byte, since ids that liars invent need not differ in any given part.
#[inline]
fn hash(hasher: &RandomState, stem: &Stem) -> u64 {
    let half = |half: Option<&[u8; 16]>| half.copied().map_or(0, u128::from_le_bytes);
    hasher.hash_one((half(stem.first_chunk()), half(stem.last_chunk())))
}

/// A map from ids, with a table for each second of expiry. Ids leave only by expiring.
///
/// It holds millions, far more than the caches do. But ids are mostly asked for in the order in
/// which they were added, so each table keeps them in that order and tries the next one first. Most
/// look-ups then hash nothing and read memory in sequence.
#[derive(Clone, Debug)]
pub struct ExpiringMap<V> {
    /// In rising order of second.
    tables: Vec<HashTable<V>>,
    /// The table last used.
    recent: Cell<usize>,
    hasher: RandomState,
}

/// Where an id is in an [`ExpiringMap`], for as long as the map holds it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Place {
    second: u32,
    entry: u32,
}

impl<V> Default for ExpiringMap<V> {
    fn default() -> Self {
        Self { tables: Vec::new(), recent: Cell::new(0), hasher: RandomState::default() }
    }
}

impl<V> ExpiringMap<V> {
    /// The place in `tables` that `second` has, or would have.
    fn table(&self, second: u32) -> Result<usize, usize> {
        if self.tables.get(self.recent.get()).is_some_and(|table| table.second == second) {
            return Ok(self.recent.get());
        }
        let found = self.tables.binary_search_by_key(&second, |table| table.second);
        found.inspect(|&table| self.recent.set(table))
    }

    /// Where `id` is, if it is held.
    pub fn find(&self, id: &TxId) -> Option<Place> {
        let (table, stem) = (&self.tables[self.table(id.expiry_second()).ok()?], stem(id));
        let entry =
            table.guess(stem).or_else(|| table.search(stem, hash(&self.hasher, stem)).ok())?;
        Some(Place { second: table.second, entry })
    }

    /// The value for `id`.
    pub fn get(&self, id: &TxId) -> Option<&V> {
        let Place { second, entry } = self.find(id)?;
        self.tables[self.table(second).ok()?].get(entry).map(|(_, value)| value)
    }

    /// The value at `place`, unless its id has been forgotten.
    pub fn at(&mut self, place: Place) -> Option<&mut V> {
        let table = self.table(place.second).ok()?;
        let table = &mut self.tables[table];
        ((place.entry as usize) < table.len()).then(|| table.value(place.entry))
    }

    /// Adds `id` with `value` if it is new. Otherwise returns the value that it has.
    pub fn add(&mut self, id: TxId, value: V) -> Option<&mut V> {
        let (_, held, is_new) = self.entry(id, value);
        (!is_new).then_some(held)
    }

    /// Adds `id` with `value` if it is new. Gives its place, its value and whether it was new.
    pub fn entry(&mut self, id: TxId, value: V) -> (Place, &mut V, bool) {
        let (second, stem) = (id.expiry_second(), stem(&id));
        let table = self.table(second).unwrap_or_else(|place| self.open(place, second));
        let (table, hasher) = (&mut self.tables[table], &self.hasher);
        let found = table.guess(stem).map_or_else(|| table.search(stem, hash(hasher, stem)), Ok);
        let entry = found.unwrap_or_else(|at| {
            table.push(at, hash(hasher, stem), (*stem, value), |it| hash(hasher, it))
        });
        (Place { second, entry }, table.value(entry), found.is_err())
    }

    /// Fetches the memory that looking up `ids` will read. A look-up alone waits for two cache misses
    /// in turn; here dozens are under way at once. It changes no result.
    pub fn prefetch(&self, ids: impl IntoIterator<Item = TxId>) {
        let locate = |id: TxId| {
            let (table, hash) =
                (&self.tables[self.table(id.expiry_second()).ok()?], hash(&self.hasher, stem(&id)));
            Some((table, hash, table.home(hash)))
        };
        let homes: Vec<_> = ids.into_iter().filter_map(locate).collect();
        black_box(homes.iter().fold(0, |all, (_, _, word)| all | **word));
        let entries = homes
            .iter()
            .filter_map(|&(table, hash, word)| table.get(table.candidate(*word, hash)?));
        let entries: Vec<_> = entries.collect();
        black_box(entries.iter().fold(0, |all, (stem, _)| all | stem[0] | stem[27]));
    }

    fn open(&mut self, place: usize, second: u32) -> usize {
        // Under steady load one second is like the last, and growing an index means rebuilding it.
        let last = self.table(second.wrapping_sub(1)).map_or(0, |it| self.tables[it].len());
        self.tables.insert(place, HashTable::new(second, last + last / 4));
        place
    }

    /// Sets the value for `id`.
    pub fn insert(&mut self, id: TxId, value: V)
    where
        V: Copy,
    {
        *self.entry(id, value).1 = value;
    }

    /// The values of the ids that expire in `second`, in the order in which they were added.
    pub fn expiring_in(&mut self, second: u32) -> impl Iterator<Item = &mut V> {
        let table = self.table(second).ok().map(|table| &mut self.tables[table]);
        table.into_iter().flat_map(HashTable::values)
    }

    /// How many ids are held. This takes time in the number of distinct seconds.
    pub fn len(&self) -> usize {
        self.tables.iter().map(HashTable::len).sum()
    }

    /// Whether no id is held.
    pub fn is_empty(&self) -> bool {
        self.tables.is_empty()
    }

    /// The earliest expiry of any id held.
    pub fn next_expiry(&self) -> Option<Timestamp> {
        self.tables.first().map(|table| Timestamp::from_seconds(table.second))
    }

    /// Forgets every id that has expired by `time`.
    pub fn expire(&mut self, time: Timestamp) {
        let expired = self.tables.partition_point(|it| Timestamp::from_seconds(it.second) <= time);
        self.tables.drain(..expired);
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;
    use crate::Transaction;

    #[test]
    fn it_agrees_with_a_plain_map_whatever_the_order_of_the_questions() {
        let id =
            |number: u64| Transaction::new(number.to_be_bytes().to_vec(), number % 7 * 1_000).id();
        let (mut map, mut plain) = (ExpiringMap::default(), BTreeMap::new());
        for step in 0..30_000u64 {
            // Runs in order, jumps back, and ids that are never added.
            let number = if step % 3 == 0 { step * step % 1_009 } else { step % 9_000 };
            map.prefetch([id(number), id(number + 1)]);
            assert_eq!(map.get(&id(number)), plain.get(&id(number)));
            if number % 5 != 0 {
                let (place, &mut held, is_new) = map.entry(id(number), step);
                assert_eq!(
                    (held, is_new),
                    (*plain.entry(id(number)).or_insert(step), held == step)
                );
                assert_eq!(map.at(place), Some(&mut { held }));
            }
            if step == 20_000 {
                map.expire(Timestamp::from_seconds(3));
                plain.retain(|id, _| id.expiry_second() > 3);
            }
            assert_eq!(map.len(), plain.len());
        }
    }
}
