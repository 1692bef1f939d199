//! The depot: everyone's undelivered batches and segments.
//!
//! It stores parts as they come, tells the primary when a header's are all there, fetches those
//! that are not, and hands each committed block to ordering once it has all that the block adds.

mod fetcher;
mod shelf;

use std::collections::VecDeque;
use std::convert::Infallible;
use std::time::Duration;

use bytes::Bytes;
use flashorder_types::machine::{Effects, Machine};
use flashorder_types::messages::{
    CertifiedBlock, Equivocation, Message, Part, PartKind, Run, Stored, Verified, Vertex,
};
use flashorder_types::pipeline::SubDag;
use flashorder_types::planted::Defect;
use flashorder_types::storage::{Disk, DiskError, Write};
use flashorder_types::{Height, ReplicaId, Signer, Timestamp, Tuning, earliest};

use crate::{Certified, Frontier, PartsCheck, Source};
use shelf::{Place, Shelf};

/// The most blocks between delivery and the end of execution. Beyond it the windows stop moving,
/// so a slow executor slows its replica's votes and never grows a queue.
const MAX_UNEXECUTED: u64 = 16;

/// What the depot is told.
#[derive(Debug)]
pub enum Input {
    /// A part, with the peer that sent it and the frame that it came in, which is what is stored.
    Received(ReplicaId, Verified<Part>, Bytes),
    /// A part that this replica made and has stored.
    Sealed(Verified<Part>),
    /// Answer [`Output::Stored`] once this header's parts are stored.
    Check(PartsCheck),
    /// A certified header, after all its ancestors.
    Certified(Certified),
    /// The next committed block.
    Commit(Verified<CertifiedBlock>),
    /// The block at this height has been executed.
    Executed(Height),
    /// How long our headers have lately taken to be stored by n − f replicas.
    RoundTrip(Duration),
}

/// What the depot tells other stages.
#[derive(Debug)]
pub enum Output {
    /// All that this header names is stored.
    Stored(PartsCheck),
    /// A batch, or a segment of ours, that a certified header names. Each is reported once before it is
    /// delivered.
    Certified(Verified<Part>),
    /// The next block's evidence, the block, and the frontier after it.
    Deliver(SubDag, Verified<CertifiedBlock>, Frontier),
    /// An author signed two segments for one position.
    Equivocation(Equivocation),
}

/// The depot's state.
#[derive(Debug)]
pub struct Depot {
    signer: Signer,
    tuning: Tuning,
    /// How long a certified part may still be on its way from its author.
    patience: Duration,
    frontier: Frontier,
    shelves: Vec<Shelf>,
    /// Consensus bounds this: it stops committing when delivery falls behind.
    blocks: VecDeque<Verified<CertifiedBlock>>,
    executed: Height,
}

impl Depot {
    /// Starts from `frontier`, which has been executed, and the parts in `disk` beyond it.
    pub fn recover(
        signer: Signer,
        tuning: &Tuning,
        disk: &dyn Disk,
        frontier: Frontier,
    ) -> Result<Self, DiskError> {
        let mut shelves = Vec::new();
        for author in signer.committee().replicas() {
            let mut shelf = Shelf::new(author, signer.id(), &frontier, tuning);
            for kind in PartKind::BOTH {
                let first = Run::Parts(kind, author).key(frontier.next(kind, author).start);
                for part in Part::load_from(disk, first) {
                    shelf.put(part?);
                }
            }
            shelves.push(shelf);
        }
        Ok(Self {
            signer,
            tuning: tuning.clone(),
            patience: tuning.fetch_delay,
            executed: frontier.height(),
            frontier,
            shelves,
            blocks: VecDeque::new(),
        })
    }

    fn on_received(
        &mut self,
        from: ReplicaId,
        part: Verified<Part>,
        frame: Bytes,
        now: Timestamp,
        effects: &mut Effects<Output>,
    ) {
        let reach = self.reach(part.kind());
        let shelf = &mut self.shelves[part.author.index()];
        if let Some(rival) = shelf.rival(&part) {
            let messages = [rival, &part].map(|part| Message::Part(part.share()));
            effects.emit(Output::Equivocation(Equivocation { culprit: part.author, messages }));
        }
        let over_quota = part.kind() == PartKind::Batch && !shelf.has_quota(now);
        match shelf.place_for(&part) {
            Place::Unwanted => return,
            Place::Free if from != part.author => return,
            Place::Certified => {}
            Place::Free | Place::Proposed => {
                if over_quota || part.latest_expiry() > now + reach {
                    return;
                }
            }
        }
        effects.writes.push(Write::Put(part.key(), frame));
        self.shelve(part, now, effects);
    }

    /// How far ahead an uncertified part's contents may expire. Without this a liar could fill
    /// everyone's memory with ids that never expire. One refused for now is fetched again later.
    fn reach(&self, kind: PartKind) -> Duration {
        // A segment may log what its author saw in a batch from a replica still further ahead.
        let clocks = if kind == PartKind::Batch { 1 } else { 2 };
        self.signer.committee().limits().reach(clocks)
    }

    fn shelve(&mut self, part: Verified<Part>, now: Timestamp, effects: &mut Effects<Output>) {
        let shelf = &mut self.shelves[part.author.index()];
        shelf.put(part);
        shelf.review(self.patience, now, effects);
    }

    fn deliver(&mut self, now: Timestamp, effects: &mut Effects<Output>) {
        while self.frontier.height().0 < self.executed.0 + MAX_UNEXECUTED
            && let Some(next) = self.blocks.front()
            && let Ok(Some(sub_dag)) =
                self.frontier.advance(&next.block, self.signer.committee(), self.shelves.as_slice())
        {
            effects.emit(Output::Deliver(sub_dag, next.clone(), self.frontier.clone()));
            self.blocks.pop_front();
            for shelf in &mut self.shelves {
                shelf.drop_delivered(&self.frontier, effects);
                shelf.review(self.patience, now, effects);
            }
        }
    }
}

impl Source for [Shelf] {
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

impl Machine for Depot {
    type Input = Input;
    type Output = Output;

    fn handle(&mut self, input: Input, now: Timestamp, effects: &mut Effects<Output>) {
        match input {
            Input::Received(from, part, frame) => self.on_received(from, part, frame, now, effects),
            Input::Sealed(part) => self.shelve(part, now, effects),
            Input::Check(check) => {
                let shelf = &mut self.shelves[check.signed.header.author.index()];
                shelf.check(check);
                shelf.review(self.patience, now, effects);
            }
            Input::Certified(certified) => {
                let shelf = &mut self.shelves[certified.vertex.header().author.index()];
                shelf.certify(certified);
                shelf.review(self.patience, now, effects);
            }
            Input::Commit(block) => self.blocks.push_back(block),
            Input::Executed(height) => self.executed = height,
            Input::RoundTrip(_) if Defect::ResettableFetch.is_planted() => {}
            Input::RoundTrip(round_trip) => {
                self.patience = (round_trip + self.tuning.grace()).min(self.tuning.fetch_delay);
            }
        }
        self.deliver(now, effects);
    }

    fn deadline(&self) -> Option<Timestamp> {
        earliest(self.shelves.iter().map(Shelf::deadline))
    }

    fn wake(&mut self, now: Timestamp, effects: &mut Effects<Output>) {
        for shelf in &mut self.shelves {
            shelf.fetch(self.signer.id(), now, effects);
        }
    }
}
