//! The committed evidence about transactions that have been neither released nor dropped.

mod saved;

use std::collections::hash_map::Entry;
use std::sync::Arc;

use flashorder_types::messages::{Content, Observations, Part};
use flashorder_types::{
    Committee, ExpiringMap, GRACE, Height, ReplicaId, Rules, Timestamp, Transaction, TxId,
};
use foldhash::HashMap;
use serde::{Deserialize, Serialize};

pub(crate) use saved::SavedPending;

#[derive(Clone, Debug, Serialize, Deserialize)]
struct Slot {
    id: TxId,
    /// A bit for each author whose log holds it.
    logs: u128,
    body: Option<Transaction>,
    /// The slot that came next in the last log to hold this one. Logs are nearly alike, so this
    /// guess spares most look-ups. It is checked before use, and affects no result.
    #[serde(skip)]
    next: u32,
}

/// The evidence that an [`OrderingActor`](crate::OrderingActor) decides on.
///
/// Each transaction has a slot: a small number that is the same on every replica, and that stays
/// its own until it is released or expires. Some slots are free.
#[derive(Debug)]
pub struct Pending {
    committee: Arc<Committee>,
    height: Height,
    time: Timestamp,
    slots: Vec<Option<Slot>>,
    /// The free slots, lowest last.
    free: Vec<u32>,
    logs: Vec<Vec<u32>>,
    times: Vec<Vec<Timestamp>>,
    bodies: Vec<u32>,
    numbers: HashMap<TxId, u32>,
    /// The log position of each released id, until it has expired: this makes release exactly-once.
    released: ExpiringMap<u64>,
}

impl Pending {
    /// The committee's rules.
    pub fn rules(&self) -> &Rules {
        self.committee.rules()
    }

    /// The height of the block just committed.
    pub fn height(&self) -> Height {
        self.height
    }

    /// The time of the block just committed.
    pub fn time(&self) -> Timestamp {
        self.time
    }

    /// One more than the highest slot in use.
    pub fn slots(&self) -> usize {
        self.slots.len()
    }

    /// Each author's committed log, earliest first.
    pub fn logs(&self) -> &[Vec<u32>] {
        &self.logs
    }

    /// The receive time that each author claims for each entry of its log.
    pub fn times(&self) -> &[Vec<Timestamp>] {
        &self.times
    }

    /// The slots whose bodies are committed, in the order in which they were.
    pub fn bodies(&self) -> &[u32] {
        &self.bodies
    }

    /// The id in `slot`, unless it is free.
    pub fn id(&self, slot: u32) -> Option<TxId> {
        self.get(slot).map(|slot| slot.id)
    }

    /// The body in `slot`, if it is committed. Only such a slot can be released.
    pub fn body(&self, slot: u32) -> Option<&Transaction> {
        self.get(slot)?.body.as_ref()
    }

    /// For each slot, whether its body is committed and n − f logs hold it.
    pub fn ready(&self) -> Vec<bool> {
        let quorum = self.committee.quorum() as u32;
        let ready = |slot: &Slot| slot.body.is_some() && slot.logs.count_ones() >= quorum;
        self.slots.iter().map(|slot| slot.as_ref().is_some_and(ready)).collect()
    }

    fn get(&self, slot: u32) -> Option<&Slot> {
        self.slots.get(slot as usize)?.as_ref()
    }

    pub(crate) fn new(committee: Arc<Committee>) -> Self {
        Self {
            height: Height(0),
            time: Timestamp(0),
            slots: Vec::new(),
            free: Vec::new(),
            logs: vec![Vec::new(); committee.size()],
            times: vec![Vec::new(); committee.size()],
            bodies: Vec::new(),
            numbers: HashMap::default(),
            released: ExpiringMap::default(),
            committee,
        }
    }

    /// Where `id` is in the log, if it has been released and is still remembered.
    pub(crate) fn seq(&self, id: &TxId) -> Option<u64> {
        self.released.get(id).copied()
    }

    /// When the first of the pending transactions expires.
    pub(crate) fn next_expiry(&self) -> Option<Timestamp> {
        self.slots.iter().flatten().map(|slot| slot.id.expiry()).min()
    }

    /// Moves to a new block and drops what has expired by its time. Says whether anything had.
    pub(crate) fn advance(&mut self, height: Height, time: Timestamp) -> bool {
        (self.height, self.time) = (height, time);
        let mut dropped = false;
        for slot in &mut self.slots {
            if let Some(expired) = slot.take_if(|slot| slot.id.expiry() <= time) {
                self.numbers.remove(&expired.id);
                dropped = true;
            }
        }
        self.released.expire(time.before(GRACE));
        if dropped {
            self.compact();
        }
        dropped
    }

    /// Adds a committed batch or segment.
    pub(crate) fn add(&mut self, part: &Part) {
        match &part.content {
            Content::Batch(bodies) => bodies.iter().for_each(|body| self.add_body(body)),
            Content::Segment(observations, _) => self.add_entries(part.author, observations),
        }
    }

    fn add_body(&mut self, body: &Transaction) {
        if let Some(number) = self.intern(body.id())
            && let Some(slot @ Slot { body: None, .. }) = &mut self.slots[number as usize]
        {
            slot.body = Some(body.clone());
            self.bodies.push(number);
        }
    }

    fn add_entries(&mut self, author: ReplicaId, observations: &Observations) {
        let (bit, mut last, mut guess) = (1 << author.0, None, 0);
        for (id, time) in observations.iter() {
            let guessed = self.id(guess) == Some(id);
            let Some(number) = guessed.then_some(guess).or_else(|| self.intern(id)) else {
                continue;
            };
            if let Some(last) = last.replace(number).filter(|_| !guessed) {
                self.slots[last as usize].iter_mut().for_each(|last| last.next = number);
            }
            let Some(slot) = &mut self.slots[number as usize] else { continue };
            guess = slot.next;
            if slot.logs & bit == 0 {
                slot.logs |= bit;
                self.logs[author.index()].push(number);
                self.times[author.index()].push(time);
            }
        }
    }

    /// The slot of `id`, made if need be, unless it has been released or has expired.
    fn intern(&mut self, id: TxId) -> Option<u32> {
        let place = match self.numbers.entry(id) {
            Entry::Occupied(known) => return Some(*known.get()),
            Entry::Vacant(place) => place,
        };
        if id.expiry() <= self.time || self.released.get(&id).is_some() {
            return None;
        }
        let number = self.free.pop().unwrap_or_else(|| {
            self.slots.push(None);
            self.slots.len() as u32 - 1
        });
        self.slots[number as usize] = Some(Slot { id, logs: 0, body: None, next: 0 });
        Some(*place.insert(number))
    }

    /// Frees a slot that has a body and returns the body. Unless it has expired, it is remembered
    /// as the log's entry at `seq`.
    pub(crate) fn release(&mut self, slot: u32, seq: u64) -> Option<Transaction> {
        let body = self.slots.get_mut(slot as usize)?.take_if(|slot| slot.body.is_some())?.body?;
        self.numbers.remove(&body.id());
        if !body.is_expired(self.time) {
            self.released.insert(body.id(), seq);
        }
        Some(body)
    }

    /// Takes freed slots out of the logs, and cuts each log's unready entries down to the limit.
    pub(crate) fn compact(&mut self) {
        self.drop_entries(|_, slots, slot| slots[slot as usize].is_none());
        let limit = self.rules().limits.max_unready;
        if self.logs.iter().any(|log| log.len() > limit) {
            self.drop_unready_beyond(limit);
        }
        self.bodies.retain(|&slot| self.slots[slot as usize].is_some());
        while self.slots.pop_if(|slot| slot.is_none()).is_some() {}
        let numbers = (0..self.slots.len() as u32).rev();
        self.free = numbers.filter(|&slot| self.slots[slot as usize].is_none()).collect();
    }

    /// The newest go, so that what stays is still a prefix of the author's unready entries.
    fn drop_unready_beyond(&mut self, limit: usize) {
        let ready = self.ready();
        let mut unready = vec![0; self.logs.len()];
        self.drop_entries(|author, slots, slot| {
            unready[author] += usize::from(!ready[slot as usize]);
            let excess = unready[author] > limit && !ready[slot as usize];
            if let Some(slot) = slots[slot as usize].as_mut().filter(|_| excess) {
                slot.logs &= !(1 << author);
            }
            excess
        });
        for slot in &mut self.slots {
            if let Some(unknown) = slot.take_if(|slot| slot.logs == 0 && slot.body.is_none()) {
                self.numbers.remove(&unknown.id);
            }
        }
    }

    fn drop_entries(&mut self, mut goes: impl FnMut(usize, &mut [Option<Slot>], u32) -> bool) {
        for (author, (log, times)) in self.logs.iter_mut().zip(&mut self.times).enumerate() {
            let mut kept = 0;
            for place in 0..log.len() {
                if !goes(author, &mut self.slots, log[place]) {
                    (log[kept], times[kept]) = (log[place], times[place]);
                    kept += 1;
                }
            }
            log.truncate(kept);
            times.truncate(kept);
        }
    }
}
