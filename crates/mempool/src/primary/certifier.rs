//! Getting this replica's own headers certified.
//!
//! While committed blocks name our tips, that is all it takes. When they pass one over, we ask for
//! votes on it, and on every later header until f + 1 leaders name tips of ours again. A certificate
//! becomes a parent of everyone's next header, so no leader can then leave us out.

use std::collections::{BTreeSet, VecDeque};
use std::time::Duration;

use flashorder_types::machine::{Effects, Recipient};
use flashorder_types::messages::{
    Block, Certificate, HeaderVote, MAX_TIPS, Message, Signatures, SignedHeader, Verified,
};
use flashorder_types::planted::Defect;
use flashorder_types::{Backoff, ReplicaId, Signer, Timestamp, Tuning, earliest};

use super::Output;
use super::chain::Chain;
use super::round_trip::RoundTrip;

/// A tip is passed over when it has waited this many round trips, and as many header intervals. A
/// commit takes up to three round trips, and each leader may wait for one interval.
const PATIENCE: u32 = 4;
/// It is also passed over when this many blocks have been committed without it.
const MAX_COMMITS: usize = 2 * MAX_TIPS;

/// The votes for our oldest tip.
#[derive(Debug)]
struct Ballot {
    header: Verified<SignedHeader>,
    votes: Signatures,
    opened: Timestamp,
}

/// A header that we have sent as a tip.
#[derive(Debug)]
struct Sent {
    index: u64,
    at: Timestamp,
    /// How many blocks have been committed since.
    commits: usize,
    stored_by: BTreeSet<ReplicaId>,
}

#[derive(Debug)]
pub(super) struct Certifier {
    signer: Signer,
    header_interval: Duration,
    /// The leaders whose committed blocks have named our tips, since one was last passed over.
    named_by: BTreeSet<ReplicaId>,
    /// Those that are not yet certified.
    sent: VecDeque<Sent>,
    ballot: Option<Ballot>,
    reminders: Backoff,
    round_trip: RoundTrip,
}

impl Certifier {
    pub(super) fn new(signer: Signer, tuning: &Tuning) -> Self {
        Self {
            signer,
            header_interval: tuning.header_interval,
            named_by: BTreeSet::new(),
            sent: VecDeque::new(),
            ballot: None,
            reminders: Backoff::new(5 * tuning.fetch_delay, 3),
            round_trip: RoundTrip::new(tuning.fetch_delay),
        }
    }

    /// Whether our headers need no votes, so that the next need not wait for the last. Were one
    /// leader's word enough, a liar could make us wait out our patience after each of its turns.
    pub(super) fn is_named(&self) -> bool {
        self.named_by.len() > self.signer.committee().faults()
    }

    pub(super) fn round_trip(&self) -> Duration {
        self.round_trip.estimate()
    }

    pub(super) fn on_committed(&mut self, block: &Block) {
        self.sent.iter_mut().for_each(|sent| sent.commits += 1);
        if !block.tips_of(self.signer.id()).is_empty() {
            self.named_by.insert(block.author);
        }
    }

    /// Sends our new header as a tip, unless it is to ask for votes.
    pub(super) fn publish(
        &mut self,
        signed: &Verified<SignedHeader>,
        now: Timestamp,
        effects: &mut Effects<Output>,
    ) {
        if self.is_named() {
            effects.send_durable(Recipient::Others, &Message::Tip(signed.share()));
            let (index, stored_by) = (signed.header.index(), [self.signer.id()].into());
            self.sent.push_back(Sent { index, at: now, commits: 0, stored_by });
        }
    }

    pub(super) fn on_stored(
        &mut self,
        peer: ReplicaId,
        index: u64,
        now: Timestamp,
        effects: &mut Effects<Output>,
    ) {
        if let Some(sent) = self.sent.iter_mut().find(|sent| sent.index == index)
            && sent.stored_by.insert(peer)
            && sent.stored_by.len() == self.signer.committee().quorum()
        {
            self.round_trip.measured(now.since(sent.at), effects);
        }
    }

    /// When to ask for votes on the oldest tip of `ours`.
    fn ballot_at(&self, ours: &Chain) -> Option<Timestamp> {
        let index = ours.tips().next().filter(|_| self.ballot.is_none())?.header.index();
        let sent = self.sent.iter().find(|sent| self.is_named() && sent.index == index);
        let patience = PATIENCE * (self.round_trip() + self.header_interval);
        match sent {
            Some(_) if Defect::NoFallback.is_planted() => None,
            Some(sent) if sent.commits < MAX_COMMITS => Some(sent.at + patience),
            _ => Some(Timestamp(0)),
        }
    }

    pub(super) fn deadline(&self, ours: &Chain) -> Option<Timestamp> {
        earliest([self.ballot_at(ours), self.reminders.due()])
    }

    pub(super) fn wake(&mut self, ours: &Chain, now: Timestamp, effects: &mut Effects<Output>) {
        self.ballot.take_if(|ballot| ballot.header.header.index() < ours.certified.count);
        // A liar could otherwise complete an old tip's quorum at any time, and so set the round trip.
        self.sent.retain(|sent| sent.index >= ours.certified.count);
        if self.ballot_at(ours).is_some_and(|due| due <= now)
            && let Some(header) = ours.tips().next().cloned()
        {
            if self.is_named() {
                self.named_by.clear();
            }
            // Our own vote counts, like any other, only once it is durable.
            let (voter, signature) = (self.signer.id(), header.signature);
            let vote = HeaderVote { header: header.digest(), voter, signature };
            effects.emit_durable(Output::Voted(Verified::trusted(vote)));
            effects.send_durable(Recipient::Others, &Message::Header(header.share()));
            self.ballot = Some(Ballot { header, votes: Signatures::default(), opened: now });
            self.reminders.restart(now);
        }
        self.reminders.run_while(self.ballot.is_some(), now);
        if self.reminders.fire(now) {
            self.signer.committee().replicas().for_each(|peer| self.remind(peer, effects));
        }
    }

    /// Asks again for the vote of a peer that has not given it.
    fn remind(&self, peer: ReplicaId, effects: &mut Effects<Output>) {
        if let Some(ballot) = &self.ballot
            && peer != self.signer.id()
            && ballot.votes.signers().all(|voter| voter != peer)
        {
            effects.send_durable(Recipient::One(peer), &Message::Header(ballot.header.share()));
        }
    }

    /// Sends a peer that was away the tips of `ours`.
    pub(super) fn greet(&self, peer: ReplicaId, ours: &Chain, effects: &mut Effects<Output>) {
        self.remind(peer, effects);
        for tip in ours.tips().skip(usize::from(self.ballot.is_some())) {
            effects.send_durable(Recipient::One(peer), &Message::Tip(tip.share()));
        }
    }

    /// Counts a vote, and returns the certificate if it completes one.
    pub(super) fn on_vote(
        &mut self,
        vote: &Verified<HeaderVote>,
        now: Timestamp,
        effects: &mut Effects<Output>,
    ) -> Option<Verified<Certificate>> {
        let ballot = self.ballot.as_mut().filter(|ballot| ballot.header.digest() == vote.header)?;
        ballot.votes.add(vote.voter, vote.signature);
        let quorum = self.signer.committee().quorum();
        let Ballot { header, votes, opened } =
            self.ballot.take_if(|ballot| ballot.votes.0.len() >= quorum)?;
        self.round_trip.measured(now.since(opened), effects);
        Some(Verified::trusted(Certificate { header: header.header.clone(), signatures: votes }))
    }
}
