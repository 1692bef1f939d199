//! The committed evidence about transactions that have been neither released nor dropped.

mod ids;
mod saved;
mod slots;
#[cfg(test)]
mod tests;

use std::cmp::Reverse;
use std::sync::Arc;
use std::time::Duration;

use flashorder_types::messages::{Observations, Part, Verified};
use flashorder_types::pipeline::{Answers, Obstacle, SubDag, Watch};
use flashorder_types::planted::Defect;
use flashorder_types::{
    Committee, Height, ReplicaId, Rules, Timestamp, Transaction, TxId, Version,
};

use ids::{Ids, Interned};
pub(crate) use saved::SavedPending;
use slots::Slots;

/// The evidence that an [`OrderingActor`](crate::OrderingActor) decides on.
///
/// Each transaction has a slot: a small number that is the same on every replica, and that stays
/// its own until it is released or expires. Some slots are free.
#[derive(Debug)]
pub struct Pending {
    committee: Arc<Committee>,
    height: Height,
    version: Version,
    time: Timestamp,
    slots: Slots,
    logs: Vec<Vec<u32>>,
    times: Vec<Vec<Timestamp>>,
    bodies: Vec<u32>,
    ids: Ids,
    next_expiry: Option<Timestamp>,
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

    /// The version of the rules under which that block is replayed.
    #[doc(hidden)]
    pub fn version(&self) -> Version {
        self.version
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
        self.slots.is_live(slot).then(|| self.slots.ids[slot as usize])
    }

    /// The body in `slot`, if it is committed. Only such a slot can be released.
    pub fn body(&self, slot: u32) -> Option<&Transaction> {
        self.slots.bodies.get(slot as usize)?.as_ref()
    }

    /// For each slot, whether its body is committed and n − f logs hold it.
    pub fn ready(&self) -> Vec<bool> {
        let (mut ready, quorum) = (vec![false; self.slots.len()], self.committee.quorum() as u32);
        for slot in self.bodies.iter().map(|&slot| slot as usize) {
            ready[slot] = self.slots.logs[slot].count_ones() >= quorum;
        }
        ready
    }

    pub(crate) fn new(committee: Arc<Committee>) -> Self {
        Self {
            height: Height(0),
            version: Version::LATEST,
            time: Timestamp(0),
            slots: Slots::default(),
            logs: vec![Vec::new(); committee.size()],
            times: vec![Vec::new(); committee.size()],
            bodies: Vec::new(),
            ids: Ids::new(),
            next_expiry: None,
            committee,
        }
    }

    pub(crate) fn committee(&self) -> &Committee {
        &self.committee
    }

    /// Drops all the evidence, and goes on under `committee`. The released ids are still remembered.
    pub(crate) fn begin_epoch(&mut self, committee: Arc<Committee>) {
        self.drop_slots(|_, _| true);
        self.compact();
        self.logs.resize(committee.size(), Vec::new());
        self.times.resize(committee.size(), Vec::new());
        self.committee = committee;
    }

    /// The transaction that is not ready and is in the most logs. Of several, the first to expire.
    pub(crate) fn obstacle(&self) -> Option<Obstacle> {
        let all = self.slots.iter().map(|slot| slot as usize).map(|slot| Obstacle {
            id: self.slots.ids[slot],
            logs: self.slots.logs[slot].count_ones() as usize,
            has_body: self.slots.bodies[slot].is_some(),
        });
        let unready = all.filter(|it| !it.has_body || it.logs < self.committee.quorum());
        unready.max_by_key(|it| (it.logs, Reverse(it.id.expiry())))
    }

    /// Where `id` is in the log, if it has been released and is still remembered.
    pub(crate) fn seq(&self, id: &TxId) -> Option<u64> {
        self.ids.seq(id)
    }

    /// The committed bodies that `author`'s committed log lacks.
    pub(crate) fn unlogged_by(&self, author: ReplicaId) -> impl Iterator<Item = TxId> {
        let slots = self.bodies.iter().map(|&slot| slot as usize);
        let lacking = slots.filter(move |&slot| self.slots.logs[slot] & 1 << author.0 == 0);
        lacking.map(|slot| self.slots.ids[slot])
    }

    pub(crate) fn watch(&mut self, Watch { client, items }: &Watch) {
        self.ids.prefetch(items.iter().map(|item| item.id));
        items.iter().for_each(|item| self.ids.watch(*client, *item, self.time));
    }

    pub(crate) fn take_answers(&mut self) -> Answers {
        self.ids.take_answers()
    }

    /// When the first of the pending transactions expires, as of the last [`compact`](Self::compact).
    pub(crate) fn next_expiry(&self) -> Option<Timestamp> {
        self.next_expiry
    }

    /// Moves to a new block and drops what has expired by its time. Says whether anything had.
    pub(crate) fn advance(&mut self, block: &SubDag) -> bool {
        let time = block.time.max(self.time + Duration::from_micros(1));
        (self.height, self.version, self.time) = (block.height, block.version, time);
        let dropped = self.next_expiry.is_some_and(|expiry| expiry <= time);
        if dropped {
            self.drop_slots(|slots, slot| slots.ids[slot].expiry() <= time);
            self.compact();
        }
        self.ids.expire(time);
        dropped
    }

    /// Adds a block's batches and segments. [`compact`](Self::compact) must follow.
    pub(crate) fn add(&mut self, parts: &[Verified<Part>]) {
        // Logs first, so that slots are numbered in about the order in which every pass meets them.
        for part in parts {
            part.observations().inspect(|observations| self.add_entries(part.author, observations));
        }
        for bodies in parts.iter().map(|part| part.transactions()) {
            self.ids.prefetch(bodies.iter().map(Transaction::id));
            bodies.iter().for_each(|body| self.add_body(body));
        }
    }

    fn add_body(&mut self, body: &Transaction) {
        if let Some(slot) = self.intern(body.id(), true)
            && let held @ None = &mut self.slots.bodies[slot as usize]
        {
            *held = Some(body.clone());
            self.bodies.push(slot);
        }
    }

    fn add_entries(&mut self, author: ReplicaId, observations: &Observations) {
        let (bit, mut last, mut guess) = (1 << author.0, None, 0);
        for (ids, time) in observations.runs() {
            for id in ids {
                let slot = if self.slots.is_live(guess) && self.slots.ids[guess as usize].0 == *id {
                    guess
                } else {
                    let Some(slot) = self.intern(TxId(*id), false) else { continue };
                    last.inspect(|&last| self.slots.next[last as usize] = slot);
                    slot
                };
                (last, guess) = (Some(slot), self.slots.next[slot as usize]);
                let logs = &mut self.slots.logs[slot as usize];
                if *logs & bit == 0 {
                    *logs |= bit;
                    self.logs[author.index()].push(slot);
                }
            }
            self.times[author.index()].resize(self.logs[author.index()].len(), time);
        }
    }

    /// The slot of `id`, made if need be, unless it has been released or has expired.
    fn intern(&mut self, id: TxId, has_body: bool) -> Option<u32> {
        if id.expiry() <= self.time {
            return None;
        }
        let vacancy = self.slots.vacancy();
        match self.ids.intern(id, has_body, vacancy) {
            Interned::Released => None,
            Interned::Held(slot) => Some(slot),
            Interned::New(place) => {
                self.slots.fill(vacancy, id, place);
                Some(vacancy)
            }
        }
    }

    /// Frees a slot that has a body and returns the body. Unless it has expired, it is remembered
    /// as the log's entry at `seq`.
    pub(crate) fn release(&mut self, slot: u32, seq: u64) -> Option<Transaction> {
        self.body(slot)?;
        let (body, place) = (self.slots.clear(slot)?, self.slots.places[slot as usize]);
        if body.is_expired(self.time) {
            self.ids.unslot(body.id(), place);
        } else {
            self.ids.release(body.id(), place, seq);
        }
        Some(body)
    }

    /// Takes freed slots out of the logs, and cuts each log's unready entries down to the limit.
    pub(crate) fn compact(&mut self) {
        self.drop_entries(|_, slots, slot| !slots.live[slot]);
        self.bodies.retain(|&slot| self.slots.live[slot as usize]);
        let limit = self.rules().limits.max_unready;
        if self.logs.iter().any(|log| log.len() > limit) {
            self.drop_unready_beyond(limit);
        }
        self.slots.trim();
        self.next_expiry =
            self.slots.iter().map(|slot| self.slots.ids[slot as usize].expiry()).min();
    }

    /// Bounds the ids that liars invent, by dropping the newest. From the second version on only
    /// entries without a committed body count, and an honest replica never logs too many of those.
    fn drop_unready_beyond(&mut self, limit: usize) {
        let ready = if self.version == Version::FIRST || Defect::DroppedEntries.is_planted() {
            self.ready()
        } else {
            self.slots.bodies.iter().map(Option::is_some).collect()
        };
        let mut unready = vec![0; self.logs.len()];
        self.drop_entries(|author, slots, slot| {
            unready[author] += usize::from(!ready[slot]);
            let excess = unready[author] > limit && !ready[slot];
            slots.logs[slot] &= !(u128::from(excess) << author);
            excess
        });
        self.drop_slots(|slots, slot| slots.logs[slot] == 0 && slots.bodies[slot].is_none());
    }

    fn drop_slots(&mut self, goes: impl Fn(&Slots, usize) -> bool) {
        for slot in 0..self.slots.len() {
            if self.slots.live[slot] && goes(&self.slots, slot) {
                self.ids.unslot(self.slots.ids[slot], self.slots.places[slot]);
                self.slots.clear(slot as u32);
            }
        }
    }

    fn drop_entries(&mut self, mut goes: impl FnMut(usize, &mut Slots, usize) -> bool) {
        for (author, (log, times)) in self.logs.iter_mut().zip(&mut self.times).enumerate() {
            let mut kept = 0;
            for place in 0..log.len() {
                if !goes(author, &mut self.slots, log[place] as usize) {
                    (log[kept], times[kept]) = (log[place], times[place]);
                    kept += 1;
                }
            }
            log.truncate(kept);
            times.truncate(kept);
        }
    }
}
