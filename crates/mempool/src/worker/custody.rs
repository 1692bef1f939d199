//! Keeping bodies until certified headers cover them, and stepping in for homes that do not batch them.
//!
//! An id that most logs hold, and whose body no certified header covers, holds up all later traffic. So
//! the wait before stepping in is counted in *ticks*, which keep pace with the committee: a tick is
//! one of our rounds or, while we have nothing for a round, about the time that one would take.

use std::mem;
use std::time::Duration;

use flashorder_types::machine::Effects;
use flashorder_types::planted::Defect;
use flashorder_types::storage::Table;
use flashorder_types::{Timestamp, Transaction};

use super::{Body, Output, Worker};
use crate::InboxChunk;

/// The ticks that a home has to get a body certified, before its successor steps in.
const PATIENCE: u64 = 3;
/// The further ticks before the next two replicas do, and then the next four.
const STAGGER: u64 = 2;

/// We step in only while our uncertified batches hold less than this many times
/// `max_in_flight_bytes`. Clients are made to wait sooner, so they cannot crowd stepping in out.
const MAX_BACKLOG: usize = 2;

/// Bodies first seen together, kept until certified headers cover them.
#[derive(Debug)]
pub(super) struct Chunk {
    /// Its place in the inbox table.
    pub(super) number: u64,
    /// The tick from which its homes' time counts: when it was sealed, or later by the worker's lag.
    pub(super) since: u64,
    pub(super) bodies: Vec<Transaction>,
}

/// The number and size of the bodies in custody. Some of them may be covered by now.
#[derive(Debug, Default)]
pub(super) struct Kept {
    pub(super) count: usize,
    pub(super) bytes: usize,
}

impl Kept {
    pub(super) fn add(&mut self, body: &Transaction) {
        self.count += 1;
        self.bytes += body.payload().len();
    }

    fn remove(&mut self, body: &Transaction) {
        self.count -= 1;
        self.bytes -= body.payload().len();
    }
}

impl Worker {
    pub(super) fn set_round_trip(&mut self, round_trip: Duration) {
        let round = self.tuning.header_interval + 2 * round_trip;
        self.idle_tick = round.min(self.tuning.step_in_delay);
    }

    /// Writes the fresh bodies to the inbox as its next chunk, which counts from the next tick.
    pub(super) fn store_fresh(&mut self, now: Timestamp, effects: &mut Effects<Output>) {
        if self.fresh.is_empty() {
            return;
        }
        let (number, bodies) = (self.next_chunk, mem::take(&mut self.fresh));
        (self.next_chunk, self.fresh_bytes) = (number + 1, 0);
        (self.stored_at, self.is_awaited) = (now, false);
        if self.chunks.is_empty() {
            self.ticked = now;
        }
        effects.put(Table::Inbox.at(number), &bodies);
        let since = self.ticks + 1 + self.lag;
        self.chunks.push(Chunk { number, since, bodies: bodies.clone() });
        self.store_custody(effects);
        let first_in_custody = self.chunks[0].number;
        effects.emit(Output::Stored(InboxChunk { number, bodies, first_in_custody }));
    }

    fn store_custody(&self, effects: &mut Effects<Output>) {
        let numbers: Vec<_> = self.chunks.iter().map(|chunk| chunk.number).collect();
        effects.put(Table::Custody.only(), &numbers);
    }

    /// When to store the fresh bodies for the batch store's sake. A liar can make it wait all the time, so
    /// this happens only so often.
    pub(super) fn share_at(&self) -> Option<Timestamp> {
        (self.is_awaited && !self.fresh.is_empty()).then(|| self.stored_at + self.tuning.grace())
    }

    /// When the next tick is due, if no round will bring it.
    pub(super) fn tick_at(&self) -> Option<Timestamp> {
        (self.opened.is_none() && !self.chunks.is_empty()).then(|| self.ticked + self.idle_tick)
    }

    /// Begins the next tick, and seals what is open together with the bodies that are overdue.
    pub(super) fn tick(&mut self, now: Timestamp, effects: &mut Effects<Output>) {
        self.store_fresh(now, effects);
        (self.ticks, self.ticked) = (self.ticks + 1, now);
        // The bodies of the last round are seldom covered yet, and looking them up is not free.
        self.review(PATIENCE - 1, now, effects);
        self.seal(now, effects);
    }

    /// Batches at once every body that has just become ours to batch.
    pub(super) fn review_all(&mut self, now: Timestamp, effects: &mut Effects<Output>) {
        self.seal(now, effects);
        self.review(0, now, effects);
    }

    /// Looks at the chunks that are `age` ticks old or more. It lets go of the bodies that are
    /// covered or forgotten, and batches those whose turn has come to us. None may be fresh.
    fn review(&mut self, age: u64, now: Timestamp, effects: &mut Effects<Output>) {
        let mut chunks = mem::take(&mut self.chunks);
        let before = chunks.len();
        chunks.retain_mut(|Chunk { since, bodies, .. }| {
            if self.ticks.saturating_sub(*since) < age {
                return true;
            }
            bodies.retain(|body| {
                let keeps = self.look_after(body, *since, now, effects);
                if !keeps {
                    self.kept.remove(body);
                }
                keeps
            });
            !bodies.is_empty()
        });
        self.chunks = chunks;
        if self.chunks.len() < before {
            self.store_custody(effects);
        }
    }

    /// Steps in for `body` if it is time to, and says whether we must still keep it.
    fn look_after(
        &mut self,
        body: &Transaction,
        since: u64,
        now: Timestamp,
        effects: &mut Effects<Output>,
    ) -> bool {
        // The body lives as long as its id does: ordering waits for it even after it has expired.
        match self.ledger.get(&body.id()) {
            None | Some(Body::Covered) => return false,
            _ if Defect::TwoClocks.is_planted() && body.is_expired(now) => return false,
            Some(Body::Ours) => return true,
            Some(Body::Unbatched) => {}
        }
        let waited = self.ticks.saturating_sub(since);
        let turn = self.homes.distance(body.id()).checked_ilog2();
        if turn.is_none_or(|turn| waited >= PATIENCE + STAGGER * u64::from(turn))
            && self.batcher.backlog() / MAX_BACKLOG < self.tuning.max_in_flight_bytes
            && self.batcher.may_batch()
        {
            if turn == Some(0) {
                self.homes.overdue(body.id(), since);
            }
            self.ledger.insert(body.id(), Body::Ours);
            self.batch(body.clone(), now, effects);
        }
        true
    }
}
