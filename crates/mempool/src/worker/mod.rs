//! The worker: ingress, first sightings, and batches of bodies.
//!
//! - An id is logged once, on first sight of its body, from a client or in a certified batch.
//! - A peer's batch is looked at only after a short delay. It holds one home's share of the traffic,
//!   so a replica that read it ahead of the clients' copies already in its socket would log that
//!   share before transactions that reached it earlier.
//! - A body is batched by its home replica. Everyone else keeps it until a certified header covers it,
//!   and steps in, staggered by distance from the home, if none does.
//! - It keeps no more than `max_unready` such bodies. Our next header has every certificate that we
//!   have seen as a parent, so ordering never finds more of our entries without their bodies.
//! - A body is on disk before the segment that logs it. Otherwise a crash of many replicas could
//!   leave an id in most logs with its body nowhere, and all later traffic held behind it.

mod admission;
mod batcher;
mod custody;
mod homes;
mod ingress;
mod ledger;
mod recovery;

use std::collections::VecDeque;
use std::mem;
use std::time::Duration;

use flashorder_types::client::{Notice, Origin, Receipt, Submission};
use flashorder_types::machine::{Effects, Machine};
use flashorder_types::messages::{MAX_SEGMENT_IDS, Observations, Part, Verified};
use flashorder_types::pipeline::{Answered, Inquiry, Watch, Watched};
use flashorder_types::{
    ClientId, GRACE, ReplicaId, Signer, Timestamp, Transaction, Tuning, TxId, earliest,
};

use crate::InboxChunk;
use admission::{Admission, Lines, Remembered};
use batcher::Batcher;
use custody::{Chunk, Kept};
use homes::Homes;
use ledger::{Body, Ledger, is_forgotten, record};
pub use recovery::in_custody;

/// Fresh bodies are sealed when they come to this many bytes, which bounds one inbox record.
const MAX_FRESH_BYTES: usize = 1 << 20;

/// What the worker is told.
#[derive(Debug)]
pub enum Input {
    /// Transactions from a client.
    Submit(Origin, Vec<Submission>),
    /// A client has connected.
    Join(Origin),
    /// A client's connection has ended.
    Leave(ClientId),
    /// A question about one transaction, under this ticket.
    Inquire(u64, TxId),
    /// A batch, or a segment of ours, that a certified header covers.
    Certified(Verified<Part>),
    /// Submissions that were taken have had their receipts.
    Answered(Answered),
    /// The roll call is passed, so the store holds the true end of our chain of batches.
    Admitted,
    /// A peer has connected, or has gone.
    Link(ReplicaId, bool),
    /// How long our headers have lately taken to be stored by n − f replicas.
    RoundTrip(Duration),
    /// The batch store waits for bodies that a peer's part refers to: pass on the next ones soon.
    Share,
    /// The primary is about to propose: seal what is open. This many of its headers are uncertified.
    Flush(u64),
    /// The epoch is over: store all that has been taken, and take no more.
    Close,
}

/// What the worker tells other stages.
#[derive(Debug)]
pub enum Output {
    /// Bodies that have been stored, before any part that holds them is sealed.
    Stored(InboxChunk),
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
    /// What to do with a client's connection.
    Notice(ClientId, Notice),
    /// All that was taken before [`Input::Close`] has been passed on.
    Closed,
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
    lines: Lines,
    remembered: Remembered,
    homes: Homes,
    /// The ids of each certified batch that no client has brought us, and when they are to be logged.
    relayed: VecDeque<(Timestamp, Vec<TxId>)>,
    /// Passed on once or twice a round, which spares ordering's thread a wake-up for each request.
    watches: Vec<Watch>,
    sightings: Observations,
    /// How many ids at the end of our log no certified header covers.
    uncertified_ids: usize,
    fresh: Vec<Transaction>,
    fresh_bytes: usize,
    /// When fresh bodies were last stored, and whether the batch store waits for the next.
    stored_at: Timestamp,
    is_awaited: bool,
    /// What is in `fresh` and in every chunk.
    kept: Kept,
    /// When something was first left unsealed.
    opened: Option<Timestamp>,
    /// Oldest first.
    chunks: Vec<Chunk>,
    next_chunk: u64,
    /// How many ticks have begun, and when the last did; see [`custody`].
    ticks: u64,
    ticked: Timestamp,
    /// How many more ticks a header takes to be certified because others are ahead of it.
    lag: u64,
    /// How long a tick lasts when no round ends it.
    idle_tick: Duration,
    is_closed: bool,
}

impl Worker {
    /// A replica that hears its peers and gets no votes from them would lengthen its log for ever.
    /// At the limit it takes in nothing, as if it were down.
    fn can_log(&self) -> bool {
        self.uncertified_ids < self.tuning.max_remembered
    }

    fn on_client_body(&mut self, body: Transaction, now: Timestamp, effects: &mut Effects<Output>) {
        let ours = self.homes.distance(body.id()) == 0 && self.batcher.may_batch();
        let state = if ours { Body::Ours } else { Body::Unbatched };
        if !record(&mut self.ledger, body.id(), state, Body::Unbatched) {
            return;
        }
        if ours {
            self.batch(body.clone(), now, effects);
        }
        self.log(body.id(), now, effects);
        self.keep(body, now, effects);
        self.seal_if_full(now, effects);
    }

    fn on_batch(&mut self, batch: &Part, now: Timestamp) {
        self.batcher.certified(batch);
        self.homes.batched(batch.author, self.ticks);
        let ids = batch.transactions().iter().map(Transaction::id);
        self.ledger.prefetch(ids.clone());
        let mut unseen = Vec::new();
        for id in ids {
            match self.ledger.find(&id).and_then(|place| self.ledger.at(place)) {
                Some(body) => *body = Body::Covered,
                None => unseen.push(id),
            }
        }
        if !unseen.is_empty() {
            self.relayed.push_back((now + self.tuning.relay_delay, unseen));
        }
    }

    /// Notes that a certified header covers the body of `id`, and logs it unless it is logged already.
    ///
    /// A restart does this for each committed body that waits to be ordered. We may have skipped its
    /// batch by way of a snapshot, and an id that we never log can hold up all later traffic.
    pub fn adopt(&mut self, id: TxId, now: Timestamp, effects: &mut Effects<Output>) {
        if !is_forgotten(id, now) && record(&mut self.ledger, id, Body::Covered, Body::Covered) {
            self.log(id, now, effects);
            self.seal_if_full(now, effects);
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
        self.kept.add(&body);
        self.fresh_bytes += body.payload().len();
        self.fresh.push(body);
    }

    fn batch(&mut self, body: Transaction, now: Timestamp, effects: &mut Effects<Output>) {
        self.open(now, effects);
        if !self.batcher.fits(&body) {
            self.store_fresh(now, effects);
            self.batcher.seal(effects);
        }
        self.batcher.push(body);
    }

    fn seal_if_full(&mut self, now: Timestamp, effects: &mut Effects<Output>) {
        if self.sightings.len().max(self.fresh.len()) >= MAX_SEGMENT_IDS
            || self.fresh_bytes >= MAX_FRESH_BYTES
        {
            self.seal(now, effects);
        }
    }

    fn seal(&mut self, now: Timestamp, effects: &mut Effects<Output>) {
        self.opened = None;
        self.pass_watches(effects);
        self.store_fresh(now, effects);
        self.batcher.seal(effects);
        if !self.sightings.is_empty() {
            effects.emit(Output::Observed(mem::take(&mut self.sightings)));
        }
    }

    fn forget_at(&self) -> Option<Timestamp> {
        let skew = self.signer.committee().limits().max_clock_skew;
        let quota = self.batcher.next_expiry().map(|expiry| expiry + skew);
        earliest([self.ledger.next_expiry().map(|expiry| expiry + GRACE), quota])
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
            _ if self.is_closed => {}
            Input::Close => {
                self.seal(now, effects);
                self.is_closed = true;
                effects.emit(Output::Closed);
            }
            Input::Submit(origin, submissions) => self.on_submit(origin, submissions, now, effects),
            Input::Join(origin) => self.admission.join(origin, now, effects),
            Input::Leave(client) => self.admission.leave(client, now),
            Input::Inquire(ticket, id) => {
                let (item, seen) =
                    (Watched { ticket, id, bytes: 0 }, self.ledger.get(&id).is_some());
                effects.emit(Output::Inquiry(Inquiry { item, seq: None, seen }));
            }
            Input::Certified(part) => match part.observations() {
                Some(ids) => self.uncertified_ids = self.uncertified_ids.saturating_sub(ids.len()),
                None => {
                    self.on_batch(&part, now);
                    // Receipts must not wait for our next header, which may be held up.
                    self.pass_watches(effects);
                }
            },
            Input::Share => self.is_awaited = true,
            Input::Answered(answered) => {
                self.admission.answered(answered);
                self.advance_lines(now, effects);
            }
            Input::Link(peer, up) => {
                self.homes.link(peer, up);
                if !up {
                    self.review_all(now, effects);
                }
            }
            Input::Admitted => {
                self.batcher.admit();
                self.review_all(now, effects);
            }
            Input::RoundTrip(round_trip) => {
                self.set_round_trip(round_trip);
                self.admission.set_round_trip(round_trip);
            }
            Input::Flush(uncertified) => {
                self.lag = uncertified;
                self.tick(now, effects);
                effects.emit(Output::Flushed);
            }
        }
    }

    fn deadline(&self) -> Option<Timestamp> {
        let relayed = self.relayed.front().map(|(due, _)| *due);
        earliest([
            relayed,
            self.share_at(),
            self.seal_at(),
            self.tick_at(),
            self.forget_at(),
            self.admission.deadline(),
        ])
        .filter(|_| !self.is_closed)
    }

    fn wake(&mut self, now: Timestamp, effects: &mut Effects<Output>) {
        if self.is_closed {
            return;
        }
        while let Some((_, ids)) = self.relayed.pop_front_if(|(due, _)| *due <= now) {
            for id in ids {
                if self.can_log() || self.ledger.get(&id).is_some() {
                    self.adopt(id, now, effects);
                }
            }
        }
        self.ledger.expire(now.before(GRACE));
        // By then every honest peer has forgotten them too.
        self.batcher.expire(now.before(self.signer.committee().limits().max_clock_skew));
        if earliest([self.seal_at(), self.tick_at()]).is_some_and(|due| due <= now) {
            self.tick(now, effects);
        }
        if self.share_at().is_some_and(|due| due <= now) {
            self.store_fresh(now, effects);
        }
        self.tend_clients(now, effects);
    }
}
