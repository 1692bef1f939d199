//! The pending transactions by slot. Each property has a list of its own, because every pass over
//! the logs reads only one or two of them.

use flashorder_types::{Place, Transaction, TxId};

#[derive(Debug, Default)]
pub(super) struct Slots {
    /// What the other lists hold for a slot that is not live means nothing.
    pub(super) live: Vec<bool>,
    pub(super) ids: Vec<TxId>,
    /// A bit for each author whose log holds it.
    pub(super) logs: Vec<u128>,
    pub(super) bodies: Vec<Option<Transaction>>,
    pub(super) places: Vec<Option<Place>>,
    /// The slot that came next in the last log to hold this one. Logs are nearly alike, so this
    /// guess spares most look-ups. It is checked before use, and affects no result.
    pub(super) next: Vec<u32>,
    /// No lower slot is free.
    lowest_free: usize,
}

impl Slots {
    pub(super) fn len(&self) -> usize {
        self.live.len()
    }

    pub(super) fn is_live(&self, slot: u32) -> bool {
        self.live.get(slot as usize) == Some(&true)
    }

    /// The lowest free slot.
    pub(super) fn vacancy(&mut self) -> u32 {
        while self.live.get(self.lowest_free) == Some(&true) {
            self.lowest_free += 1;
        }
        self.lowest_free as u32
    }

    pub(super) fn fill(&mut self, slot: u32, id: TxId, place: Option<Place>) {
        let slot = slot as usize;
        if slot >= self.live.len() {
            self.live.resize(slot + 1, false);
        }
        if slot >= self.ids.len() {
            let len = (slot + 1).next_multiple_of(1_024);
            self.ids.resize(len, id);
            self.logs.resize(len, 0);
            self.bodies.resize(len, None);
            self.places.resize(len, None);
            self.next.resize(len, 0);
        }
        (self.live[slot], self.ids[slot], self.logs[slot], self.places[slot]) =
            (true, id, 0, place);
    }

    /// Frees a live slot, and gives its body.
    pub(super) fn clear(&mut self, slot: u32) -> Option<Transaction> {
        self.live[slot as usize] = false;
        self.lowest_free = self.lowest_free.min(slot as usize);
        self.bodies[slot as usize].take()
    }

    /// Drops the free slots at the end. The lists keep their room, for the next commit.
    pub(super) fn trim(&mut self) {
        while self.live.pop_if(|live| !*live).is_some() {}
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = u32> {
        (0..).zip(&self.live).filter_map(|(slot, &live)| live.then_some(slot))
    }
}
