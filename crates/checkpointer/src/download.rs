//! Fetching a certified snapshot, and the base and the end of the log that it counts on.
//!
//! All are hash chains that start in the checkpoint: through the snapshot's pieces, then its base's,
//! and backwards through the log's pages. So one digest is expected at a time, and nothing else that a
//! peer sends is ever stored.

use std::collections::BTreeMap;
use std::time::Duration;

use flashorder_types::machine::{Effects, Recipient};
use flashorder_types::messages::{CertifiedCheckpoint, Chunk, Fetch, Message, Run, Verified};
use flashorder_types::storage::Write;
use flashorder_types::{Backoff, Digest, Height, Page, ReplicaId, Timestamp, Tuning, codec};

use crate::retention::Mark;
use crate::{Base, Output, Seat, Snapshot};

/// The most bytes held of the records that come out of turn.
const MAX_EARLY_BYTES: usize = 8 << 20;

#[derive(Debug)]
enum Phase {
    Chunks { index: u64, bytes: Vec<u8> },
    Base { height: Height, index: u64 },
    Pages { end: u64 },
}

#[derive(Debug)]
enum Piece {
    Chunk(Verified<Chunk>),
    Page(Verified<Page>),
}

#[derive(Debug)]
pub(crate) struct Download {
    target: Verified<CertifiedCheckpoint>,
    phase: Phase,
    /// Once the snapshot itself is here: its mark, and the first position of the log that it needs.
    found: Option<(Mark, u64)>,
    /// The digest of the base that we have, which need not be fetched.
    held: Option<Digest>,
    /// The same for the log up to this length. So a second download fetches only what is new.
    held_entries: u64,
    /// The bytes of the pieces taken since the last request.
    taken: usize,
    expected: Digest,
    early: BTreeMap<Digest, (ReplicaId, Piece)>,
    early_bytes: usize,
    peers: Vec<ReplicaId>,
    faults: usize,
    turn: usize,
    /// Until when each peer's pieces put off the next request. Without an end to that, one peer
    /// could send a piece at a time and keep the others from ever being asked.
    turn_ends: BTreeMap<ReplicaId, Timestamp>,
    longest_turn: Duration,
    /// Requests since anything last arrived.
    fruitless: usize,
    timer: Backoff,
}

impl Download {
    pub(crate) fn new(
        target: Verified<CertifiedCheckpoint>,
        (held, held_entries): (Option<Base>, u64),
        seat: &Seat,
        tuning: &Tuning,
        now: Timestamp,
    ) -> Self {
        let mut timer = Backoff::new(tuning.fetch_delay, 3);
        timer.restart(now.before(tuning.fetch_delay));
        Self {
            phase: Phase::Chunks { index: 0, bytes: Vec::new() },
            found: None,
            held: held.and_then(|base| base.digest),
            held_entries,
            taken: 0,
            expected: target.checkpoint.snapshot.unwrap_or_default(),
            early: BTreeMap::new(),
            early_bytes: 0,
            peers: seat.peers.clone(),
            faults: seat.committee.faults(),
            turn: 0,
            turn_ends: BTreeMap::new(),
            longest_turn: tuning.catch_up_delay,
            fruitless: 0,
            timer,
            target,
        }
    }

    pub(crate) fn height(&self) -> Height {
        self.target.checkpoint.height
    }

    pub(crate) fn is_of(&self, target: &Verified<CertifiedCheckpoint>) -> bool {
        self.target.digest() == target.digest()
    }

    /// Whether more peers have failed to answer than could be faulty.
    pub(crate) fn is_stuck(&self) -> bool {
        self.fruitless > self.faults + 1
    }

    pub(crate) fn deadline(&self) -> Option<Timestamp> {
        self.timer.due()
    }

    fn peer(&self) -> Option<ReplicaId> {
        self.turn.checked_rem(self.peers.len()).map(|turn| self.peers[turn])
    }

    pub(crate) fn on_chunk(&mut self, from: ReplicaId, chunk: &Verified<Chunk>) {
        self.hold(from, chunk.digest(), chunk.bytes.len(), Piece::Chunk(chunk.clone()));
    }

    pub(crate) fn on_page(&mut self, from: ReplicaId, page: &Verified<Page>) {
        let sizes = page.transactions.iter().map(|transaction| transaction.payload().len() + 100);
        let sizes = sizes.chain(page.outputs.iter().map(|output| output.0.len()));
        self.hold(from, page.digest(), sizes.sum(), Piece::Page(page.clone()));
    }

    fn hold(&mut self, from: ReplicaId, digest: Digest, bytes: usize, piece: Piece) {
        let has_room =
            self.early_bytes < MAX_EARLY_BYTES && self.early.len() < Fetch::MAX_RECORDS as usize;
        if digest == self.expected || has_room && self.peer() == Some(from) {
            self.early_bytes += bytes;
            self.early.insert(digest, (from, piece));
        }
    }

    /// Stores what has arrived and asks for more. Returns the snapshot's certificate and mark once
    /// everything is written.
    pub(crate) fn advance(
        &mut self,
        now: Timestamp,
        effects: &mut Effects<Output>,
    ) -> Option<(Verified<CertifiedCheckpoint>, Mark)> {
        while let Some((from, piece)) = self.early.remove(&self.expected) {
            self.take(piece, effects);
            self.fruitless = 0;
            if self.turn_ends.get(&from).is_some_and(|end| now < *end) {
                self.timer.restart(now);
            }
            if let (Phase::Pages { end }, Some((mark, until))) = (&self.phase, &self.found)
                && end <= until
            {
                return Some((self.target.clone(), mark.clone()));
            }
        }
        // A full answer is not followed by more, so there is nothing to wait for.
        if self.timer.fire(now) || self.taken >= Fetch::MAX_BYTES {
            // A peer gets one request at a time in turn, so one that trickles slows only its share.
            self.turn += 1;
            self.fruitless += 1;
            self.early.clear();
            (self.early_bytes, self.taken) = (0, 0);
            let (run, from) = match self.phase {
                Phase::Chunks { index, .. } => {
                    (Run::Snapshot(self.target.checkpoint.height), index)
                }
                Phase::Base { height, index } => (Run::Snapshot(height), index),
                Phase::Pages { end } => (Run::Log, end),
            };
            let (peer, fetch) = (self.peer()?, Fetch { run, from, count: Fetch::MAX_RECORDS });
            self.turn_ends.insert(peer, now + self.longest_turn);
            effects.send(Recipient::One(peer), &Message::Fetch(fetch));
        }
        None
    }

    fn take(&mut self, piece: Piece, effects: &mut Effects<Output>) {
        let chunk = match piece {
            Piece::Chunk(chunk) => chunk,
            Piece::Page(page) => {
                let record = codec::encode(&Message::Page(page.share()));
                self.taken += record.len();
                effects.writes.push(Write::Put(page.key(), record));
                (self.phase, self.expected) = (Phase::Pages { end: page.first_seq }, page.previous);
                return;
            }
        };
        effects.put(chunk.key(), &Message::Chunk(chunk.share()));
        self.taken += chunk.bytes.len();
        if let Phase::Chunks { bytes, .. } = &mut self.phase {
            bytes.extend_from_slice(&chunk.bytes);
        }
        let checkpoint = self.target.checkpoint;
        let log = (Phase::Pages { end: checkpoint.entries }, checkpoint.log_digest);
        match (chunk.next, &mut self.phase) {
            (Some(next), Phase::Chunks { index, .. } | Phase::Base { index, .. }) => {
                (*index, self.expected) = (*index + 1, next)
            }
            (None, Phase::Chunks { bytes, .. }) => match Snapshot::decode(bytes) {
                Ok(snapshot) => {
                    let mark = Mark::new(&snapshot, 0, bytes.len() as u64);
                    self.found = Some((mark, snapshot.log_start().max(self.held_entries)));
                    let lacked = snapshot.base.filter(|base| base.digest != self.held);
                    (self.phase, self.expected) = lacked.map_or(log, |base| {
                        let (height, index) = (base.position.height, base.last_index());
                        (Phase::Base { height, index }, base.digest.unwrap_or_default())
                    });
                }
                Err(error) => effects.halt(format!(
                    "the certified snapshot at height {} cannot be read ({error}); run the same \
                     release as the other replicas",
                    checkpoint.height
                )),
            },
            _ => (self.phase, self.expected) = log,
        }
    }
}
