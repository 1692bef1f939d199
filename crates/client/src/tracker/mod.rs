//! The client's side of the protocol, without I/O: what to send to whom, and when a transaction's
//! fate is settled. The rules are in the crate's documentation.

mod credit;
mod table;
#[cfg(test)]
mod tests;

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::time::Duration;

use bytes::Bytes;
use flashorder_types::client::{Credit, Receipt, Refusal, Verdict};
use flashorder_types::{Limits, MAX_REPLICAS, Outcome, Timestamp, Transaction, earliest};

use self::credit::Credits;
use self::table::TicketMap;
use crate::frame::Batch;

const MAX_BYTES: usize = 256 << 20;
/// How often retries, and replicas that are behind, are seen to when nothing else happens.
const TICK: Duration = Duration::from_millis(10);
const FIRST_RETRY: Duration = Duration::from_millis(25);
const LONGEST_RETRY: Duration = Duration::from_millis(800);
/// How long after its expiry a transaction may still get its verdicts.
const PATIENCE: Duration = Duration::from_secs(10);

/// Replicas, as one bit each.
pub(crate) type Set = u128;
const _: () = assert!(MAX_REPLICAS <= Set::BITS as usize);

pub(crate) fn members(mut set: Set) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let replica = set.trailing_zeros() as usize;
        set &= set.checked_sub(1)?;
        Some(replica)
    })
}

/// What became of a transaction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Fate {
    /// f + 1 replicas executed it.
    Committed {
        /// Its position in the log.
        seq: u64,
        /// The application's answer.
        outcome: Outcome,
    },
    /// f + 1 replicas say that it expired first, so it will never be executed.
    Expired,
    /// No replica admits to taking it. This is not final as the others are: a faulty replica can
    /// refuse a transaction and still pass it on. Sending the same one again is safe.
    Rejected(Refusal),
    /// Too few replicas answered in time. It may be in the log.
    Unknown,
}

/// An unsettled transaction.
struct Slot<T> {
    transaction: Transaction,
    tag: T,
    since: Timestamp,
    /// Replicas that were sent it on their present connection, and owe an answer.
    awaited: Set,
    voted: Set,
    /// Replicas whose latest word on their present connection is a refusal.
    refused: Set,
    /// A connection ended without an answer, so that replica may have passed it on.
    stranded: bool,
    /// The first verdict with its votes. Others need a liar, so only then is there an allocation.
    first: Option<(Fate, u8)>,
    others: Vec<(Fate, u8)>,
    /// The majority's reason, if there is one, and its lead (the Boyer-Moore vote).
    reason: (Refusal, u8),
}

impl<T> Slot<T> {
    /// Gives the votes that `fate` now has.
    fn vote(&mut self, fate: Fate) -> usize {
        let first = self.first.get_or_insert((fate, 0));
        match std::iter::once(first).chain(&mut self.others).find(|(other, _)| *other == fate) {
            Some((_, votes)) => {
                *votes += 1;
                usize::from(*votes)
            }
            None => {
                self.others.push((fate, 1));
                1
            }
        }
    }

    fn note(&mut self, refusal: Refusal) {
        self.reason = match self.reason {
            (_, 0) => (refusal, 1),
            (reason, lead) if reason == refusal => (reason, lead.saturating_add(1)),
            (reason, lead) => (reason, lead - 1),
        };
    }

    fn rejection(&self, connected: Set) -> Option<Fate> {
        let nobody_took_it = self.voted == 0 && !self.stranded && connected & !self.refused == 0;
        (nobody_took_it && self.refused != 0).then_some(Fate::Rejected(self.reason.0))
    }
}

/// What one replica's present connection is still to be sent.
#[derive(Clone, Default)]
struct Backlog {
    /// The first ticket that it has not had.
    cursor: u64,
    /// Tickets that it was too busy for, by when they are due again. Each is here at most once.
    retries: BinaryHeap<Reverse<(Timestamp, u64)>>,
}

pub(crate) struct Tracker<T> {
    slots: TicketMap<Slot<T>>,
    bytes: usize,
    credits: Credits,
    /// The first ticket that waits for credit. All from there on do.
    released: u64,
    released_at: Timestamp,
    /// The payload bytes of those that wait.
    waiting_bytes: usize,
    pub(crate) longest_wait: Duration,
    /// Whether something has waited too long, and others still wait.
    shedding: bool,
    backlogs: Vec<Backlog>,
    connected: Set,
    needed: usize,
    limits: Limits,
}

impl<T> Tracker<T> {
    pub(crate) fn new(replicas: usize, faults: usize, limits: Limits) -> Self {
        let backlogs = vec![Backlog::default(); replicas];
        Self {
            slots: TicketMap::new(),
            bytes: 0,
            credits: Credits::new(replicas, faults),
            released: 0,
            released_at: Timestamp(0),
            waiting_bytes: 0,
            longest_wait: Duration::MAX,
            shedding: false,
            backlogs,
            connected: 0,
            needed: faults + 1,
            limits,
        }
    }

    pub(crate) fn unsettled(&self) -> usize {
        self.slots.len()
    }

    /// How many more the credit has room for, if they are about as large as those that are unsettled.
    pub(crate) fn room(&self) -> usize {
        self.window().saturating_sub(self.unsettled())
    }

    pub(crate) fn window(&self) -> usize {
        let usual = self.bytes.checked_div(self.unsettled()).unwrap_or(0).max(1);
        let most = self.credits.window().min(self.credits.bytes().div_ceil(usual));
        most.min(table::MAX_LEN)
    }

    /// For how much longer a new transaction would wait for nothing but the pause.
    pub(crate) fn pause_left(&self, now: Timestamp) -> Duration {
        if self.unsettled() == 0 || self.waiting() > 0 {
            return Duration::ZERO;
        }
        (self.released_at + self.credits.pause()).since(now).min(self.credits.pause())
    }

    pub(crate) fn pause(&self) -> Duration {
        self.credits.pause()
    }

    pub(crate) fn credit(&mut self, replica: usize, credit: Credit) {
        self.credits.set(replica, Some(credit));
    }

    fn waiting(&self) -> usize {
        (self.slots.end() - self.released) as usize
    }

    /// When the first that waits may be sent, if the credit has room for it.
    fn next_release(&self) -> Option<Timestamp> {
        let (sent, bytes) = (self.unsettled() - self.waiting(), self.bytes - self.waiting_bytes);
        let fits =
            self.waiting() > 0 && sent < self.credits.window() && bytes < self.credits.bytes();
        fits.then(|| if sent == 0 { Timestamp(0) } else { self.released_at + self.credits.pause() })
    }

    /// Lets go what the credit allows, and rejects what has waited too long for it.
    pub(crate) fn release(&mut self, now: Timestamp, settled: &mut impl FnMut(T, Fate)) {
        // A clock that was set back must not lengthen the pause.
        self.released_at = self.released_at.min(now);
        if self.next_release().is_some_and(|from| from <= now) {
            self.released_at = now;
            while self.next_release().is_some() {
                self.end_wait();
            }
        }
        self.shed(now, settled);
    }

    fn end_wait(&mut self) {
        let first = self.slots.get_mut(self.released);
        self.waiting_bytes -= first.map_or(0, |slot| slot.transaction.payload().len());
        self.released += 1;
    }

    fn shed(&mut self, now: Timestamp, settled: &mut impl FnMut(T, Fate)) {
        while let Some(slot) = self.slots.get_mut(self.released) {
            let life = Timestamp::from_millis(slot.transaction.expires_at()).since(slot.since);
            let life = life.min(self.limits.max_lifetime);
            if now.since(slot.since) < self.longest_wait.min(life / 2) {
                return;
            }
            let refusal = if life.is_zero() { Refusal::Expired } else { Refusal::Busy };
            self.shedding |= refusal == Refusal::Busy;
            self.end_wait();
            self.settle(self.released - 1, Fate::Rejected(refusal), settled);
        }
        self.shedding = false;
    }

    /// When there may next be a frame to send, without any news from a replica.
    pub(crate) fn deadline(&self, now: Timestamp) -> Option<Timestamp> {
        let owed = |replica: usize| {
            let Backlog { cursor, retries } = &self.backlogs[replica];
            *cursor < self.released || !retries.is_empty()
        };
        earliest([self.next_release(), members(self.connected).any(owed).then(|| now + TICK)])
    }

    /// Takes a transaction, or gives its tag back with the reason.
    pub(crate) fn add(
        &mut self,
        now: Timestamp,
        transaction: Transaction,
        tag: T,
    ) -> Result<(), (T, Refusal)> {
        let size = transaction.payload().len();
        if size > self.limits.max_payload_bytes {
            return Err((tag, Refusal::TooLarge));
        }
        let overloaded = self.shedding && self.waiting() >= self.credits.window();
        if self.slots.is_full() || overloaded || self.bytes + size > MAX_BYTES {
            return Err((tag, Refusal::Busy));
        }
        self.bytes += size;
        self.waiting_bytes += size;
        self.slots.push(Slot {
            transaction,
            tag,
            since: now,
            awaited: 0,
            voted: 0,
            refused: 0,
            stranded: false,
            first: None,
            others: Vec::new(),
            reason: (Refusal::Busy, 0),
        });
        Ok(())
    }

    /// Starts again with another committee, which is sent all that is unsettled, in order. What the
    /// last one said no longer counts, but it may have passed on anything that it was sent.
    pub(crate) fn regroup(&mut self, replicas: usize, faults: usize, limits: Limits) {
        for (_, slot) in self.slots.iter_from(0) {
            slot.stranded |= slot.awaited | slot.voted != 0;
            (slot.awaited, slot.voted, slot.refused, slot.first) = (0, 0, 0, None);
            slot.others.clear();
        }
        (self.credits, self.backlogs) =
            (Credits::new(replicas, faults), vec![Backlog::default(); replicas]);
        (self.connected, self.needed, self.limits) = (0, faults + 1, limits);
    }

    pub(crate) fn link_up(&mut self, replica: usize) {
        self.connected |= 1 << replica;
        self.backlogs[replica] = Backlog::default();
        self.credits.link_up(replica);
    }

    pub(crate) fn link_down(&mut self, replica: usize, settled: &mut impl FnMut(T, Fate)) {
        let bit: Set = 1 << replica;
        self.connected &= !bit;
        self.credits.set(replica, None);
        let connected = self.connected;
        self.sweep(settled, |slot| {
            slot.stranded |= slot.awaited & bit != 0;
            slot.awaited &= !bit;
            slot.refused &= !bit;
            slot.rejection(connected)
        });
    }

    /// Gives up on what has long expired.
    pub(crate) fn give_up(&mut self, now: Timestamp, settled: &mut impl FnMut(T, Fate)) {
        let longest = self.limits.max_lifetime + self.limits.max_clock_skew;
        self.sweep(settled, |slot| {
            let expiry = Timestamp::from_millis(slot.transaction.expires_at());
            let expiry = expiry.clamp(slot.since, slot.since + longest);
            (expiry + PATIENCE <= now).then_some(Fate::Unknown)
        });
    }

    pub(crate) fn receive(
        &mut self,
        now: Timestamp,
        replica: usize,
        receipts: &[Receipt],
        settled: &mut impl FnMut(T, Fate),
    ) {
        for receipt in receipts {
            if let Some(fate) = self.count(now, replica, receipt) {
                self.settle(receipt.ticket, fate, settled);
            }
        }
    }

    fn count(&mut self, now: Timestamp, replica: usize, receipt: &Receipt) -> Option<Fate> {
        let bit: Set = 1 << replica;
        let slot = self.slots.get_mut(receipt.ticket).filter(|slot| slot.awaited & bit != 0)?;
        let fate = match receipt.verdict {
            Verdict::Committed { seq, outcome } => Fate::Committed { seq, outcome },
            Verdict::Expired => Fate::Expired,
            Verdict::Refused(refusal) => {
                slot.awaited &= !bit;
                slot.refused |= bit;
                slot.note(refusal);
                let rejection = slot.rejection(self.connected);
                if rejection.is_none() && refusal == Refusal::Busy {
                    // Waiting as long again as it has waited doubles the pause each time.
                    let due = now + now.since(slot.since).clamp(FIRST_RETRY, LONGEST_RETRY);
                    self.backlogs[replica].retries.push(Reverse((due, receipt.ticket)));
                }
                return rejection;
            }
            _ => return None,
        };
        slot.awaited &= !bit;
        slot.voted |= bit;
        (slot.vote(fate) >= self.needed).then_some(fate)
    }

    /// Judges all that has been released.
    fn sweep(
        &mut self,
        settled: &mut impl FnMut(T, Fate),
        mut judge: impl FnMut(&mut Slot<T>) -> Option<Fate>,
    ) {
        let slots = self.slots.iter_from(0).take_while(|(ticket, _)| *ticket < self.released);
        let fates: Vec<_> =
            slots.filter_map(|(ticket, slot)| Some((ticket, judge(slot)?))).collect();
        for (ticket, fate) in fates {
            self.settle(ticket, fate, settled);
        }
    }

    fn settle(&mut self, ticket: u64, fate: Fate, settled: &mut impl FnMut(T, Fate)) {
        if let Some(slot) = self.slots.remove(ticket) {
            self.bytes -= slot.transaction.payload().len();
            settled(slot.tag, fate);
        }
    }

    /// The next frame for some of the `ready` replicas, which must then be given it.
    pub(crate) fn next_frame(&mut self, now: Timestamp, ready: Set) -> Option<(Set, Bytes)> {
        members(ready).find_map(|replica| {
            self.fresh(replica, ready).or_else(|| Some((1 << replica, self.retry(now, replica)?)))
        })
    }

    /// Replicas that have come equally far share a frame. Normally that is all of them.
    fn fresh(&mut self, replica: usize, ready: Set) -> Option<(Set, Bytes)> {
        let (from, mut cursor) = (self.backlogs[replica].cursor, self.released);
        if from == cursor {
            return None;
        }
        let abreast = members(ready).filter(|&other| self.backlogs[other].cursor == from);
        let to = abreast.fold(0, |set: Set, other| set | 1 << other);
        let mut batch = Batch::default();
        let slots = self.slots.iter_from(from).take_while(|(ticket, _)| *ticket < self.released);
        for (ticket, slot) in slots.filter(|(_, slot)| to & !slot.voted != 0) {
            if batch.is_full() {
                cursor = ticket;
                break;
            }
            slot.awaited |= to & !slot.voted;
            batch.push(ticket, slot.transaction.clone());
        }
        members(to).for_each(|other| self.backlogs[other].cursor = cursor);
        Some((to, batch.encode()?))
    }

    fn retry(&mut self, now: Timestamp, replica: usize) -> Option<Bytes> {
        let retries = &mut self.backlogs[replica].retries;
        let mut tickets = Vec::new();
        while let Some(&Reverse((_, ticket))) = retries.peek().filter(|next| next.0.0 <= now) {
            retries.pop();
            tickets.push(ticket);
        }
        tickets.sort_unstable();
        let mut batch = Batch::default();
        for ticket in tickets {
            let Some(slot) = self.slots.get_mut(ticket) else { continue };
            if batch.is_full() {
                retries.push(Reverse((now, ticket)));
                continue;
            }
            slot.refused &= !(1 << replica);
            slot.awaited |= 1 << replica;
            batch.push(ticket, slot.transaction.clone());
        }
        batch.encode()
    }
}
