//! Getting the committee past the fences of a replica that has lost its store.
//!
//! Until then the replica signs little, and counts as one of the f. An idle committee would never
//! get there, so the replica keeps telling its peers that it is rejoining, and they hold rounds.
//!
//! If more than f replicas are fenced at once, no quorum is left to do that. But n > 4f, so any two
//! quorums share more than 2f replicas, and 2f that sign twice still cannot split the log. Up to
//! that many therefore *lift* their fences, and rule out only what their peers reported.

use std::time::Duration;

use flashorder_mempool::Frontier;
use flashorder_types::machine::{Effects, Recipient};
use flashorder_types::messages::{Block, Message, PartKind};
use flashorder_types::storage::{Caveat, Disk, DiskError, Fences, Table};
use flashorder_types::{Backoff, ReplicaId, Round, Signer, Timestamp, Tuning};

use crate::Output;

/// How many rounds in a row are asked for to get the authors past the positions that we may have
/// voted on. One that is still behind after them may be dead, and is waited for without rounds.
const ROUNDS: u64 = 8;
/// No honest author's newest header is this far beyond its committed ones. A liar that reported such
/// a position is not waited for.
const OUT_OF_REACH: u64 = 512;

#[derive(Debug)]
pub(crate) struct Rejoin {
    me: ReplicaId,
    fences: Fences,
    is_lifted: bool,
    /// How many more certificates the authors need, in all, to pass our fences on votes.
    lacking: u64,
    /// We ask for rounds until one later than this is committed.
    last_round: Round,
    needs_round: bool,
    announcing: Backoff,
    /// When each peer last said that it is rejoining, and whether it needed a round.
    heard: Vec<Option<(Timestamp, bool)>>,
    /// Runs while too many are rejoining and the rounds that they need do not come.
    stuck: Backoff,
    /// How long that may last. It is also how long a peer's word holds.
    patience: Duration,
}

impl Rejoin {
    /// The rejoin that `disk` is in the middle of, if any, when `block` has led to `frontier`.
    pub(crate) fn recover(
        signer: &Signer,
        tuning: &Tuning,
        disk: &dyn Disk,
        (block, frontier): (&Block, &Frontier),
        now: Timestamp,
    ) -> Result<Option<Self>, DiskError> {
        let (fences, patience) =
            (Fences::load(disk)?, tuning.view_timeout.max(4 * tuning.fetch_delay));
        let mut rejoin = Self {
            me: signer.id(),
            is_lifted: Caveat::load(disk)? == Some(Caveat::Lifted),
            lacking: u64::MAX,
            last_round: fences.round,
            needs_round: true,
            announcing: Backoff::new(tuning.fetch_delay, 0),
            heard: vec![None; signer.committee().size()],
            stuck: Backoff::new(patience, 0),
            patience,
            fences,
        };
        let is_over = rejoin.fences.parts == 0 || rejoin.ends_with(block, frontier, now);
        Ok((!is_over).then_some(rejoin))
    }

    /// Notes that `block` has been committed and has led to `frontier`. Says whether that ends it.
    pub(crate) fn ends_with(&mut self, block: &Block, frontier: &Frontier, now: Timestamp) -> bool {
        let (cut, fenced) = (frontier.cut(), self.fences.votes.iter().filter(|_| !self.is_lifted));
        let behind = cut.iter().zip(fenced).filter(|((author, _), _)| *author != self.me);
        let gaps = behind.map(|((_, count), fence)| fence.saturating_sub(count));
        let lacking = gaps.filter(|gap| *gap < OUT_OF_REACH).sum();
        if std::mem::replace(&mut self.lacking, lacking) != lacking {
            self.last_round =
                Round(frontier.round().max(self.fences.round).0.saturating_add(ROUNDS));
        }
        let votes_freely = block.view >= self.fences.view;
        let has_resumed = frontier.next(PartKind::Segment, self.me).start >= self.fences.parts;
        let rounds_help = !votes_freely || frontier.round() <= self.last_round;
        self.needs_round = rounds_help || !has_resumed;
        self.stuck.stop();
        if rounds_help || has_resumed {
            // The next round need not wait for the timer.
            self.announcing.restart(now.before(self.patience));
        } else {
            // Only our last header is missing. The wait for it is long, so its rounds are paced.
            self.announcing.run_while(true, now);
        }
        votes_freely && has_resumed && lacking == 0
    }

    pub(crate) fn heard_from(&mut self, peer: ReplicaId, needs_round: bool, now: Timestamp) {
        self.heard[peer.index()] = Some((now, needs_round));
    }

    pub(crate) fn deadline(&self) -> Option<Timestamp> {
        self.announcing.due()
    }

    /// Tells the peers again if it is time. Says whether it has lifted the fences.
    pub(crate) fn advance(
        &mut self,
        faults: usize,
        now: Timestamp,
        effects: &mut Effects<Output>,
    ) -> bool {
        if self.announcing.fire(now) {
            effects.send(Recipient::Others, &Message::Rejoining { needs_round: self.needs_round });
            if self.needs_round {
                effects.emit(Output::NeedRound);
            }
        }
        let mut others =
            self.heard.iter().flatten().filter(|(at, _)| now.since(*at) < self.patience);
        let may_lift = (faults..2 * faults).contains(&others.clone().count()) && !self.is_lifted;
        self.stuck
            .run_while(may_lift && (self.needs_round || others.any(|(_, needs)| *needs)), now);
        let lifts = self.stuck.fire(now);
        if lifts {
            tracing::warn!("more than f replicas are rejoining at once; lifting the fences");
            effects.put(Table::Caveat.only(), &Caveat::Lifted);
        }
        lifts
    }
}
