//! When a leader makes a block, and what goes in it.
//!
//! The next leader does not wait for the present block's certificate. As soon as it has voted, it
//! sends everyone an *optimistic* child of that block, as in Moonshot. Votes go to everyone, so the
//! child arrives together with the votes that certify its parent, and a view takes one message delay.
//! An optimistic block is not signed and promises nothing. Once the leader holds the certificate, it
//! proposes the same block in the ordinary way, and that is its vote.

use flashorder_types::machine::{Effects, Recipient};
use flashorder_types::messages::{Block, Message, Proposal, Verified};
use flashorder_types::{ReplicaId, Timestamp, Version, View};

use crate::tips::may_name_tips;
use crate::voting::earliest_time;
use crate::{Consensus, Output, leaders};

impl Consensus {
    /// Whether this view has to end: its leader owes us a block, or has proposed one.
    pub(crate) fn has_work(&self) -> bool {
        self.head().is_some_and(|head| self.needs_child(head)) || self.proposal().is_some()
    }

    /// A block needs no child when it adds nothing, and its certificate alone shows anyone that all
    /// before it is committed. Of the tips only our own count, because a liar may have sent its own
    /// to us alone.
    fn needs_child(&self, block: &Block) -> bool {
        !self.is_settled(block) || !block.cut.covers(&self.certified) || self.is_mid_round(block)
    }

    /// Whether we have signed a header that is not in `head`, as the others then have or soon will.
    fn is_mid_round(&self, head: &Block) -> bool {
        !self.new_tips(head, self.signer.id()).is_empty()
    }

    fn has_new(&self, head: &Block, author: ReplicaId) -> bool {
        self.certified[author] > head.cut[author] || !self.new_tips(head, author).is_empty()
    }

    fn is_settled(&self, head: &Block) -> bool {
        head.height().0 == 0
            || head.is_consecutive()
                && self.tree.get(&head.parent).is_none_or(|parent| parent.cut == head.cut)
    }

    /// Whether to put off our block. A round's headers come within moments of each other, and one
    /// that misses the block costs a view. So the leader waits, for one header interval at most. If
    /// nothing uncommitted needs the block, it waits for everyone who is not excluded. Otherwise
    /// it waits only during a round, and only for those whose tips came in time for the last block.
    fn expects_headers(&self, head: &Block, view: View) -> bool {
        let is_expected = |author: ReplicaId| {
            if self.is_settled(head) {
                return !head.reputations[author.index()].silent;
            }
            may_name_tips(head, view) && self.is_mid_round(head) && !head.tips_of(author).is_empty()
        };
        let mut authors = self.signer.committee().replicas();
        authors.any(|author| !self.has_new(head, author) && is_expected(author))
    }

    /// The version of a child of `head`: the newest that we and n − f replicas in all support.
    pub(crate) fn next_version(&self, head: &Block) -> Version {
        let quorum = self.signer.committee().quorum();
        let is_supported =
            |it: &Version| self.supported.iter().filter(|&s| s >= it).count() >= quorum;
        let mut later = (head.version.0 + 1..=Version::LATEST.0).rev().map(Version);
        later.find(is_supported).unwrap_or(head.version)
    }

    /// The parent and the view of the block that is ours to make now: for this view, or
    /// optimistically for the next.
    fn turn(&self) -> Option<(&Block, View)> {
        let (me, view) = (self.signer.id(), self.view());
        let (parent, view) = if self.may_vote() {
            (self.head()?, view)
        } else {
            let is_new = self.optimistic[me.index()].as_ref().is_none_or(|ours| ours.view <= view);
            let voted = self.tree.candidate_in(view).filter(|it| it.version >= Version::THIRD);
            (voted.filter(|_| is_new)?, view.next())
        };
        let has_new = || self.signer.committee().replicas().any(|it| self.has_new(parent, it));
        (self.leader_after(parent, view) == me && (self.needs_child(parent) || has_new()))
            .then_some((parent, view))
    }

    fn child(&self, parent: &Block, view: View, now: Timestamp) -> Block {
        let (version, (cut, tips)) = (self.next_version(parent), self.choose(parent, view));
        Block {
            version,
            view,
            author: self.signer.id(),
            parent: parent.id(),
            time: now.max(earliest_time(parent, version)),
            reputations: leaders::reputations(parent, view, &cut, self.signer.committee().faults()),
            cut,
            tips,
            replay: self.checkpoints.back().copied(),
        }
    }

    /// Makes our block if one is due, unless we are still waiting for headers.
    pub(crate) fn propose(&mut self, now: Timestamp, effects: &mut Effects<Output>) {
        let me = self.signer.id();
        let sent = self.optimistic[me.index()].as_ref();
        if let Some(sent) = sent.filter(|it| self.may_vote() && self.follows_head(it)) {
            self.sign_proposal(Block::clone(sent), effects);
            self.vote_is_unreported = true;
        }
        let patience = self.tuning.header_interval.min(self.tuning.view_timeout / 4);
        let until = self.gathering.take().unwrap_or(now + patience);
        let Some((parent, view)) = self.turn() else { return };
        if now < until && self.expects_headers(parent, view) {
            self.gathering = Some(until);
            return;
        }
        let block = self.child(parent, view, now);
        if view == self.view() {
            self.sign_proposal(block, effects);
            effects.emit(Output::Proposing);
        } else {
            let block = Verified::<Block>::trusted(block);
            effects.send(Recipient::Others, &Message::Optimistic(block.share()));
            self.optimistic[me.index()] = Some(block);
        }
    }

    fn sign_proposal(&mut self, block: Block, effects: &mut Effects<Output>) {
        let signature = self.sign_vote(&block, effects).signature;
        let progress = self.safety.progress.clone();
        let (parent, timeouts) = (progress.certified, progress.timeouts);
        let proposal = Verified::trusted(Proposal { block, parent, timeouts, signature });
        // Our own copy goes first, so that we hold the proposal before any vote for it can come.
        effects.emit_durable(Output::Proposed(proposal.clone()));
        effects.send_durable(Recipient::Others, &Message::Proposal(proposal.share()));
    }
}
