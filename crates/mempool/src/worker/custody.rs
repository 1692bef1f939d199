//! Keeping bodies until certificates cover them, and stepping in for homes that do not batch them.

use std::mem;

use flashorder_types::machine::Effects;
use flashorder_types::storage::{Table, Write};
use flashorder_types::{Timestamp, Transaction, TxId};

use super::{Body, Output, Worker};

/// A body in a live peer's batch is given twice as long to be certified as our own batches take, on
/// top of the stagger, since stepping in too soon adds load just when there is most. It is never
/// given more than this many step-in delays for that, nor as many again for being sealed.
const MAX_PATIENCE: u32 = 10;

/// We step in only while our uncertified batches hold less than this many times
/// `max_in_flight_bytes`. Clients are told "busy" sooner, so they cannot crowd stepping in out.
const MAX_BACKLOG: usize = 2;

/// Bodies first seen together, kept until certificates cover them.
#[derive(Debug)]
pub(super) struct Chunk {
    pub(super) since: Timestamp,
    pub(super) bodies: Vec<Transaction>,
    /// At most this many of their bytes came from clients.
    pub(super) from_clients: usize,
}

impl Worker {
    /// How many live replicas come before this one, counting round the ring from `id`'s home.
    pub(super) fn distance(&self, id: TxId) -> u32 {
        let (replicas, me) = (self.down.len(), self.signer.id().index());
        let mut place = id.home(replicas).index();
        let mut live = 0;
        while place != me {
            live += u32::from(!self.down[place]);
            place = if place + 1 == replicas { 0 } else { place + 1 };
        }
        live
    }

    /// Looks at the chunks due by `until`: lets go of what is covered or expired, and steps in for
    /// what is overdue.
    pub(super) fn review(
        &mut self,
        until: Timestamp,
        now: Timestamp,
        effects: &mut Effects<Output>,
    ) {
        let step = self.tuning.step_in_delay;
        let certifying = (2 * self.batcher.certification_time(now)).min(step * MAX_PATIENCE);
        let sealing = (2 * self.sealing).min(step * MAX_PATIENCE);
        let later = self.chunks.split_off(&(until, u64::MAX));
        for ((_, number), mut chunk) in mem::replace(&mut self.chunks, later) {
            let waited = now.since(chunk.since);
            chunk.bodies.retain(|body| {
                if body.is_expired(now) {
                    return false;
                }
                let patience = match self.ledger.get(&body.id()).copied() {
                    None | Some(Body::Covered) => return false,
                    Some(Body::Ours) => return true,
                    Some(Body::Batched) => sealing + certifying,
                    Some(Body::Unbatched) => sealing,
                };
                // Each step doubles the replicas that try, so even a large committee needs few.
                let turn = self.distance(body.id()).checked_ilog2();
                if turn.is_none_or(|turn| waited >= step * (turn + 1) + patience)
                    && self.batcher.backlog() / MAX_BACKLOG < self.tuning.max_in_flight_bytes
                    && self.batcher.has_quota()
                {
                    self.ledger.insert(body.id(), Body::Ours);
                    self.batch(body.clone(), now, effects);
                }
                true
            });
            let left = chunk.bodies.iter().map(|body| body.payload().len()).sum();
            let freed = chunk.from_clients.saturating_sub(left);
            chunk.from_clients -= freed;
            self.from_clients -= freed;
            if !chunk.bodies.is_empty() {
                self.chunks.insert((now + step, number), chunk);
            } else if self.observing {
                effects.writes.push(Write::Delete(Table::Inbox.at(number)));
            }
        }
    }
}
