//! The pending evidence in a snapshot.

use std::borrow::Cow;

use flashorder_types::{GRACE, Height, Page, ReplicaId, Timestamp, Transaction, TxId};
use serde::{Deserialize, Serialize};

use super::{Interned, Pending};

#[derive(Clone, Serialize, Deserialize)]
struct Slot {
    id: TxId,
    logs: u128,
    body: Option<Transaction>,
}

/// Free slots are kept, so that every transaction has the same slot after a restart.
#[derive(Serialize, Deserialize)]
pub(crate) struct SavedPending<'a> {
    height: Height,
    time: Timestamp,
    slots: Vec<Option<Slot>>,
    logs: Cow<'a, [Vec<u32>]>,
    times: Cow<'a, [Vec<Timestamp>]>,
    bodies: Cow<'a, [u32]>,
}

impl SavedPending<'_> {
    fn slot(&self, slot: u32) -> Option<&Slot> {
        self.slots.get(slot as usize)?.as_ref()
    }

    pub(crate) fn log_of(&self, author: ReplicaId) -> Vec<TxId> {
        let log = self.logs.get(author.index()).into_iter().flatten();
        log.filter_map(|&slot| Some(self.slot(slot)?.id)).collect()
    }

    pub(crate) fn bodies(&self) -> Vec<Transaction> {
        self.bodies.iter().filter_map(|&slot| self.slot(slot)?.body.clone()).collect()
    }

    /// What the next epoch starts from: no evidence, for a committee of `replicas`.
    pub(crate) fn emptied(self, replicas: usize) -> Self {
        let (logs, times) = (vec![Vec::new(); replicas].into(), vec![Vec::new(); replicas].into());
        Self { slots: Vec::new(), logs, times, bodies: Cow::default(), ..self }
    }

    /// Whether each log holds exactly the slots that say so, once each, and `bodies` likewise.
    fn is_consistent(&self, replicas: usize) -> bool {
        let lists_exactly = |list: &[u32], belongs: &dyn Fn(&Slot) -> bool| {
            let mut listed = list.to_vec();
            listed.sort_unstable();
            let slots = (0u32..).zip(self.slots.iter());
            let members = slots.filter(|(_, slot)| slot.as_ref().is_some_and(belongs));
            members.map(|(number, _)| number).eq(listed)
        };
        self.logs.len() == replicas
            && self.logs.iter().map(Vec::len).eq(self.times.iter().map(Vec::len))
            && lists_exactly(&self.bodies, &|slot| slot.body.is_some())
            && (self.logs.iter().enumerate())
                .all(|(author, log)| lists_exactly(log, &|slot| slot.logs >> author & 1 == 1))
    }
}

impl Pending {
    pub(crate) fn save(&self) -> SavedPending<'_> {
        let Self { height, time, slots, logs, times, bodies, .. } = self;
        let slot = |slot: usize| {
            let (id, logs) = (slots.ids[slot], slots.logs[slot]);
            slots.live[slot].then(|| Slot { id, logs, body: slots.bodies[slot].clone() })
        };
        let slots = (0..slots.len()).map(slot).collect();
        let (logs, times, bodies) = (logs.into(), times.into(), bodies.into());
        SavedPending { height: *height, time: *time, slots, logs, times, bodies }
    }

    /// Takes up saved evidence in place of none, and says whether it made sense.
    #[must_use]
    pub(crate) fn restore(&mut self, saved: SavedPending) -> bool {
        if !saved.is_consistent(self.committee.size()) {
            return false;
        }
        (self.height, self.time) = (saved.height, saved.time);
        self.bodies = saved.bodies.into();
        (self.logs, self.times) = (saved.logs.into(), saved.times.into());
        for (number, slot) in (0..).zip(saved.slots) {
            let Some(Slot { id, logs, body }) = slot else { continue };
            let Interned::New(place) = self.ids.intern(id, body.is_some(), number) else {
                return false;
            };
            self.slots.fill(number, id, place);
            (self.slots.logs[number as usize], self.slots.bodies[number as usize]) = (logs, body);
        }
        self.compact();
        true
    }

    /// Remembers again the ids in a page that was released before the snapshot.
    pub(crate) fn recall(&mut self, page: &Page) {
        for (seq, transaction) in (page.first_seq..).zip(&page.transactions) {
            if transaction.id().expiry() + GRACE > self.time {
                self.ids.release(transaction.id(), None, seq);
            }
        }
    }
}
