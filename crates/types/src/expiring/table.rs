//! The ids that expire in one second: a list in order of arrival, and an index into it.
//!
//! The index is open addressing over one word an entry. Library hash tables do not say where a key
//! would be, and fetching that memory for many keys at once is most of this table's speed.

use std::cell::Cell;

/// An id without its expiry, which its table knows.
pub(super) type Stem = [u8; 28];

const SMALLEST: usize = 16;
/// Entries are kept in blocks of this many, so that growing copies nothing, and one second's memory
/// fits the next exactly.
const BLOCK: usize = 1_024;

#[derive(Clone, Debug)]
pub(super) struct HashTable<V> {
    pub(super) second: u32,
    blocks: Vec<Vec<(Stem, V)>>,
    len: u32,
    /// A power of two long, and at most three quarters full. A word is 0 if it is empty. Otherwise its low
    /// bits, as many as number the words, hold an entry's position plus one, and the rest its tag.
    index: Vec<u32>,
    /// The entry after the one last found.
    next: Cell<u32>,
}

impl<V> HashTable<V> {
    pub(super) fn new(second: u32, room: usize) -> Self {
        let index = vec![0; (room + room / 3).next_power_of_two().max(SMALLEST)];
        Self { second, blocks: Vec::new(), len: 0, index, next: Cell::new(0) }
    }

    pub(super) fn len(&self) -> usize {
        self.len as usize
    }

    pub(super) fn get(&self, entry: u32) -> Option<&(Stem, V)> {
        self.blocks.get(entry as usize / BLOCK)?.get(entry as usize % BLOCK)
    }

    /// The value of an entry that exists.
    pub(super) fn value(&mut self, entry: u32) -> &mut V {
        &mut self.blocks[entry as usize / BLOCK][entry as usize % BLOCK].1
    }

    pub(super) fn values(&mut self) -> impl Iterator<Item = &mut V> {
        self.blocks.iter_mut().flatten().map(|(_, value)| value)
    }

    fn mask(&self) -> u32 {
        self.index.len() as u32 - 1
    }

    /// The first word to try for `hash`.
    pub(super) fn home(&self, hash: u64) -> &u32 {
        &self.index[(hash as u32 & self.mask()) as usize]
    }

    /// The entry that `word` points to, if its tag is that of `hash`.
    pub(super) fn candidate(&self, word: u32, hash: u64) -> Option<u32> {
        let tagged = (word ^ (hash >> 32) as u32) & !self.mask() == 0;
        (word & self.mask()).checked_sub(1).filter(|_| tagged)
    }

    /// The entry after the one last found, if it is `stem`'s.
    pub(super) fn guess(&self, stem: &Stem) -> Option<u32> {
        let next = self.next.get();
        self.get(next).filter(|(held, _)| held == stem)?;
        self.next.set(next + 1);
        Some(next)
    }

    /// The entry of `stem`, or else the empty word where it belongs.
    pub(super) fn search(&self, stem: &Stem, hash: u64) -> Result<u32, u32> {
        let mut at = hash as u32 & self.mask();
        loop {
            let word = self.index[at as usize];
            if word == 0 {
                return Err(at);
            }
            if let Some(entry) = self.candidate(word, hash)
                && self.get(entry).is_some_and(|(held, _)| held == stem)
            {
                self.next.set(entry + 1);
                return Ok(entry);
            }
            at = (at + 1) & self.mask();
        }
    }

    /// Adds an entry at the word that [`search`](Self::search) gave, and returns its position.
    pub(super) fn push(
        &mut self,
        at: u32,
        hash: u64,
        entry: (Stem, V),
        rehash: impl Fn(&Stem) -> u64,
    ) -> u32 {
        if self.len().is_multiple_of(BLOCK) {
            // A second may never get more than a few.
            self.blocks.push(Vec::with_capacity(self.len().min(BLOCK)));
        }
        self.blocks[self.len as usize / BLOCK].push(entry);
        self.len += 1;
        let count = self.len;
        self.index[at as usize] = (hash >> 32) as u32 & !self.mask() | count;
        if 4 * self.len() > 3 * self.index.len() {
            self.index = vec![0; 2 * self.index.len()];
            let mask = self.mask();
            for (count, (stem, _)) in (1..).zip(self.blocks.iter().flatten()) {
                let hash = rehash(stem);
                let mut at = hash as u32 & mask;
                while self.index[at as usize] != 0 {
                    at = (at + 1) & mask;
                }
                self.index[at as usize] = (hash >> 32) as u32 & !mask | count;
            }
        }
        count - 1
    }
}
