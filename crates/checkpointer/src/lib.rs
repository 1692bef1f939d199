//! The checkpointer: the stage that looks after a replica's history, as an I/O-free state machine.
//!
//! This crate is internal: depend on `flashorder`, `flashorder-client` or `flashorder-ordering`.
//!
//! - It signs each checkpoint that execution reaches. n − f equal ones certify it, and a replica
//!   that computed something else for a certified height halts.
//! - Some checkpoints are snapshots. The newest certified one is where a restart begins, so a
//!   replica never builds on a state that only it believes.
//! - History before older snapshots is deleted, by age and by size.
//! - When execution stands still behind a certified snapshot, or crawls far behind one, it downloads
//!   that and has the replica reloaded from it.
//! - At each start it holds the roll call, which keeps a key from signing twice, and it sees a
//!   replica that has lost its store through its rejoin.
//! - It keeps proofs of equivocation.
//! - It has the replica reloaded when its epoch has ended.
//!
//! A follower has a checkpointer too, which signs nothing and holds no roll call.

mod base;
mod catch_up;
mod checkpoints;
mod download;
mod fences;
mod handover;
mod interface;
mod rejoin;
mod retention;
mod roll_call;
mod seat;
mod signing;
mod snapshot;
mod uncertified;

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use flashorder_mempool::Frontier;
use flashorder_types::machine::{Effects, KEY_IN_USE, Machine, Recipient};
use flashorder_types::messages::{Block, CertifiedCheckpoint, Equivocation, Message, Stored};
use flashorder_types::pipeline::Reached;
use flashorder_types::storage::{Disk, DiskError, Table};
use flashorder_types::{Backoff, Height, ReplicaId, Timestamp, Tuning, earliest};

pub use base::Base;
pub use catch_up::CRAWL_LIMIT;
use checkpoints::Checkpoints;
use download::Download;
use handover::Lookout;
pub use interface::{Delivered, Input, Occupation, Output, Standing, Synced};
use rejoin::Rejoin;
use retention::Retention;
pub use retention::snapshot_heights;
use roll_call::RollCall;
pub use seat::Seat;
use signing::Unsigned;
pub use snapshot::Snapshot;
use uncertified::Uncertified;

/// The checkpointer's state.
#[derive(Debug)]
pub struct Checkpointer {
    seat: Seat,
    tuning: Tuning,
    executed: Height,
    /// Blocks on their way through ordering and execution. The batch store bounds these.
    delivered: VecDeque<Delivered>,
    /// Roughly what has been stored for the blocks since the last checkpoint.
    block_bytes: u64,
    /// The same from the last snapshot to the last checkpoint that is signed.
    bytes: u64,
    unsigned: VecDeque<Unsigned>,
    /// The newest copy of the application's state, which may be under way.
    base: Option<Base>,
    /// Our stored log is certified up to this length, from where our newest snapshot needs it.
    agreed_entries: u64,
    awaits_sync: bool,
    is_behind: bool,
    checkpoints: Checkpoints,
    uncertified: BTreeMap<Height, Uncertified>,
    retention: Retention,
    /// Runs while a certified snapshot is ahead of execution, from the last block executed.
    stalled: Backoff,
    /// Our time and the block time when execution, far behind a snapshot, last gained on the clock.
    last_gain: Option<(Timestamp, Timestamp)>,
    download: Option<Download>,
    roll_call: Option<RollCall>,
    rejoin: Option<Rejoin>,
    lookout: Lookout,
    /// Whether the roll call has been passed, and that is durable.
    is_admitted: bool,
    equivocators: BTreeSet<ReplicaId>,
    reloading: bool,
    occupied: Option<Occupation>,
}

impl Checkpointer {
    /// Starts after `block`, at `frontier` and on `base`, which are those of the newest certified snapshot in `disk`.
    pub fn recover(
        seat: impl Into<Seat>,
        tuning: Tuning,
        disk: &dyn Disk,
        (block, frontier, base): (&Block, &Frontier, Option<Base>),
        now: Timestamp,
        effects: &mut Effects<Output>,
    ) -> Result<Self, DiskError> {
        let (seat, mut equivocators): (Seat, _) = (seat.into(), BTreeSet::new());
        for culprit in seat.committee.replicas() {
            if disk.get(Table::Evidence.of(culprit, 0))?.is_some() {
                equivocators.insert(culprit);
                effects.emit(Output::Equivocator(culprit));
            }
        }
        let executed = frontier.height();
        let certified = CertifiedCheckpoint::load(disk, Table::Checkpoints.at(executed.0))?;
        let roll_call = seat.id().map(|me| RollCall::new(me, &tuning, disk, frontier, now));
        let rejoin = seat
            .signer
            .as_ref()
            .map(|it| Rejoin::recover(it, &tuning, disk, (block, frontier), now));
        Ok(Self {
            executed,
            delivered: VecDeque::new(),
            block_bytes: 0,
            bytes: 0,
            unsigned: VecDeque::new(),
            base,
            agreed_entries: certified.map_or(0, |it| it.checkpoint.entries),
            awaits_sync: false,
            is_behind: false,
            checkpoints: Checkpoints::recover(&seat, &tuning, disk, executed, effects)?,
            uncertified: BTreeMap::new(),
            retention: Retention::recover(&seat, &tuning, disk, now, effects)?,
            stalled: Backoff::new(tuning.catch_up_delay, 0),
            last_gain: None,
            download: None,
            roll_call: roll_call.transpose()?,
            rejoin: rejoin.transpose()?.flatten(),
            lookout: Lookout::new(&seat, &tuning),
            is_admitted: false,
            equivocators,
            reloading: false,
            occupied: None,
            seat,
            tuning,
        })
    }

    fn on_executed(
        &mut self,
        height: Height,
        reached: Option<Reached>,
        now: Timestamp,
        effects: &mut Effects<Output>,
    ) {
        self.executed = height;
        let is_due = |next: &mut Delivered| next.frontier.height() == height;
        let Some(Delivered { block, frontier, inbox, bytes }) = self.delivered.pop_front_if(is_due)
        else {
            return effects.halt(format!("block {height} was executed out of turn"));
        };
        if !self.crawls(block.block.time, now) {
            self.download = None;
            self.stalled.stop();
        }
        self.download.take_if(|download| download.height() <= height);
        self.rejoin.take_if(|rejoin| rejoin.ends_with(&block.block, &frontier, now));
        self.lookout.on_progress(now);
        self.block_bytes += bytes;
        if let Some(Reached { checkpoint, saved, frozen }) = reached {
            let block = block.block.clone();
            let snapshot = saved.map(|saved| Snapshot { block, frontier, saved, base: None });
            let bytes = std::mem::take(&mut self.block_bytes);
            self.unsigned.push_back(Unsigned { checkpoint, snapshot, frozen, inbox, bytes });
        }
    }

    fn reload(&mut self, effects: &mut Effects<Output>) {
        self.reloading = true;
        effects.emit_durable(Output::Reload);
    }

    fn hold_roll_call(&mut self, now: Timestamp, effects: &mut Effects<Output>) {
        let (Some(roll_call), Some(signer)) = (&mut self.roll_call, &self.seat.signer) else {
            return;
        };
        let Some(was) = roll_call.advance(signer, now, effects) else { return };
        self.roll_call = None;
        match was {
            Standing::Rejoining => self.reload(effects),
            Standing::Outdated if self.tuning.rejoin => self.reload(effects),
            _ => effects.emit_durable(Output::Called(was)),
        }
    }

    fn on_called(&mut self, standing: Standing, effects: &mut Effects<Output>) {
        if standing == Standing::Outdated {
            return effects.halt(KEY_IN_USE);
        }
        self.is_admitted = true;
        effects.emit(Output::Admitted);
        effects.send(Recipient::Others, &Message::Admitted);
        for peer in self.seat.committee.replicas().filter(|peer| Some(*peer) != self.seat.id()) {
            effects.emit(Output::Greet(peer));
        }
        self.checkpoints.announce(Recipient::Others, true, effects);
    }

    fn occupation(&self) -> Option<Occupation> {
        if self.rejoin.is_some() || self.roll_call.as_ref().is_some_and(RollCall::is_rejoining) {
            Some(Occupation::Rejoin)
        } else if self.roll_call.is_some() {
            Some(Occupation::RollCall)
        } else {
            self.download.as_ref().map(|_| Occupation::Snapshot)
        }
    }

    fn on_equivocation(&mut self, proof: &Equivocation, effects: &mut Effects<Output>) {
        if Some(proof.culprit) == self.seat.id() {
            effects.halt(KEY_IN_USE);
        } else if self.equivocators.insert(proof.culprit) {
            tracing::error!(replica = %proof.culprit, "a replica signed twice; the proof is stored");
            effects.put(Table::Evidence.of(proof.culprit, 0), proof);
            effects.emit(Output::Equivocator(proof.culprit));
        }
    }
}

impl Machine for Checkpointer {
    type Input = Input;
    type Output = Output;

    fn handle(&mut self, input: Input, now: Timestamp, effects: &mut Effects<Output>) {
        if self.reloading {
            return;
        }
        match input {
            Input::Delivered(delivered) => self.delivered.push_back(delivered),
            Input::Executed(height, reached) => self.on_executed(height, reached, now, effects),
            Input::Vote(from, vote) => self.checkpoints.on_vote(from, &vote, effects),
            Input::Certified(certified) => self.checkpoints.on_certified(certified),
            Input::Chunk(from, chunk) => {
                self.download.iter_mut().for_each(|it| it.on_chunk(from, &chunk))
            }
            Input::Page(from, page) => {
                self.download.iter_mut().for_each(|it| it.on_page(from, &page))
            }
            Input::Attendance(from, answer) => {
                self.roll_call.iter_mut().for_each(|it| it.on_answer(from, &answer));
            }
            Input::Called(standing) => self.on_called(standing, effects),
            Input::Synced(synced) => self.on_synced(synced, effects),
            Input::Admitted(peer) => effects.emit(Output::Greet(peer)),
            Input::Rejoining(peer, needs_round) => {
                self.rejoin.iter_mut().for_each(|it| it.heard_from(peer, needs_round, now));
                if needs_round && self.is_admitted {
                    effects.emit(Output::NeedRound);
                }
            }
            Input::Equivocation(proof) => self.on_equivocation(&proof, effects),
            Input::Handover(handover) => self.on_handover(&handover, now, effects),
            Input::LinkDown(peer) => self.lookout.on_link(peer, false, now),
            Input::LinkUp(peer) => {
                self.lookout.on_link(peer, true, now);
                self.roll_call.iter().for_each(|it| it.ask(Recipient::One(peer), effects));
                self.checkpoints.announce(Recipient::One(peer), self.is_admitted, effects);
            }
        }
        self.wake(now, effects);
    }

    fn deadline(&self) -> Option<Timestamp> {
        let download = self.download.as_ref().and_then(Download::deadline);
        let roll_call = self.roll_call.as_ref().and_then(RollCall::deadline);
        let rejoin = self.rejoin.as_ref().and_then(Rejoin::deadline).filter(|_| self.is_admitted);
        let deadlines =
            [self.checkpoints.deadline(), self.stalled.due(), download, roll_call, rejoin];
        earliest(deadlines.into_iter().chain(self.lookout.deadlines())).filter(|_| !self.reloading)
    }

    fn wake(&mut self, now: Timestamp, effects: &mut Effects<Output>) {
        if self.reloading {
            return;
        }
        self.sign_checkpoints(now, effects);
        self.settle_checkpoints(now, effects);
        self.checkpoints.wake(self.is_admitted, now, effects);
        // A replica that is rejoining has no other stage running, and will reload in any case.
        if !self.roll_call.as_ref().is_some_and(RollCall::is_rejoining) {
            self.catch_up(now, effects);
        }
        self.hold_roll_call(now, effects);
        self.look_out(now, effects);
        if self.reloading {
            return;
        }
        let faults = self.seat.committee.faults();
        if self.is_admitted
            && self.rejoin.as_mut().is_some_and(|rejoin| rejoin.advance(faults, now, effects))
        {
            self.reload(effects);
        }

        let occupied = self.occupation();
        if std::mem::replace(&mut self.occupied, occupied) != occupied {
            effects.emit(Output::Occupied(occupied));
        }
    }
}
