//! Everything that ordering knows by id: its slot, its place in the log, and who waits for it.
//!
//! An id is hashed once, when a client or a batch first brings it. From then on its slot holds its
//! [`Place`], so releasing it and answering its clients look nothing up.

use std::collections::BTreeMap;
use std::mem;

use flashorder_types::client::{Refusal, Verdict};
use flashorder_types::pipeline::{Answer, Answers, Finding, lapsed};
use flashorder_types::{ClientId, ExpiringMap, GRACE, Place, Timestamp, TxId};
use foldhash::HashMap;

/// The most submissions that may wait on one transaction. More are told "busy".
const MAX_WAITERS_EACH: u32 = 64;
const NONE: u32 = u32::MAX;

#[derive(Clone, Copy, Debug)]
enum Known {
    /// Its slot and its newest waiter, either of which may be [`NONE`].
    Open { slot: u32, waiter: u32 },
    /// Its position in the log, as bytes so that the table needs no padding.
    Released([u8; 8]),
}

const UNSEEN: Known = Known::Open { slot: NONE, waiter: NONE };

#[derive(Clone, Copy, Debug)]
struct Waiter {
    client: ClientId,
    ticket: u64,
    /// The one before it on the same transaction, or for a free entry the next free one.
    next: u32,
    /// How many wait before it.
    depth: u32,
}

/// What became of a request for an id's slot.
pub(super) enum Interned {
    Released,
    Held(u32),
    /// It now has the slot offered. Without a place, it is a stranger.
    New(Option<Place>),
}

/// Waiters are this replica's own business. They decide where an id is kept, and never its slot.
#[derive(Debug)]
pub(super) struct Ids {
    /// Ids that came with a body, whose number admission bounds. Remembering the released ones until
    /// they have expired makes release exactly-once.
    known: ExpiringMap<Known>,
    /// The slots of ids that only logs had named. A liar can invent those, so they must be removable.
    strangers: HashMap<TxId, u32>,
    waiters: Vec<Waiter>,
    free: u32,
    /// How many more may wait.
    room: usize,
    /// How many wait, by the second in which their transactions expire.
    waiting: BTreeMap<u32, usize>,
    answers: Vec<Answer>,
}

impl Ids {
    pub(super) fn new() -> Self {
        let (known, strangers, waiters, waiting, answers) = Default::default();
        Self { known, strangers, waiters, free: NONE, room: 0, waiting, answers }
    }

    pub(super) fn make_room(&mut self, waiters: usize) {
        self.room = waiters.min(NONE as usize);
    }

    pub(super) fn prefetch(&self, ids: impl IntoIterator<Item = TxId>) {
        self.known.prefetch(ids);
    }

    pub(super) fn seq(&self, id: &TxId) -> Option<u64> {
        match self.known.get(id)? {
            Known::Released(seq) => Some(u64::from_le_bytes(*seq)),
            Known::Open { .. } => None,
        }
    }

    /// Finds the slot of `id`, or gives it the one `offered`.
    pub(super) fn intern(&mut self, id: TxId, has_body: bool, offered: u32) -> Interned {
        let found = match has_body {
            true => Some(self.known.entry(id, UNSEEN)).map(|(place, known, _)| (place, known)),
            false => self.known.find(&id).and_then(|place| Some((place, self.known.at(place)?))),
        };
        match found {
            Some((_, Known::Released(_))) => Interned::Released,
            Some((_, Known::Open { slot, .. })) if *slot != NONE => Interned::Held(*slot),
            Some((place, Known::Open { slot, .. })) => match self.strangers.get(&id) {
                Some(&stranger) => Interned::Held(stranger),
                None => {
                    *slot = offered;
                    Interned::New(Some(place))
                }
            },
            None => match *self.strangers.entry(id).or_insert(offered) {
                slot if slot == offered => Interned::New(None),
                slot => Interned::Held(slot),
            },
        }
    }

    /// Takes its slot from an id, which `intern` left at `place`.
    pub(super) fn unslot(&mut self, id: TxId, place: Option<Place>) {
        match place.map(|place| self.known.at(place)) {
            Some(Some(Known::Open { slot, .. })) => *slot = NONE,
            Some(_) => {}
            None => drop(self.strangers.remove(&id)),
        }
    }

    /// Remembers `id` as the log's entry at `seq`, and answers those who wait for it.
    pub(super) fn release(&mut self, id: TxId, place: Option<Place>, seq: u64) {
        let known = match place.and_then(|place| self.known.at(place)) {
            Some(known) => known,
            None => {
                self.strangers.remove(&id);
                self.known.entry(id, UNSEEN).1
            }
        };
        if let Known::Open { waiter, .. } = mem::replace(known, Known::Released(seq.to_le_bytes()))
        {
            self.answer_all(waiter, id.expiry_second(), Finding::At(seq));
        }
    }

    /// Answers a submission if it is decided by block `time`, and otherwise when it is.
    pub(super) fn watch(&mut self, client: ClientId, ticket: u64, id: TxId, time: Timestamp) {
        let lapsed = lapsed(id, time);
        let known = match lapsed {
            Some(_) => self.known.find(&id).and_then(|place| self.known.at(place)),
            None => Some(self.known.entry(id, UNSEEN).1),
        };
        let finding = match (known, lapsed) {
            (Some(Known::Released(seq)), _) => Finding::At(u64::from_le_bytes(*seq)),
            (Some(Known::Open { waiter, .. }), None) if self.room > 0 => {
                let depth = self.waiters.get(*waiter as usize).map_or(0, |newest| newest.depth + 1);
                if depth < MAX_WAITERS_EACH {
                    let new = Waiter { client, ticket, next: *waiter, depth };
                    *waiter = match self.waiters.get_mut(self.free as usize) {
                        Some(free) => mem::replace(&mut self.free, mem::replace(free, new).next),
                        None => {
                            self.waiters.push(new);
                            self.waiters.len() as u32 - 1
                        }
                    };
                    self.room -= 1;
                    *self.waiting.entry(id.expiry_second()).or_default() += 1;
                    return;
                }
                Finding::Otherwise(Verdict::Refused(Refusal::Busy))
            }
            (_, verdict) => Finding::Otherwise(verdict.unwrap_or(Verdict::Refused(Refusal::Busy))),
        };
        self.answers.push(Answer { client, ticket, finding });
    }

    fn answer_all(&mut self, mut next: u32, second: u32, finding: Finding) {
        while let Some(waiter) = self.waiters.get_mut(next as usize) {
            self.answers.push(Answer { client: waiter.client, ticket: waiter.ticket, finding });
            let freed = mem::replace(&mut next, mem::replace(&mut waiter.next, self.free));
            (self.free, self.room) = (freed, self.room + 1);
            self.waiting.entry(second).and_modify(|count| *count -= 1);
        }
    }

    /// Reports as expired whatever is still waited for when block `time` passes its expiry, and
    /// forgets what expired long enough ago.
    pub(super) fn expire(&mut self, time: Timestamp) {
        while let Some(second) =
            self.first_waited().filter(|&it| Timestamp::from_seconds(it) <= time)
        {
            let take = |known: &mut Known| match known {
                Known::Open { waiter, .. } if *waiter != NONE => Some(mem::replace(waiter, NONE)),
                _ => None,
            };
            for waiter in self.known.expiring_in(second).filter_map(take).collect::<Vec<_>>() {
                self.answer_all(waiter, second, Finding::Otherwise(Verdict::Expired));
            }
            self.waiting.remove(&second);
        }
        self.known.expire(time.before(GRACE));
    }

    fn first_waited(&mut self) -> Option<u32> {
        self.waiting.retain(|_, count| *count > 0);
        self.waiting.keys().next().copied()
    }

    /// The entries for waiters, used or free.
    #[cfg(test)]
    pub(super) fn entries(&self) -> usize {
        self.waiters.len()
    }

    pub(super) fn take_answers(&mut self) -> Answers {
        let next_expiry = self.first_waited().map(Timestamp::from_seconds);
        Answers { items: mem::take(&mut self.answers), next_expiry }
    }
}
