//! Fetching committed blocks from sources, and handing them to ordering as the batch store would.
//!
//! A block is taken only with a quorum's votes, with descendants that commit it by the two-chain rule,
//! and with all the signed evidence that it names. All of that is stored as a member stores it, so a
//! follower restarts, exports bundles and feeds other followers in the same way.

use flashorder_checkpointer::{self as checkpointer, CRAWL_LIMIT, Delivered};
use flashorder_mempool::{Frontier, batch_store};
use flashorder_sequencing as sequencer;
use flashorder_types::epoch::Lineage;
use flashorder_types::machine::Effects;
use flashorder_types::messages::{
    BlockId, CertifiedBlock, CertifiedCheckpoint, Checkpoint, Message, Pull, Reading, Verified,
    Wanted,
};
use flashorder_types::storage::{Table, Write};
use flashorder_types::{Backoff, Committee, Height, Timestamp, Tuning};
use std::sync::Arc;

use super::Turns;
use super::evidence::{Evidence, Records};
use crate::wiring::{Event, Input, Route};
use crate::{Membership, Replay, Stage};

/// No more blocks are asked for while this many blocks wait to be executed.
const MAX_UNEXECUTED: u64 = 16;
/// An answer with this many blocks shows that we are behind, so the next question does not wait.
const MANY_BLOCKS: u64 = 8;

pub(crate) struct Follower {
    tuning: Tuning,
    lineage: Lineage,
    committee: Arc<Committee>,
    /// The last block delivered.
    last: BlockId,
    frontier: Frontier,
    /// What we have of the next block's evidence, if that takes several answers.
    partial: Records,
    executed: Height,
    is_paused: bool,
    /// The newest checkpoint at or below the frontier that the checkpointer has been given.
    certified: Height,
    /// The newest certified snapshot that a source has told us of.
    snapshot: Option<Checkpoint>,
    turns: Turns,
    next_source: usize,
    next_question: Timestamp,
    /// The pause after an answer, which grows while they bring nothing.
    pause: Backoff,
}

impl Follower {
    /// Goes on from `replay`, whose last snapshot was at the height `certified`.
    pub(crate) fn new(
        membership: &Membership,
        tuning: &Tuning,
        replay: &Replay,
        certified: Height,
    ) -> Self {
        Self {
            tuning: tuning.clone(),
            lineage: membership.lineage.clone(),
            committee: membership.committee.clone(),
            last: replay.block.id(),
            frontier: replay.frontier.clone(),
            partial: Vec::new(),
            executed: replay.frontier.height(),
            is_paused: false,
            certified,
            snapshot: None,
            turns: Turns::new(membership.sources.len(), 20 * tuning.fetch_delay),
            next_source: 0,
            next_question: Timestamp(0),
            pause: Backoff::new(tuning.header_interval, 3),
        }
    }

    fn on_answer(&mut self, messages: &[Message], now: Timestamp, effects: &mut Effects<Route>) {
        let mut checkpoints = Vec::<Verified<CertifiedCheckpoint>>::new();
        for message in messages {
            match message {
                Message::Handover(handover) => drop(self.lineage.extend(handover)),
                Message::Checkpoint(it) if it.checkpoint.height > self.certified => {
                    let signers = self.lineage.at(it.checkpoint.height);
                    checkpoints.extend(Verified::new(it.clone(), signers));
                }
                _ => {}
            }
        }
        let snapshots =
            checkpoints.iter().map(|it| it.checkpoint).filter(|it| it.snapshot.is_some());
        self.snapshot = snapshots.chain(self.snapshot).max_by_key(|it| it.height);

        let (height, records) = (self.frontier.height(), self.partial.len());
        self.deliver(messages, effects);
        checkpoints.into_iter().for_each(|it| self.pass_on(it, effects));

        let blocks = self.frontier.height().0 - height.0;
        if self.has_room() && (blocks >= MANY_BLOCKS || self.partial.len() > records) {
            self.pause.restart_for(now);
        } else if blocks > 0 {
            self.pause.restart(now);
        } else {
            self.pause.run_while(true, now);
            self.pause.fire(now);
        }
        self.next_question = self.next_question.min(self.pause.due().unwrap_or(now));
    }

    fn pass_on(&mut self, certified: Verified<CertifiedCheckpoint>, effects: &mut Effects<Route>) {
        if certified.checkpoint.height <= self.frontier.height() {
            self.certified = self.certified.max(certified.checkpoint.height);
        }
        effects.emit(checkpointer::Input::Certified(certified).into());
    }

    /// The certified blocks in `messages` that extend ours, and how many of them the rest commit.
    fn chain(&self, messages: &[Message]) -> (Vec<Verified<CertifiedBlock>>, usize) {
        let (mut chain, mut tip) = (Vec::<Verified<CertifiedBlock>>::new(), self.last);
        for message in messages {
            if let Message::Block(certified) = message
                && certified.block.parent == tip
            {
                let Ok(certified) = Verified::new(certified.clone(), &self.committee) else {
                    break;
                };
                tip = chain.push_mut(certified).block.id();
            }
        }
        let committed = chain.iter().rposition(|it| it.block.is_consecutive()).unwrap_or(0);
        (chain, committed)
    }

    /// Whether a block from `time` is so far behind the newest snapshot that the checkpointer is to fetch that.
    fn skips(&self, time: Timestamp) -> bool {
        let limit = CRAWL_LIMIT * self.tuning.catch_up_delay;
        let ahead = self.snapshot.filter(|it| it.height > self.frontier.height());
        !self.tuning.keep_history && ahead.is_some_and(|it| it.time.since(time) > limit)
    }

    fn deliver(&mut self, messages: &[Message], effects: &mut Effects<Route>) {
        let (chain, committed) = self.chain(messages);
        let committee = self.committee.clone();
        let evidence = Evidence::new(&committee, messages, &self.partial);
        let mut delivered = 0;
        for certified in &chain[..committed] {
            if self.skips(certified.block.time) || self.has_ended() {
                break;
            }
            let (sub_dag, records) = evidence.advance(&mut self.frontier, &certified.block);
            let Some(sub_dag) = sub_dag else {
                self.partial = records;
                break;
            };
            records.iter().for_each(|(key, message)| effects.put(*key, message));
            effects.put(Table::Blocks.at(sub_dag.height.0), &Message::Block(certified.share()));
            (self.last, self.partial, delivered) =
                (certified.block.id(), Vec::new(), delivered + 1);
            let noted = Delivered::new(&sub_dag, certified.clone(), self.frontier.clone(), 0);
            effects.emit(checkpointer::Input::Delivered(noted).into());
            effects.emit(sequencer::Input::Commit(sub_dag).into());
        }
        if delivered > 0 {
            // Our own followers, and bundles, need the proof that the last of them is committed.
            effects.writes.push(Write::DeleteRange(Table::Certified.whole()));
            let rest = &chain[delivered..];
            let end = rest.iter().position(|it| it.block.is_consecutive()).unwrap_or(0);
            for child in &rest[..=end] {
                effects
                    .put(Table::Certified.at(child.block.view.0), &Message::Block(child.share()));
            }
        }
    }

    /// Whether we have every block of an epoch that is known to have ended.
    fn has_ended(&self) -> bool {
        self.lineage.at(self.frontier.height().next()).epoch() > self.committee.epoch()
    }

    fn has_room(&self) -> bool {
        !self.is_paused && self.frontier.height().0 < self.executed.0 + MAX_UNEXECUTED
    }

    fn ask(&mut self, now: Timestamp, effects: &mut Effects<Route>) {
        if now < self.next_question {
            return;
        }
        let sources = self.turns.due.len();
        let mut in_turn = (0..sources).map(|step| (self.next_source + step) % sources);
        let Some(source) = in_turn.find(|source| self.turns.take(*source, now)) else { return };
        // If this one is slow, the next is asked as well.
        (self.next_source, self.next_question) = (source + 1, now + self.tuning.fetch_delay);
        let reading = Reading {
            epoch: self.committee.epoch(),
            height: self.frontier.height(),
            cut: self.frontier.cut(),
            records: self.partial.len() as u32,
            certified: self.certified,
        };
        // Blocks beyond an epoch's last are never executed, so we must hear of its end even without room.
        let wanted = if self.has_room() { Wanted::Blocks(reading) } else { Wanted::Nothing };
        let pull = Pull { known: self.lineage.newest().epoch(), wanted };
        effects.emit(Event::ask(source, pull).into());
    }
}

impl Stage for Follower {
    fn handle(&mut self, input: Input, now: Timestamp) -> Effects<Route> {
        let mut effects = Effects::default();
        match input {
            Input::Answer(source, messages) => {
                self.turns.answered(source, now);
                self.on_answer(&messages, now, &mut effects);
            }
            Input::BatchStore(batch_store::Input::Executed(height)) => {
                let had_room = self.has_room();
                self.executed = height;
                if !had_room && self.has_room() {
                    self.next_question = now;
                }
            }
            Input::BatchStore(batch_store::Input::Pause(is_paused)) => self.is_paused = is_paused,
            _ => {}
        }
        self.ask(now, &mut effects);
        effects
    }

    fn wake(&mut self, now: Timestamp) -> Effects<Route> {
        let mut effects = Effects::default();
        self.ask(now, &mut effects);
        effects
    }

    fn deadline(&self) -> Option<Timestamp> {
        self.turns.deadline().map(|due| due.max(self.next_question))
    }
}
