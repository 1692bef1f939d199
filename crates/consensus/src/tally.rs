//! Counting votes and timeouts.
//!
//! Each replica has one slot for each, holding its first for the newest view that it has spoken in.
//! So nobody is counted twice, and a liar can crowd out only itself. Its vote in the present view is
//! kept beside that, or a leader could hide that it has signed two blocks behind a vote far ahead.

use flashorder_types::messages::{
    BlockId, Equivocation, Message, QuorumCertificate, Signatures, Timeout, TimeoutCertificate,
    Vote,
};
use flashorder_types::{Committee, ReplicaId, Signature, View};

#[derive(Clone, Copy, Debug)]
struct Report {
    view: View,
    certified: View,
    signature: Signature,
}

#[derive(Debug)]
pub(crate) struct Tally {
    quorum: usize,
    /// For each replica, at most two, for different views.
    votes: Vec<Vec<(BlockId, Signature)>>,
    timeouts: Vec<Option<Report>>,
    /// For each replica, whether it is known to have voted twice in any view.
    twice: Vec<bool>,
    equivocations: Vec<Equivocation>,
}

impl Tally {
    pub(crate) fn new(committee: &Committee) -> Self {
        let replicas = committee.size();
        Self {
            quorum: committee.quorum(),
            votes: vec![Vec::new(); replicas],
            timeouts: vec![None; replicas],
            twice: vec![false; replicas],
            equivocations: Vec::new(),
        }
    }

    pub(crate) fn vote_in(&self, voter: ReplicaId, view: View) -> Option<(BlockId, Signature)> {
        self.votes[voter.index()].iter().copied().find(|(block, _)| block.view == view)
    }

    /// Notes it if the voter has voted for another block in the same view.
    pub(crate) fn compare(&mut self, vote: &Vote) {
        if let Some((block, signature)) = self.vote_in(vote.voter, vote.block.view)
            && block != vote.block
        {
            self.twice[vote.voter.index()] = true;
            let votes = [Vote { block, voter: vote.voter, signature }, vote.clone()];
            let messages = votes.map(|vote| Message::Vote(vote.into()));
            self.equivocations.push(Equivocation { culprit: vote.voter, messages });
        }
    }

    pub(crate) fn has_voted_twice(&self, voter: ReplicaId) -> bool {
        self.twice[voter.index()]
    }

    pub(crate) fn has_voted_for(&self, voter: ReplicaId, block: &BlockId) -> bool {
        self.vote_in(voter, block.view).is_some_and(|(voted, _)| voted == *block)
    }

    /// Whether anyone has voted for another block in the view of this one.
    pub(crate) fn is_contested(&self, block: &BlockId) -> bool {
        self.votes.iter().flatten().any(|(other, _)| other.view == block.view && other != block)
    }

    pub(crate) fn take_equivocations(&mut self) -> impl Iterator<Item = Equivocation> {
        self.equivocations.drain(..)
    }

    /// Counts a vote while we are in the view `present`. Returns a certificate if its block now has
    /// a quorum.
    pub(crate) fn add_vote(&mut self, vote: &Vote, present: View) -> Option<QuorumCertificate> {
        if self.vote_in(vote.voter, vote.block.view).is_some() {
            return None;
        }
        let held = &mut self.votes[vote.voter.index()];
        held.push((vote.block, vote.signature));
        let newest = held.iter().map(|(block, _)| block.view).max();
        held.retain(|(block, _)| block.view == present || Some(block.view) == newest);

        let agreeing = (0..).map(ReplicaId).zip(&self.votes).filter_map(|(voter, held)| {
            held.iter().find(|(block, _)| *block == vote.block).map(|it| (voter, it.1))
        });
        let signatures = self.quorum_of(agreeing)?;
        Some(QuorumCertificate { block: vote.block, signatures: Signatures(signatures) })
    }

    /// Counts a timeout, and returns a certificate if its view now has a quorum.
    pub(crate) fn add_timeout(&mut self, timeout: &Timeout) -> Option<TimeoutCertificate> {
        let (view, certified) = (timeout.progress.view(), timeout.progress.certified.block.view);
        let slot = &mut self.timeouts[timeout.voter.index()];
        if slot.is_some_and(|report| report.view >= view) {
            return None;
        }
        *slot = Some(Report { view, certified, signature: timeout.signature });
        let slots = (0..).map(ReplicaId).zip(&self.timeouts);
        let agreeing =
            slots.filter_map(|(voter, slot)| Some((voter, slot.filter(|it| it.view == view)?)));
        let reports =
            self.quorum_of(agreeing.map(|(voter, it)| (voter, it.certified, it.signature)))?;
        Some(TimeoutCertificate { view, reports })
    }

    pub(crate) fn timeouts_in(&self, view: View) -> usize {
        self.timeouts.iter().flatten().filter(|report| report.view == view).count()
    }

    fn quorum_of<T>(&self, items: impl Iterator<Item = T>) -> Option<Vec<T>> {
        Some(items.take(self.quorum).collect::<Vec<_>>()).filter(|items| items.len() == self.quorum)
    }
}
