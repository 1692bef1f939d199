//! Which uncertified headers a leader names, and which a voter accepts.
//!
//! A block that names a tip needs n − f voters that hold it. An author that withholds its tip from
//! some, or gives them another, can therefore spoil an honest leader's view. Two rules bound that.
//!
//! - A voter that lacks a tip when the view is late says so. Replicas that also find the view late
//!   put the author on *probation*: as leaders, they name only its certified headers for a while.
//! - The two blocks after a failed view name no tips at all, so the first of them commits whatever
//!   any author does.
//!
//! Neither rule binds a voter, so replicas need not agree on who is on probation.

use flashorder_types::machine::{Effects, Recipient};
use flashorder_types::messages::{Block, MAX_TIPS, Message, TipId};
use flashorder_types::planted::Defect;
use flashorder_types::probation::{Probation, Terms};
use flashorder_types::{Cut, ReplicaId, Version, View};

use crate::{Consensus, Output};

/// In views. Strikes fade slowly, so that withholding now and then is not free.
const TERMS: Terms = Terms { first: 128, doublings: 10, forgiveness: 128 << 10 };

/// One author, as consensus sees it.
#[derive(Clone, Debug, Default)]
pub(crate) struct Author {
    /// Its newest headers that we can vote for by their digests, in the order of its chain.
    pub(crate) tips: Vec<TipId>,
    /// The last view in which a voter lacked one of them.
    lacked: View,
    probation: Probation,
}

/// Whether neither `view` nor that of `head` follows a failed one.
pub(crate) fn may_name_tips(head: &Block, view: View) -> bool {
    head.is_consecutive() && head.view.next() == view
}

impl Consensus {
    /// The tips of `author` that a child of `head` could name now.
    pub(crate) fn new_tips(&self, head: &Block, author: ReplicaId) -> &[TipId] {
        let Author { tips, probation, .. } = &self.authors[author.index()];
        let new = tips.partition_point(|tip| tip.index < head.cut[author]);
        let new = &tips[new.max(tips.len().saturating_sub(MAX_TIPS))..];
        let known = head.cut[author].max(self.certified[author]);
        let continues = new
            .first()
            .is_some_and(|first| (first.index..=first.index + new.len() as u64).contains(&known));
        let is_allowed =
            probation.is_over(self.view().0) && self.next_version(head) >= Version::THIRD;
        if continues && is_allowed { new } else { &[] }
    }

    /// The cut and the tips of our block on `head`.
    pub(crate) fn choose(&self, head: &Block, view: View) -> (Cut, Vec<TipId>) {
        let authors = self.signer.committee().replicas().filter(|_| may_name_tips(head, view));
        let tips: Vec<_> = authors.flat_map(|it| self.new_tips(head, it)).copied().collect();
        let mut cut = head.cut.clone();
        cut.merge(&self.certified);
        tips.iter().for_each(|tip| cut[tip.author] = tip.index + 1);
        (cut, tips)
    }

    fn holds_tips(&self, block: &Block, author: ReplicaId) -> bool {
        let held = &self.authors[author.index()].tips;
        block.tips_of(author).iter().all(|tip| held.contains(tip)) || Defect::BlindVote.is_planted()
    }

    /// The cut of `block` for the authors of which we lack something that is new in it, and zero
    /// for the others. What its parent names is held by those who voted for the parent.
    pub(crate) fn lacking(&self, block: &Block) -> Option<Cut> {
        let mut available = self.certified.clone();
        self.tree.get(&block.parent).inspect(|parent| available.merge(&parent.cut));
        let mut lacking = block.below_tips();
        for author in self.signer.committee().replicas() {
            let holds = lacking[author] <= available[author] && self.holds_tips(block, author);
            lacking[author] = if holds { 0 } else { block.cut[author] };
        }
        lacking.0.iter().any(|count| *count > 0).then_some(lacking)
    }

    /// The authors whose tips the leader names in this view.
    fn named(&self) -> impl Iterator<Item = ReplicaId> {
        let tips = self.proposal().map_or(&[][..], |proposal| &proposal.block.tips);
        tips.chunk_by(|a, b| a.author == b.author).map(|tips| tips[0].author)
    }

    /// Tells everyone whose tips keep us from voting. If more than f authors' do, the fault is ours
    /// or the leader's.
    pub(crate) fn complain(&mut self, effects: &mut Effects<Output>) {
        let Some(proposal) = self.proposal() else { return };
        let lacked: Vec<_> =
            self.named().filter(|it| !self.holds_tips(&proposal.block, *it)).collect();
        if self.may_vote() && lacked.len() <= self.signer.committee().faults() {
            for author in lacked {
                self.on_complaint(self.signer.id(), self.view(), author);
                effects.send(Recipient::Others, &Message::Lacking(self.view(), author));
            }
        }
    }

    pub(crate) fn on_complaint(&mut self, voter: ReplicaId, view: View, author: ReplicaId) {
        if view == self.view() && Some(voter) != self.leader() {
            self.authors[author.index()].lacked = view;
        }
    }

    /// Puts on probation the authors that have made this view late, and says whether there are any.
    pub(crate) fn blame_authors(&mut self) -> bool {
        let view = self.view();
        let blamed: Vec<_> =
            self.named().filter(|it| self.authors[it.index()].lacked == view).collect();
        blamed
            .iter()
            .for_each(|author| self.authors[author.index()].probation.begin(view.0, TERMS));
        !blamed.is_empty()
    }
}
