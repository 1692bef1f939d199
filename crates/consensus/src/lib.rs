//! Two-chain HotStuff (Jolteon) over the mempool's headers, as an I/O-free state machine.
//!
//! This crate is internal: depend on `flashorder`, `flashorder-client` or `flashorder-ordering`.
//!
//! # Rules
//!
//! - **Views.** A replica is in the view after the newest for which it holds a quorum certificate
//!   or a timeout certificate.
//! - **Voting.** It votes at most once in a view, and not after timing out in it. The block must
//!   extend the certificate of the view before or, after a timeout certificate, one at least as new
//!   as any that the timeouts report. The vote and that certificate are on disk before it leaves.
//! - **Commit.** A block is committed, with its ancestors and after them, when a child of it from
//!   the very next view is certified.
//! - **Timeouts.** A replica with work to do gives up on a view after a delay that doubles with
//!   every f + 1 views in which nothing commits. It also joins any f + 1 that have.
//!
//! # Departures from Jolteon
//!
//! - Votes go to everyone, not just to the next leader. That commits one message delay sooner, and
//!   a dead replica then fails only its own view.
//! - A leader's signature on its proposal is its vote.
//! - The next leader sends its block before the present one is certified; see `proposing`.
//! - A block names certified headers by position and tips by digest, and a voter must hold those
//!   that are new in it; see `tips`.
//! - Leaders that fail are skipped; see [`leaders`].
//! - A view also ends when n − f replicas find it far slower than the network; see `overdue`.
//! - A leader raises the protocol's version once n − f replicas support the new one.
//! - No one proposes or runs a timer while every header is committed.

mod fetching;
pub mod leaders;
mod overdue;
mod proposing;
mod recovery;
mod tally;
mod tips;
mod tree;
mod voting;

use std::collections::VecDeque;
use std::time::Duration;

use flashorder_types::machine::{Effects, Machine, Recipient};
use flashorder_types::messages::{
    Block, CertifiedBlock, Equivocation, Fetch, Message, Progress, Proposal, QuorumCertificate,
    Timeout, TimeoutCertificate, TipId, Verified, Vote,
};
use flashorder_types::{
    Backoff, Cut, Digest, Height, ReplicaId, Signer, Timestamp, Tuning, Version, View, earliest,
};
use serde::{Deserialize, Serialize};

use fetching::Fetching;
use overdue::Overdue;
pub use recovery::{last_signed_view, stored_progress};
use tally::Tally;
use tips::Author;
use tree::{BLOCK_WINDOW, Tree};

/// How many of our checkpoints are kept to check proposals against.
const MAX_CHECKPOINTS: usize = 64;

/// What consensus is told.
#[derive(Debug)]
pub enum Input {
    /// A leader's block.
    Proposal(Verified<Proposal>),
    /// A block that its author has sent ahead of its parent's certificate.
    Optimistic(Verified<Block>),
    /// A vote: a peer's, or our own once it is durable.
    Vote(Verified<Vote>),
    /// A timeout: a peer's, or our own once it is durable.
    Timeout(Verified<Timeout>),
    /// A peer's newest certificates.
    Progress(ReplicaId, Verified<Progress>),
    /// A peer wants the blocks from this height up to this certified one.
    FetchBlocks(ReplicaId, Height, Verified<QuorumCertificate>),
    /// A block that we asked for.
    Block(Verified<CertifiedBlock>),
    /// Every certified header that this replica holds.
    Cut(Cut),
    /// The newest headers of one author that this replica can vote for by their digests.
    Tips(ReplicaId, Vec<TipId>),
    /// A peer cannot vote in this view, because it lacks a tip of this author's.
    Lacking(ReplicaId, View, ReplicaId),
    /// The block at this height has been handed to ordering.
    Delivered(Height),
    /// The digest of the checkpoint that this replica computed at this height.
    Checkpoint(Height, Digest),
    /// The newest version that a peer supports.
    Supports(ReplicaId, Version),
    /// A peer finds this view overdue.
    Overdue(ReplicaId, View),
    /// How long our headers have lately taken to be stored by n − f replicas.
    RoundTrip(Duration),
    /// A peer has connected.
    LinkUp(ReplicaId),
}

/// What consensus tells other stages.
#[derive(Debug)]
pub enum Output {
    /// The next committed block.
    Commit(Verified<CertifiedBlock>),
    /// A leader names headers that we lack.
    Claimed(ReplicaId, Cut),
    /// We have signed a proposal that the others have yet to see.
    Proposing,
    /// We have signed a vote, at about the same time as the others.
    Voting,
    /// Send a peer these committed blocks from the store.
    Serve(ReplicaId, Fetch),
    /// Our proposal is durable, so it counts as our vote and may be repeated.
    Proposed(Verified<Proposal>),
    /// Our vote is durable, so it counts.
    Voted(Verified<Vote>),
    /// Our timeout is durable, so it counts.
    TimedOut(Verified<Timeout>),
    /// A replica voted for two blocks in one view.
    Equivocation(Equivocation),
    /// The newest version that a peer supports.
    Supports(ReplicaId, Version),
    /// The view we are in, and its leader if we know it yet.
    View(View, Option<ReplicaId>),
}

/// What must survive a crash for the voting rules to hold.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
struct Safety {
    /// The last view voted or timed out in.
    closed: View,
    progress: Progress,
    /// Our last timeout, so that a view never gets a second, different one.
    timeout: Option<Timeout>,
}

/// One replica's consensus state.
#[derive(Debug)]
pub struct Consensus {
    signer: Signer,
    tuning: Tuning,
    safety: Safety,
    /// We sign nothing until a block from this view or later is certified; see `Fences`.
    fence: View,
    /// Our newest checkpoints, oldest first.
    checkpoints: VecDeque<(Height, Digest)>,
    tree: Tree,
    tally: Tally,
    /// Each author's newest proposal.
    proposals: Vec<Option<Verified<Proposal>>>,
    /// Each author's newest optimistic block, our own included.
    optimistic: Vec<Option<Verified<Block>>>,
    /// Whether we have yet to emit [`Output::Voting`] for our last vote.
    vote_is_unreported: bool,
    /// The certified headers that we hold.
    certified: Cut,
    authors: Vec<Author>,
    delivered: Height,
    /// The view and leader last reported.
    reported: (View, Option<ReplicaId>),
    /// How long the present view may last.
    view_timeout: Duration,
    view_timer: Backoff,
    overdue: Overdue,
    round_trip: Option<Duration>,
    /// The newest version that each replica is known to support.
    supported: Vec<Version>,
    /// When our clock will have caught up with a proposal's time.
    reconsider: Option<Timestamp>,
    /// Until when we, as leader, wait for the rest of a round's headers.
    gathering: Option<Timestamp>,
    fetching: Fetching,
    /// Announces our progress when it stops, in case the last votes did not reach everyone. A liar
    /// can see to that, so the first announcement waits only as long as a view usually takes.
    heartbeat: Backoff,
    /// Our view, and that of our newest quorum certificate, when the heartbeat was last set.
    last_progress: (View, View),
    /// For each replica, when a stale timeout of its may next be answered.
    next_answer: Vec<Timestamp>,
    /// For each replica, the newest view that we have told it of because it was behind.
    told: Vec<View>,
}

impl Consensus {
    fn view(&self) -> View {
        self.safety.progress.view()
    }

    fn on_certificate(&mut self, certificate: &QuorumCertificate) {
        // Nobody signs for a genesis block, and we know our own.
        if certificate.block.view == View(0) {
            return;
        }
        for &(voter, signature) in &certificate.signatures.0 {
            self.tally.compare(&Vote { block: certificate.block, voter, signature });
        }
        self.tree.add_certificate(certificate);
        let progress = &mut self.safety.progress;
        if certificate.block.view > progress.certified.block.view {
            progress.certified = certificate.clone();
            progress.timeouts.take_if(|timeouts| timeouts.view <= certificate.block.view);
        }
    }

    /// The quorum certificate that `timeouts` reports must have been taken in first.
    fn on_timeouts(&mut self, timeouts: Option<&TimeoutCertificate>) {
        if timeouts.is_some_and(|timeouts| timeouts.view >= self.view()) {
            self.safety.progress.timeouts = timeouts.cloned();
        }
    }

    fn on_progress(&mut self, progress: &Progress) {
        self.on_certificate(&progress.certified);
        self.on_timeouts(progress.timeouts.as_ref());
    }

    fn on_proposal(&mut self, proposal: Verified<Proposal>) {
        self.on_certificate(&proposal.parent);
        self.on_timeouts(proposal.timeouts.as_ref());
        self.on_vote(&proposal.vote());
        let slot = &mut self.proposals[proposal.block.author.index()];
        if slot.as_ref().is_none_or(|held| held.block.view < proposal.block.view) {
            *slot = Some(proposal);
        }
    }

    fn on_optimistic(&mut self, block: Verified<Block>) {
        let slot = &mut self.optimistic[block.author.index()];
        if block.author != self.signer.id() && slot.as_ref().is_none_or(|it| it.view < block.view) {
            *slot = Some(block);
        }
    }

    fn on_vote(&mut self, vote: &Vote) {
        self.tally.compare(vote);
        if vote.block.view > self.safety.progress.certified.block.view
            && let Some(certificate) = self.tally.add_vote(vote, self.view())
        {
            self.on_certificate(&certificate);
        }
    }

    fn on_timeout(&mut self, timeout: &Timeout, now: Timestamp, effects: &mut Effects<Output>) {
        let voter = timeout.voter;
        self.on_progress(&timeout.progress);
        if timeout.progress.view() == self.view() {
            let certificate = self.tally.add_timeout(timeout);
            self.on_timeouts(certificate.as_ref());
        } else if voter != self.signer.id() && now >= self.next_answer[voter.index()] {
            // Anyone can replay a timeout, and answering each would fill our lane to its signer.
            self.next_answer[voter.index()] = now + self.tuning.fetch_delay;
            self.announce(Recipient::One(voter), effects);
        }
    }

    fn announce(&self, to: Recipient, effects: &mut Effects<Output>) {
        effects.send(to, &Message::Progress(self.safety.progress.clone().into()));
    }

    /// Sets the timers for the view that we have just entered.
    fn begin_view(&mut self) {
        // Two views separate the commit from the view in a run without failures, and f failures in
        // a row may be the leaders' fault and not the network's.
        let failures = self.view().0.saturating_sub(self.tree.committed().view.0 + 2);
        let scale = 1 << (failures / (self.signer.committee().faults() as u64 + 1)).min(6);
        self.view_timeout = self.tuning.view_timeout * scale;
        self.view_timer = Backoff::new(self.view_timeout, 2);

        // A view is a proposal and its votes, after the leader's wait for a round's headers.
        let usual = self.round_trip.map(|it| (2 * it + self.tuning.header_interval) * scale);
        self.overdue
            .begin(usual.unwrap_or(Duration::MAX).min(self.view_timeout / Overdue::PERIODS));
    }

    /// Does everything that the last input or the time has made possible.
    fn settle(&mut self, now: Timestamp, effects: &mut Effects<Output>) {
        let limit = Height(self.delivered.0 + BLOCK_WINDOW);
        let proposed = self.proposals.iter().flatten().map(|proposal| &proposal.block);
        let optimistic = self.optimistic.iter().flatten().map(|block| &**block);
        self.tree.settle(proposed.chain(optimistic), limit, effects);

        let position = (self.view(), self.leader());
        if position.0 != self.reported.0 {
            self.begin_view();
        }
        // A certificate may also come after its view has timed out, and commit without starting one.
        let progress = (position.0, self.safety.progress.certified.block.view);
        if std::mem::replace(&mut self.last_progress, progress) != progress {
            self.heartbeat.restart_for(now + self.overdue.period());
        }
        if position != self.reported {
            self.reported = position;
            effects.emit(Output::View(position.0, position.1));
        }

        self.vote(now, effects);
        self.propose(now, effects);
        // A header of ours that slipped into our own block would be waited for by the next leader.
        if self.gathering.is_none() && std::mem::take(&mut self.vote_is_unreported) {
            effects.emit(Output::Voting);
        }

        self.hurry(now, effects);
        let committee = self.signer.committee();
        let joined = self.tally.timeouts_in(self.view()) > committee.faults()
            || self.overdue.calls_in(self.view()) >= committee.quorum();
        self.view_timer.run_while(joined || self.has_work(), now);
        if self.view_timer.fire(now) || (joined && self.own_timeout().is_none()) {
            self.time_out(effects);
        }
        if self.heartbeat.fire(now) {
            self.announce(Recipient::Others, effects);
        }
        self.fetch(limit, now, effects);
    }
}

impl Machine for Consensus {
    type Input = Input;
    type Output = Output;

    fn handle(&mut self, input: Input, now: Timestamp, effects: &mut Effects<Output>) {
        let (mut request, mut proposed) = (None, None);
        match input {
            Input::Proposal(proposal) => {
                proposed = Some(proposal.clone());
                self.on_proposal(proposal);
            }
            Input::Optimistic(block) => self.on_optimistic(block),
            Input::Vote(vote) => self.on_vote(&vote),
            Input::Timeout(timeout) => self.on_timeout(&timeout, now, effects),
            Input::Progress(peer, progress) => {
                self.on_progress(&progress);
                // A liar may have kept from it the vote that ended its view.
                let view = self.view();
                if progress.view() < view
                    && std::mem::replace(&mut self.told[peer.index()], view) < view
                {
                    self.announce(Recipient::One(peer), effects);
                }
            }
            Input::FetchBlocks(peer, from, certificate) => {
                // We may have voted for the block and never seen this certificate.
                self.on_certificate(&certificate);
                request = Some((peer, from));
            }
            Input::Block(block) => {
                self.on_certificate(&block.certificate());
                self.tree.add_certified(block, effects);
            }
            Input::Cut(cut) => self.certified = cut,
            Input::Tips(author, tips) => self.authors[author.index()].tips = tips,
            Input::Lacking(peer, view, author) => self.on_complaint(peer, view, author),
            Input::Delivered(height) => self.delivered = height,
            Input::Checkpoint(height, digest) => {
                self.checkpoints.push_back((height, digest));
                self.checkpoints.drain(..self.checkpoints.len().saturating_sub(MAX_CHECKPOINTS));
            }
            Input::Supports(peer, version) => {
                self.supported[peer.index()] = version;
                effects.emit(Output::Supports(peer, version));
            }
            Input::Overdue(peer, view) => self.overdue.called(peer, view),
            Input::RoundTrip(round_trip) => self.round_trip = Some(round_trip),
            Input::LinkUp(peer) => {
                effects.send(Recipient::One(peer), &Message::Supports(Version::LATEST));
                self.announce(Recipient::One(peer), effects);
                self.repeat_view(Recipient::One(peer), effects);
            }
        }
        self.tally.take_equivocations().for_each(|proof| effects.emit(Output::Equivocation(proof)));
        self.settle(now, effects);
        if let Some(proposal) = proposed
            && let Some(lacking) = self.lacking(&proposal.block)
        {
            effects.emit(Output::Claimed(proposal.block.author, lacking));
        }
        if let Some((peer, from)) = request {
            self.serve(peer, from, effects);
        }
    }

    fn deadline(&self) -> Option<Timestamp> {
        let timers = [self.view_timer.due(), self.overdue.deadline(), self.heartbeat.due()];
        earliest(timers.into_iter().chain([
            self.fetching.deadline(),
            self.reconsider,
            self.gathering,
        ]))
    }

    fn wake(&mut self, now: Timestamp, effects: &mut Effects<Output>) {
        self.settle(now, effects);
    }
}
