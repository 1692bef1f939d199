//! The newest chunks of the inbox, in memory: the transactions that parts may leave out.

use std::collections::VecDeque;
use std::mem;

use flashorder_types::messages::{PackedPart, Part, Reference, Remainder, Stretch, reference};
use flashorder_types::{ReplicaId, Transaction, Tuning};
use foldhash::HashMap;

use crate::InboxChunk;

/// A part is packed only if reading it back costs no more than this many times its own size, for each
/// replica. An honest batch takes one body in n from a chunk or two. A liar's may take one from each.
const READ_COST: usize = 4;

/// How many of the transactions after the last one found are tried before the index, which is seldom
/// in the cache. Logs share long runs, and a batch takes every few transactions of a run.
const NEAR: usize = 64;

/// A chunk's number, and below that, in 16 bits, a place in it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Location(u64);

impl Location {
    fn new(chunk: u64, place: u16) -> Self {
        Self(chunk << 16 | u64::from(place))
    }

    fn chunk(self) -> u64 {
        self.0 >> 16
    }

    fn place(self) -> u16 {
        self.0 as u16
    }

    fn next(self) -> Self {
        Self(self.0 + 1)
    }
}

#[derive(Debug)]
struct Chunk {
    bodies: Vec<Transaction>,
    /// Their references, close together for searching.
    references: Vec<u64>,
    bytes: usize,
}

/// The chunks are forgotten a generation at a time, which spares the index a removal for each body.
#[derive(Debug, Default)]
struct Generation {
    index: HashMap<u64, Location>,
    chunks: usize,
    bytes: usize,
}

#[derive(Debug)]
pub(super) struct Inbox {
    /// The bodies, or their bytes, that fill a generation: as many as clients may have in flight.
    limits: (usize, usize),
    /// The number of the first of `chunks`.
    first: u64,
    chunks: VecDeque<Chunk>,
    newer: Generation,
    older: Generation,
    /// The bytes of all the bodies so far, and how far into those each author's batches have drawn.
    received: usize,
    drawn: Vec<usize>,
}

fn number(reference: Reference) -> u64 {
    let [a, b, c, d, e, f] = reference;
    u64::from_le_bytes([a, b, c, d, e, f, 0, 0])
}

impl Inbox {
    pub(super) fn new(tuning: &Tuning, replicas: usize) -> Self {
        let limits = (tuning.max_in_flight / 2, tuning.max_in_flight_bytes / 2);
        let (chunks, newer, older) = Default::default();
        Self { limits, first: 0, chunks, newer, older, received: 0, drawn: vec![0; replicas] }
    }

    /// The first chunk that a part packed now may refer to.
    pub(super) fn first(&self) -> u64 {
        self.first
    }

    /// Takes the next chunk, and forgets the oldest ones if it is time to.
    pub(super) fn add(&mut self, InboxChunk { number: chunk, bodies, .. }: InboxChunk) {
        if self.newer.index.len() > self.limits.0 || self.newer.bytes > self.limits.1 {
            self.chunks.drain(..self.older.chunks);
            let mut index = mem::take(&mut self.older.index);
            index.clear();
            self.older = mem::replace(&mut self.newer, Generation { index, chunks: 0, bytes: 0 });
        }
        self.first = chunk - self.chunks.len() as u64;
        let references: Vec<_> = bodies.iter().map(|body| number(reference(body.id()))).collect();
        let locations = (0..).map(|place| Location::new(chunk, place));
        self.newer.index.extend(references.iter().copied().zip(locations));
        let bytes = bodies.iter().map(Transaction::encoded_len).sum();
        (self.newer.chunks, self.newer.bytes) = (self.newer.chunks + 1, self.newer.bytes + bytes);
        self.received += bytes;
        self.chunks.push_back(Chunk { bodies, references, bytes });
    }

    /// Charges `author` for a batch that has the bodies at `found` filled in, unless its batches would
    /// then have drawn more than clients have sent. An honest author batches each body once, whereas
    /// a liar could turn a few references to a large one into megabytes to store.
    pub(super) fn draw(&mut self, author: ReplicaId, found: &[Location]) -> bool {
        let forgotten = self.received - self.newer.bytes - self.older.bytes;
        let drawn = self.drawn[author.index()].max(forgotten) + self.bytes_at(found);
        let fits = drawn <= self.received;
        if fits {
            self.drawn[author.index()] = drawn;
        }
        fits
    }

    fn bytes_at(&self, found: &[Location]) -> usize {
        found.iter().filter_map(|it| self.get(*it)).map(Transaction::encoded_len).sum()
    }

    fn chunk(&self, number: u64) -> Option<&Chunk> {
        self.chunks.get(usize::try_from(number.checked_sub(self.first)?).ok()?)
    }

    pub(super) fn get(&self, location: Location) -> Option<&Transaction> {
        self.chunk(location.chunk())?.bodies.get(usize::from(location.place()))
    }

    /// Where some transaction with this reference is, preferably soon after the last of `found`.
    pub(super) fn find(&self, wanted: Reference, found: &[Location]) -> Option<Location> {
        let wanted = number(wanted);
        let near = |next: Location| {
            let following = &self.chunk(next.chunk())?.references[usize::from(next.place())..];
            let skipped = following.iter().take(NEAR).position(|it| *it == wanted)?;
            Some(Location(next.0 + skipped as u64))
        };
        let indexed = || self.newer.index.get(&wanted).or_else(|| self.older.index.get(&wanted));
        found.last().and_then(|last| near(last.next())).or_else(|| indexed().copied())
    }

    /// `part` without the entries that are here, and where those are.
    pub(super) fn abridge(&self, part: &Part) -> (Remainder, Vec<Location>) {
        let mut found = Vec::with_capacity(part.entries());
        let rest = Remainder::of(part, |id| {
            let is_same = |it: &Location| self.get(*it).is_some_and(|body| body.id() == id);
            self.find(reference(id), &found).filter(is_same).map(|it| found.push(it)).is_some()
        });
        (rest, found)
    }

    /// The record for `part`, which is `rest` and the transactions at `found`, if it is worth packing.
    pub(super) fn pack(
        &self,
        part: &Part,
        rest: &Remainder,
        found: &[Location],
    ) -> Option<PackedPart> {
        let stretch = |run: &[Location]| Stretch {
            chunk: run[0].chunk(),
            start: run[0].place(),
            count: run.len() as u16,
        };
        let stretches: Vec<_> = found.chunk_by(|a, b| a.next() == *b).map(stretch).collect();
        let mut chunks: Vec<_> = stretches.iter().map(|it| it.chunk).collect();
        chunks.sort_unstable();
        chunks.dedup();
        let read: usize = chunks.iter().filter_map(|it| self.chunk(*it)).map(|it| it.bytes).sum();
        let most = READ_COST * self.drawn.len() * part.entry_bytes();
        let is_worth = (1..=most).contains(&(read + self.bytes_at(found)));
        is_worth.then(|| PackedPart { rest: rest.clone(), stretches })
    }
}
