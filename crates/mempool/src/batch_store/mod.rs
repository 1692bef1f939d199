//! The batch store: everyone's undelivered batches and segments.
//!
//! It stores parts as they come, tells the primary when a header's are all there, fetches those
//! that are not, and hands each committed block to ordering once it has all that the block adds.
//!
//! | module | job |
//! |---|---|
//! | `author_parts`, `fetcher` | one author's parts, and when to ask for those that we lack |
//! | `inbox` | the transactions that clients have lately sent us, which parts may leave out |
//! | `sending`, `resolving` | short parts: making ours, and filling in peers' |
//! | `storing` | packed parts |

mod author_parts;
mod fetcher;
mod inbox;
mod resolving;
mod sending;
mod storing;

use std::collections::{BTreeMap, VecDeque};
use std::convert::Infallible;
use std::time::Duration;

use bytes::Bytes;
use flashorder_types::machine::{Effects, Machine};
use flashorder_types::messages::{
    CertifiedBlock, Equivocation, Message, Part, PartKind, Run, ShortPart, Stored, Verified, Vertex,
};
use flashorder_types::pipeline::SubDag;
use flashorder_types::planted::Defect;
use flashorder_types::storage::{Disk, DiskError, Key, Write};
use flashorder_types::{Height, ReplicaId, Signer, Timestamp, Tuning, Version, earliest};

use crate::{Certified, Frontier, InboxChunk, PartsCheck, Source};
use author_parts::{AuthorParts, Room};
use inbox::Inbox;
use resolving::Unresolved;
use sending::Reader;
use storing::Packed;

/// The most blocks between delivery and the end of execution. Beyond it the windows stop moving,
/// so a slow executor slows its replica's votes and never grows a queue.
const MAX_UNEXECUTED: u64 = 16;

/// What the batch store is told.
#[derive(Debug)]
pub enum Input {
    /// A part, with the peer that sent it and the frame that it came in.
    Received(ReplicaId, Verified<Part>, Bytes),
    /// A short part, from its author.
    Short(Verified<ShortPart>),
    /// This peer could not fill in a short part of ours.
    Unresolved(ReplicaId),
    /// The newest version that a peer supports.
    Supports(ReplicaId, Version),
    /// The next chunk of the inbox.
    Chunk(InboxChunk),
    /// A part that this replica has made, to be stored and sent.
    Sealed(Verified<Part>),
    /// The primary is about to propose, and waits for all that was sealed before.
    Flush,
    /// The epoch is over, and nothing more will be sealed.
    Close,
    /// Answer [`Output::Stored`] once this header's parts are stored.
    Check(PartsCheck),
    /// A certified header, after all its ancestors.
    Certified(Certified),
    /// The next committed block.
    Commit(Verified<CertifiedBlock>),
    /// The block at this height has been executed.
    Executed(Height),
    /// Whether to deliver no more blocks for now.
    Pause(bool),
    /// How long our headers have lately taken to be stored by n − f replicas.
    RoundTrip(Duration),
}

/// What the batch store tells other stages.
#[derive(Debug)]
pub enum Output {
    /// A part of ours is stored, so a header may name it.
    Published(Verified<Part>),
    /// So is every part that was sealed before the flush.
    Flushed,
    /// Our last part of the epoch is on disk.
    Closed,
    /// A short part refers to a transaction that the inbox does not hold yet.
    AwaitsChunk,
    /// All that this header names is stored.
    Stored(PartsCheck),
    /// A batch, or a segment of ours, that a certified header names. Each is reported once before it is
    /// delivered.
    Certified(Verified<Part>),
    /// The next block's evidence, the block, the frontier after it, and the first chunk of the inbox
    /// that is needed after it.
    Deliver(SubDag, Verified<CertifiedBlock>, Frontier, u64),
    /// An author signed two segments for one position.
    Equivocation(Equivocation),
}

/// The batch store's state.
#[derive(Debug)]
pub struct BatchStore {
    signer: Signer,
    tuning: Tuning,
    /// How long a certified part may still be on its way from its author.
    patience: Duration,
    /// How long a client's copy may come after a short part that refers to it.
    lateness: Duration,
    frontier: Frontier,
    authors: Vec<AuthorParts>,
    /// Consensus bounds this: it stops committing when delivery falls behind.
    blocks: VecDeque<Verified<CertifiedBlock>>,
    executed: Height,
    is_paused: bool,
    inbox: Inbox,
    /// The first chunk of it that the worker needs.
    first_in_custody: u64,
    /// Whether the worker has been asked for the next.
    awaits_chunk: bool,
    /// At most one for each position that was in a window when it came.
    unresolved: Vec<Unresolved>,
    readers: Vec<Reader>,
    packed: BTreeMap<Key, Packed>,
}

impl BatchStore {
    /// Starts from `frontier`, which has been executed, and the parts in `disk` beyond it.
    pub fn recover(
        signer: Signer,
        tuning: &Tuning,
        disk: &dyn Disk,
        frontier: Frontier,
        effects: &mut Effects<Output>,
    ) -> Result<Self, DiskError> {
        let mut authors = Vec::new();
        for author in signer.committee().replicas() {
            let mut parts = AuthorParts::new(author, signer.id(), &frontier, tuning);
            for kind in PartKind::BOTH {
                let first = Run::Parts(kind, author).key(frontier.next(kind, author).start);
                for record in disk.load_from(first) {
                    let (key, message) = record?;
                    let is_packed = matches!(message, Message::PackedPart(_));
                    let Some(part) = Part::open(disk, key, message)? else { continue };
                    // The chunks that it refers to are not in memory, and so may be pruned.
                    effects.writes.extend(is_packed.then(|| Write::Put(key, part.whole())));
                    parts.put(part);
                }
            }
            authors.push(parts);
        }
        Ok(Self {
            inbox: Inbox::new(tuning, authors.len()),
            first_in_custody: 0,
            awaits_chunk: false,
            unresolved: Vec::new(),
            readers: vec![Reader::default(); authors.len()],
            packed: BTreeMap::new(),
            signer,
            tuning: tuning.clone(),
            patience: tuning.fetch_delay,
            lateness: tuning.relay_delay,
            executed: frontier.height(),
            is_paused: false,
            frontier,
            authors,
            blocks: VecDeque::new(),
        })
    }

    /// Whether to keep a part that `from` has sent.
    fn accepts(
        &mut self,
        from: ReplicaId,
        part: &Verified<Part>,
        now: Timestamp,
        effects: &mut Effects<Output>,
    ) -> bool {
        let reach = self.reach(part.kind());
        let parts = &mut self.authors[part.author.index()];
        if let Some(rival) = parts.rival(part) {
            let messages = [rival, part].map(|part| Message::Part(part.share()));
            effects.emit(Output::Equivocation(Equivocation { culprit: part.author, messages }));
        }
        let over_quota = part.kind() == PartKind::Batch && !parts.has_quota(now);
        match parts.place_for(part) {
            Room::Unwanted => false,
            Room::Free if from != part.author => false,
            Room::Certified => true,
            Room::Free | Room::Proposed => !over_quota && part.latest_expiry() <= now + reach,
        }
    }

    /// How far ahead an uncertified part's contents may expire. Without this a liar could fill
    /// everyone's memory with ids that never expire. One refused for now is fetched again later.
    fn reach(&self, kind: PartKind) -> Duration {
        // A segment may log what its author saw in a batch from a replica still further ahead.
        let clocks = if kind == PartKind::Batch { 1 } else { 2 };
        self.signer.committee().limits().reach(clocks)
    }

    fn hold(&mut self, part: Verified<Part>, now: Timestamp, effects: &mut Effects<Output>) {
        let parts = &mut self.authors[part.author.index()];
        parts.put(part);
        parts.review(self.patience, now, effects);
    }

    fn deliver(&mut self, now: Timestamp, effects: &mut Effects<Output>) {
        while !self.is_paused
            && self.frontier.height().0 < self.executed.0 + MAX_UNEXECUTED
            && let Some(next) = self.blocks.front()
            && let Ok(Some(sub_dag)) =
                self.frontier.advance(&next.block, self.signer.committee(), self.authors.as_slice())
        {
            let (block, frontier) = (next.clone(), self.frontier.clone());
            effects.emit(Output::Deliver(sub_dag, block, frontier, self.inbox_after_delivery()));
            self.blocks.pop_front();
            for parts in &mut self.authors {
                parts.drop_delivered(&self.frontier, effects);
                parts.review(self.patience, now, effects);
            }
        }
    }
}

impl Source for [AuthorParts] {
    type Error = Infallible;

    fn vertex(
        &self,
        author: ReplicaId,
        index: u64,
    ) -> Result<Option<Verified<Vertex>>, Infallible> {
        Ok(self[author.index()].vertex(index).cloned())
    }

    fn part(
        &self,
        kind: PartKind,
        author: ReplicaId,
        index: u64,
    ) -> Result<Option<Verified<Part>>, Infallible> {
        Ok(self[author.index()].part(kind, index).cloned())
    }
}

impl Machine for BatchStore {
    type Input = Input;
    type Output = Output;

    fn handle(&mut self, input: Input, now: Timestamp, effects: &mut Effects<Output>) {
        match input {
            Input::Received(from, part, frame) => {
                if self.accepts(from, &part, now, effects) {
                    let (rest, found) = self.inbox.abridge(&part);
                    self.store(&part, (&rest, &found), || frame, effects);
                    self.hold(part, now, effects);
                }
            }
            Input::Short(short) => self.on_short(short, now, effects),
            Input::Unresolved(peer) => self.readers[peer.index()].could_not_resolve(now),
            Input::Supports(peer, version) => self.readers[peer.index()].supports(version),
            Input::Chunk(chunk) => {
                self.awaits_chunk = false;
                self.add_chunk(chunk, effects);
                self.resolve(now, effects);
            }
            Input::Sealed(part) => {
                self.publish(&part, now, effects);
                effects.emit(Output::Published(part.clone()));
                self.hold(part, now, effects);
            }
            Input::Close => effects.emit_durable(Output::Closed),
            Input::Flush => effects.emit(Output::Flushed),
            Input::Check(check) => {
                let parts = &mut self.authors[check.signed.header.author.index()];
                parts.check(check);
                parts.review(self.patience, now, effects);
            }
            Input::Certified(certified) => {
                let parts = &mut self.authors[certified.vertex.header().author.index()];
                parts.certify(certified);
                parts.review(self.patience, now, effects);
            }
            Input::Commit(block) => self.blocks.push_back(block),
            Input::Executed(height) => self.executed = height,
            Input::Pause(is_paused) => self.is_paused = is_paused,
            Input::RoundTrip(_) if Defect::ResettableFetch.is_planted() => {}
            Input::RoundTrip(round_trip) => {
                self.patience = (round_trip + self.tuning.grace()).min(self.tuning.fetch_delay);
                self.lateness =
                    round_trip.min(self.tuning.view_timeout / 4).max(self.tuning.relay_delay);
            }
        }
        self.deliver(now, effects);
    }

    fn deadline(&self) -> Option<Timestamp> {
        let unresolved = self.unresolved.iter().map(|it| Some(it.due));
        earliest(self.authors.iter().map(AuthorParts::deadline).chain(unresolved))
    }

    fn wake(&mut self, now: Timestamp, effects: &mut Effects<Output>) {
        self.resolve(now, effects);
        for parts in &mut self.authors {
            parts.fetch(self.signer.id(), now, effects);
        }
    }
}
