//! The worker: ingress, first sightings, and batches of bodies.
//!
//! - An id is logged once, on first sight of its body, from a client or in a peer's batch.
//! - A peer's batch is looked at only after a short delay. It holds one home's share of the traffic,
//!   so a replica that read it ahead of the clients' copies already in its socket would log that
//!   share before transactions that reached it earlier.
//! - A body is batched by its home replica. Everyone else keeps it until a certificate covers it,
//!   and steps in, staggered by distance from the home, if none does.
//! - A body is on disk before the segment that logs it. Otherwise a crash of many replicas could
//!   leave an id in most logs with its body nowhere, and all later traffic held behind it.

mod admission;
mod batcher;
mod custody;
mod ledger;
mod recovery;

use std::collections::{BTreeMap, VecDeque};
use std::mem;
use std::time::Duration;

use flashorder_types::client::{Receipt, Refusal, Submission, Verdict};
use flashorder_types::machine::{Effects, Machine};
use flashorder_types::messages::{MAX_SEGMENT_IDS, Observations, Part, Verified};
use flashorder_types::pipeline::{Inquiry, Watch, Watched};
use flashorder_types::storage::Table;
use flashorder_types::{
    ClientId, GRACE, ReplicaId, Signer, Timestamp, Transaction, Tuning, TxId, earliest,
};

use admission::Admission;
use batcher::Batcher;
use custody::Chunk;
use ledger::{Body, Ledger, record};

/// Fresh bodies are sealed when they come to this many bytes, which bounds one inbox record.
const MAX_FRESH_BYTES: usize = 1 << 20;

/// Clients are told "busy" while we keep this many times `max_in_flight_bytes` of their bodies.
/// Admission alone does not bound them: it gives bytes back at a client's average size, which that
/// client can lower at will.
const MAX_KEPT: usize = 8;

/// What the worker is told.
#[derive(Debug)]
pub enum Input {
    /// Transactions from a client.
    Submit(ClientId, Vec<Submission>),
    /// A question about one transaction, under this ticket.
    Inquire(u64, TxId),
    /// A peer's batch that no certificate is known to cover.
    Batch(Verified<Part>),
    /// A batch, or a segment of ours, that a certificate covers.
    Certified(Verified<Part>),
    /// This many of a client's accepted submissions have had their receipts.
    Answered(ClientId, usize),
    /// A peer has connected, or has gone.
    Link(ReplicaId, bool),
    /// The primary is about to propose: seal what is open.
    Flush,
}

/// What the worker tells other stages.
#[derive(Debug)]
pub enum Output {
    /// First sightings, for the observation log.
    Observed(Observations),
    /// This replica's next batch.
    Sealed(Verified<Part>),
    /// There is something for the next header.
    Pending,
    /// Everything that came before the flush has been passed on.
    Flushed,
    /// This many of a client's submissions were taken, the first with this ticket.
    Accepted(ClientId, u64, usize),
    /// The submissions that were taken, which are owed receipts.
    Watch(Vec<Watch>),
    /// The question, with what the worker knows.
    Inquiry(Inquiry),
    /// Submissions that were not.
    Refused(ClientId, Vec<Receipt>),
}

/// The worker's state.
#[derive(Debug)]
pub struct Worker {
    signer: Signer,
    tuning: Tuning,
    /// Whether the engine reads observation logs.
    observing: bool,
    ledger: Ledger,
    batcher: Batcher,
    admission: Admission,
    down: Vec<bool>,
    /// Batches that are yet to be looked at, and when each is due.
    relayed: VecDeque<(Timestamp, Verified<Part>, Body)>,
    /// Passed on with each seal, which spares ordering's thread a wake-up for each request.
    watches: Vec<Watch>,
    sightings: Observations,
    /// How many ids at the end of our log no certificate covers.
    uncertified_ids: usize,
    fresh: Vec<Transaction>,
    fresh_bytes: usize,
    fresh_from_clients: usize,
    /// The bytes from clients in `fresh` and in every chunk.
    from_clients: usize,
    /// When something was first left unsealed.
    opened: Option<Timestamp>,
    /// The longest that something recently stayed unsealed. Other replicas' batches wait as long.
    sealing: Duration,
    /// By when each is next looked at, and its number in the inbox table.
    chunks: BTreeMap<(Timestamp, u64), Chunk>,
    next_chunk: u64,
}

impl Worker {
    fn on_submit(
        &mut self,
        client: ClientId,
        submissions: Vec<Submission>,
        now: Timestamp,
        effects: &mut Effects<Output>,
    ) {
        let mut items = Vec::with_capacity(submissions.len());
        let mut refused = Vec::new();
        let has_memory = self.has_memory();
        let mut allowance = self.admission.allowance(client);
        self.ledger.prefetch(submissions.iter().map(|it| it.transaction.id()));
        for Submission { ticket, transaction } in submissions {
            let id = transaction.id();
            let refusal = self.refusal(&transaction, has_memory && allowance.has_room(), now);
            let bytes = transaction.payload().len();
            match refusal {
                // Asking again after a known transaction costs nothing, whatever the load.
                Some(refusal) if self.ledger.get(&id).is_none() => {
                    refused.push(Receipt { ticket, verdict: Verdict::Refused(refusal) });
                    continue;
                }
                Some(_) => {}
                None => self.on_client_body(transaction, now, effects),
            }
            allowance.spend(bytes);
            items.push(Watched { ticket, id });
        }
        // No limit here counts the repeats beyond a client's allowance. They must travel with their
        // request, whose credit bounds them.
        let may_wait = self.opened.is_some() && allowance.has_room();
        self.admission.charge(client, allowance);
        if let Some(first) = items.first() {
            effects.emit(Output::Accepted(client, first.ticket, items.len()));
            self.watches.push(Watch { client, items });
            if !may_wait {
                self.pass_watches(effects);
            }
        }
        if !refused.is_empty() {
            effects.emit(Output::Refused(client, refused));
        }
    }

    fn has_memory(&self) -> bool {
        let bytes = self.tuning.max_in_flight_bytes;
        self.ledger.len() < self.tuning.max_remembered
            && self.from_clients / MAX_KEPT < bytes
            && self.batcher.backlog() < bytes
            && self.can_log()
    }

    /// A replica that hears its peers and gets no votes from them would lengthen its log for ever.
    /// At the limit it takes in nothing, as if it were down.
    fn can_log(&self) -> bool {
        self.uncertified_ids < self.tuning.max_remembered
    }

    fn pass_watches(&mut self, effects: &mut Effects<Output>) {
        if !self.watches.is_empty() {
            effects.emit(Output::Watch(mem::take(&mut self.watches)));
        }
    }

    fn refusal(&self, body: &Transaction, has_room: bool, now: Timestamp) -> Option<Refusal> {
        let limits = self.signer.committee().limits();
        if body.payload().len() > limits.max_payload_bytes {
            Some(Refusal::TooLarge)
        } else if body.is_expired(now) {
            Some(Refusal::Expired)
        } else if !body.is_expired(now + limits.max_lifetime) {
            Some(Refusal::TooFarAhead)
        } else {
            (!has_room).then_some(Refusal::Busy)
        }
    }

    fn on_client_body(&mut self, body: Transaction, now: Timestamp, effects: &mut Effects<Output>) {
        let ours = self.distance(body.id()) == 0 && self.batcher.has_quota();
        let state = if ours { Body::Ours } else { Body::Unbatched };
        if !record(&mut self.ledger, body.id(), state, Body::Unbatched) {
            return;
        }
        if ours {
            self.batch(body.clone(), now, effects);
        }
        self.log(body.id(), now, effects);
        self.fresh_from_clients += body.payload().len();
        self.from_clients += body.payload().len();
        self.keep(body, now, effects);
        self.seal_if_full(now, effects);
    }

    fn relay(&mut self, batch: Verified<Part>, state: Body, now: Timestamp) {
        match self.relayed.iter_mut().rfind(|(_, held, _)| held.digest() == batch.digest()) {
            Some((.., held)) => *held = state.max(*held),
            None => self.relayed.push_back((now + self.tuning.relay_delay, batch, state)),
        }
    }

    fn on_batch(
        &mut self,
        batch: &Part,
        state: Body,
        now: Timestamp,
        effects: &mut Effects<Output>,
    ) {
        self.ledger.prefetch(batch.transactions().iter().map(Transaction::id));
        for body in batch.transactions() {
            if body.is_expired(now) {
                continue;
            }
            if !self.can_log() && self.ledger.get(&body.id()).is_none() {
                continue;
            }
            if record(&mut self.ledger, body.id(), state, state) {
                self.log(body.id(), now, effects);
                if state != Body::Covered {
                    self.keep(body.clone(), now, effects);
                }
                self.seal_if_full(now, effects);
            }
        }
    }

    fn open(&mut self, now: Timestamp, effects: &mut Effects<Output>) {
        if self.opened.is_none() {
            self.opened = Some(now);
            effects.emit(Output::Pending);
        }
    }

    fn log(&mut self, id: TxId, now: Timestamp, effects: &mut Effects<Output>) {
        if self.observing {
            self.open(now, effects);
            self.sightings.push(id, now);
            self.uncertified_ids += 1;
        }
    }

    fn keep(&mut self, body: Transaction, now: Timestamp, effects: &mut Effects<Output>) {
        self.open(now, effects);
        self.fresh_bytes += body.payload().len();
        self.fresh.push(body);
    }

    fn batch(&mut self, body: Transaction, now: Timestamp, effects: &mut Effects<Output>) {
        self.open(now, effects);
        self.batcher.push(body, now, effects);
    }

    fn seal_if_full(&mut self, now: Timestamp, effects: &mut Effects<Output>) {
        if self.sightings.len().max(self.fresh.len()) >= MAX_SEGMENT_IDS
            || self.fresh_bytes >= MAX_FRESH_BYTES
        {
            self.seal(now, effects);
        }
    }

    fn seal(&mut self, now: Timestamp, effects: &mut Effects<Output>) {
        let since = self.opened.take().unwrap_or(now);
        self.sealing = now.since(since).max(self.sealing * 3 / 4);
        self.pass_watches(effects);
        if !self.fresh.is_empty() {
            let bodies = mem::take(&mut self.fresh);
            self.fresh_bytes = 0;
            if self.observing {
                effects.put(Table::Inbox.at(self.next_chunk), &bodies);
            }
            let due = since + self.tuning.step_in_delay;
            let from_clients = mem::take(&mut self.fresh_from_clients);
            self.chunks.insert((due, self.next_chunk), Chunk { since, bodies, from_clients });
            self.next_chunk += 1;
        }
        self.batcher.seal(now, effects);
        if !self.sightings.is_empty() {
            effects.emit(Output::Observed(mem::take(&mut self.sightings)));
        }
    }

    fn forget_at(&self) -> Option<Timestamp> {
        self.ledger.next_expiry().map(|expiry| expiry + GRACE)
    }

    fn seal_at(&self) -> Option<Timestamp> {
        self.opened.map(|opened| opened + self.tuning.seal_delay)
    }
}

impl Machine for Worker {
    type Input = Input;
    type Output = Output;

    fn handle(&mut self, input: Input, now: Timestamp, effects: &mut Effects<Output>) {
        match input {
            Input::Submit(client, submissions) => self.on_submit(client, submissions, now, effects),
            Input::Inquire(ticket, id) => {
                let (item, seen) = (Watched { ticket, id }, self.ledger.get(&id).is_some());
                effects.emit(Output::Inquiry(Inquiry { item, seq: None, seen }));
            }
            Input::Batch(batch) => self.relay(batch, Body::Batched, now),
            Input::Certified(part) => match part.observations() {
                Some(ids) => self.uncertified_ids = self.uncertified_ids.saturating_sub(ids.len()),
                None => {
                    self.batcher.certified(&part, now);
                    self.relay(part, Body::Covered, now);
                }
            },
            Input::Answered(client, count) => self.admission.answered(client, count),
            Input::Link(peer, up) => {
                self.down[peer.index()] = !up;
                if !up {
                    self.seal(now, effects);
                    self.review(Timestamp(u64::MAX), now, effects);
                }
            }
            Input::Flush => {
                self.seal(now, effects);
                effects.emit(Output::Flushed);
            }
        }
    }

    fn deadline(&self) -> Option<Timestamp> {
        let review = self.chunks.first_key_value().map(|((due, _), _)| *due);
        let relayed = self.relayed.front().map(|(due, ..)| *due);
        earliest([relayed, self.seal_at(), review, self.forget_at()])
    }

    fn wake(&mut self, now: Timestamp, effects: &mut Effects<Output>) {
        while let Some((_, batch, state)) = self.relayed.pop_front_if(|(due, ..)| *due <= now) {
            self.on_batch(&batch, state, now, effects);
        }
        self.ledger.expire(now.before(GRACE));
        // By then they have expired on every honest peer's clock.
        self.batcher.expire(now.before(self.signer.committee().limits().max_clock_skew));
        self.review(now, now, effects);
        if self.seal_at().is_some_and(|due| due <= now) {
            self.seal(now, effects);
        }
    }
}
