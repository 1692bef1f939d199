//! Who leads, which block gets our vote, and giving up on a view.

use std::time::Duration;

use flashorder_types::machine::{Effects, Recipient};
use flashorder_types::messages::{Block, Message, Proposal, Timeout, Verified, Vote};
use flashorder_types::storage::Table;
use flashorder_types::{ReplicaId, Timestamp, Version, View};

use crate::{Consensus, Output, leaders};

/// The least time of a child of `parent`. Only the first version has one: it lets a leader that is
/// ahead make the next one's voters wait for their clocks.
pub(crate) fn earliest_time(parent: &Block, version: Version) -> Timestamp {
    if version == Version::FIRST { parent.time + Duration::from_micros(1) } else { Timestamp(0) }
}

impl Consensus {
    /// The block of our newest quorum certificate, if we have it.
    pub(crate) fn head(&self) -> Option<&Block> {
        self.tree.get(&self.safety.progress.certified.block)
    }

    pub(crate) fn leader(&self) -> Option<ReplicaId> {
        self.head().map(|head| self.leader_after(head, self.view()))
    }

    pub(crate) fn leader_after(&self, parent: &Block, view: View) -> ReplicaId {
        let fixed = self.signer.committee().rules().fixed_leader;
        let fixed = fixed.filter(|_| view == parent.view.next());
        fixed.unwrap_or_else(|| leaders::leader(parent, view))
    }

    /// The leader's proposal for this view, if we have it.
    pub(crate) fn proposal(&self) -> Option<&Verified<Proposal>> {
        let newest = self.proposals[self.leader()?.index()].as_ref();
        newest.filter(|proposal| proposal.block.view == self.view())
    }

    fn is_fenced(&self) -> bool {
        self.safety.progress.certified.block.view < self.fence
    }

    pub(crate) fn may_vote(&self) -> bool {
        self.safety.closed < self.view() && !self.is_fenced()
    }

    pub(crate) fn vote(&mut self, now: Timestamp, effects: &mut Effects<Output>) {
        self.reconsider = None;
        let view = self.view();
        if !self.may_vote() {
            return;
        }
        // For a proposal, verification has checked the rule on which parent a block may have.
        let proposed = self.proposals.iter().flatten().map(|proposal| &proposal.block);
        let optimistic = self.optimistic.iter().flatten().map(|block| &**block);
        // Our own block gets our vote as a proposal. Any other leader is held to the one that it
        // has signed, or it could have an author blamed for that and still finish its view.
        let is_due = |block: &&Block| {
            block.author != self.signer.id()
                && self.follows_head(block)
                && self.proposal().is_none()
        };
        let mut offered = proposed.chain(optimistic.filter(is_due));
        let Some(block) = offered.find(|it| it.view == view && self.accepts(it)).cloned() else {
            return;
        };
        // The leader's clock sets the least that the block's time can be, so it must be near an
        // honest one: ours, or that of one of f + 1 voters.
        let (committee, id) = (self.signer.committee(), block.id());
        let voters = committee.replicas().filter(|voter| self.tally.has_voted_for(*voter, &id));
        if voters.count() <= committee.faults() {
            let (time, skew) = (block.time, committee.limits().max_clock_skew);
            self.reconsider = Some(time.before(skew)).filter(|earliest| now < *earliest);
            if self.reconsider.is_some() || time + skew + self.view_timeout < now {
                return;
            }
        }
        let vote = self.sign_vote(&block, effects);
        self.vote_is_unreported = true;
        effects.emit_durable(Output::Voted(vote.clone()));
        effects.send_durable(Recipient::Others, &Message::Vote(vote.share()));
        self.relay(effects);
    }

    /// Whether `block` is for this view, and we hold its parent's certificate from the view before.
    pub(crate) fn follows_head(&self, block: &Block) -> bool {
        let head = self.safety.progress.certified.block;
        block.view == self.view() && block.parent == head && block.is_consecutive()
    }

    fn accepts(&self, block: &Block) -> bool {
        let Some(parent) = self.tree.get(&block.parent) else { return false };
        let faults = self.signer.committee().faults();
        let contradicts = |(height, digest)| {
            self.checkpoints.iter().any(|ours| ours.0 == height && ours.1 != digest)
        };
        block.author == self.leader_after(parent, block.view)
            && !block.replay.is_some_and(contradicts)
            && block.version >= parent.version
            && block.time >= earliest_time(parent, block.version)
            && block.below_tips().covers(&parent.cut)
            && self.lacking(block).is_none()
            && block.reputations == leaders::reputations(parent, block.view, &block.cut, faults)
    }

    pub(crate) fn sign_vote(
        &mut self,
        block: &Block,
        effects: &mut Effects<Output>,
    ) -> Verified<Vote> {
        self.safety.closed = block.view;
        self.tree.add_candidate(block.clone(), effects);
        effects.put(Table::Safety.only(), &self.safety);
        Vote::new(block.id(), &self.signer)
    }

    /// Our timeout for the current view, if we have signed one.
    pub(crate) fn own_timeout(&self) -> Option<&Timeout> {
        self.safety.timeout.as_ref().filter(|timeout| timeout.progress.view() == self.view())
    }

    pub(crate) fn time_out(&mut self, effects: &mut Effects<Output>) {
        if self.own_timeout().is_none() && !self.is_fenced() {
            tracing::warn!(view = %self.view(), leader = ?self.leader().map(|leader| leader.0), "view timed out");
            let timeout = Timeout::new(self.safety.progress.clone(), &self.signer);
            self.safety.closed = self.safety.closed.max(self.view());
            self.safety.timeout = Some(Timeout::clone(&timeout));
            effects.put(Table::Safety.only(), &self.safety);
            effects.emit_durable(Output::TimedOut(timeout));
        }
        self.repeat_timeout(Recipient::Others, effects);
    }

    pub(crate) fn repeat_timeout(&self, to: Recipient, effects: &mut Effects<Output>) {
        if let Some(timeout) = self.own_timeout() {
            effects.send_durable(to, &Message::Timeout(timeout.clone().into()));
        }
    }
}
