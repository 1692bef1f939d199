//! Ending a view that takes far longer than the network needs.
//!
//! With `view_timeout` alone, a Byzantine leader could use up nearly all of it in every turn, and a
//! liar could get an honest leader excluded by keeping from it the work that the others wait on. So a
//! replica with work to do measures a view against the time that one takes at present.
//!
//! 1. After that time it *prompts* everyone with its own certificates. If it has voted, it also
//!    passes the proposal on to those who have not. If it cannot vote for lack of a tip, it says so.
//! 2. After four times that, it *calls* the view overdue if it has not been able to vote. This
//!    promises nothing, so a replica that is merely slow itself can still vote. One that has voted
//!    blames the leader only if f + 1 others do, if a voter lacks one of the block's tips or has
//!    voted for another block, if the leader has not signed its block, or if it has ever voted twice.
//!    Otherwise it is waiting for a slow voter, and another leader would do no better.
//! 3. When n − f replicas have called, it times out.

use std::time::Duration;

use flashorder_types::machine::{Effects, Recipient};
use flashorder_types::messages::{BlockId, Message, Vote};
use flashorder_types::{Backoff, ReplicaId, Timestamp, View};

use crate::{Consensus, Output};

#[derive(Debug)]
pub(crate) struct Overdue {
    timer: Backoff,
    /// How often the timer has fired in this view.
    periods: u32,
    /// The newest view that each replica has called overdue.
    calls: Vec<View>,
}

impl Overdue {
    /// The periods after which a view is overdue.
    pub(crate) const PERIODS: u32 = 4;

    pub(crate) fn new(replicas: usize) -> Self {
        Self { timer: Backoff::new(Duration::MAX, 0), periods: 0, calls: vec![View(0); replicas] }
    }

    /// Enters a view that should take less than `period`.
    pub(crate) fn begin(&mut self, period: Duration) {
        (self.timer, self.periods) = (Backoff::new(period, 0), 0);
    }

    pub(crate) fn period(&self) -> Duration {
        self.timer.first()
    }

    pub(crate) fn called(&mut self, caller: ReplicaId, view: View) {
        let last = &mut self.calls[caller.index()];
        *last = view.max(*last);
    }

    pub(crate) fn calls_in(&self, view: View) -> usize {
        self.calls.iter().filter(|called| **called == view).count()
    }

    pub(crate) fn deadline(&self) -> Option<Timestamp> {
        self.timer.due()
    }
}

impl Consensus {
    /// Takes whichever of the first two steps is due.
    pub(crate) fn hurry(&mut self, now: Timestamp, effects: &mut Effects<Output>) {
        let (me, view) = (self.signer.id(), self.view());
        let is_waiting = self.has_work() && self.overdue.periods < Overdue::PERIODS;
        self.overdue.timer.run_while(is_waiting, now);
        if self.overdue.timer.fire(now) {
            self.overdue.periods += 1;
            if self.overdue.periods == 1 {
                self.prompt(now, effects);
            }
            self.complain(effects);
        }
        let lacks_tips = self.overdue.periods > 0 && self.blame_authors();
        if self.overdue.periods == Overdue::PERIODS
            && self.overdue.calls[me.index()] < view
            && (lacks_tips || self.blames_leader())
        {
            self.overdue.called(me, view);
            effects.send(Recipient::Others, &Message::Overdue(view));
        }
    }

    fn blames_leader(&self) -> bool {
        self.voted_proposal().is_none_or(|(block, _)| self.tally.is_contested(&block))
            || self.overdue.calls_in(self.view()) > self.signer.committee().faults()
            || self.leader().is_some_and(|leader| self.tally.has_voted_twice(leader))
    }

    fn prompt(&mut self, now: Timestamp, effects: &mut Effects<Output>) {
        self.heartbeat.restart_for(now);
        // Peers will ask for these, and we answer from the store.
        effects.send_durable(Recipient::Others, &Message::Holds(self.certified.clone().into()));
        self.relay(effects);
    }

    /// The proposal that we have voted for in this view. We hold our own only once it is durable.
    fn voted_proposal(&self) -> Option<(BlockId, Message)> {
        let proposal = self.proposal().filter(|_| self.safety.closed == self.view())?;
        Some((proposal.block.id(), Message::Proposal(proposal.share())))
    }

    /// Passes on the proposal that we have voted for, once the view is late.
    pub(crate) fn relay(&self, effects: &mut Effects<Output>) {
        let is_late = self.overdue.periods > 0;
        let Some((block, message)) = is_late.then(|| self.voted_proposal()).flatten() else {
            return;
        };
        for peer in self.signer.committee().replicas() {
            if peer != self.signer.id() && !self.tally.has_voted_for(peer, &block) {
                effects.send(Recipient::One(peer), &message);
            }
        }
    }

    /// Tells a peer that was away all that we have said in this view.
    pub(crate) fn repeat_view(&self, to: Recipient, effects: &mut Effects<Output>) {
        let (voter, view) = (self.signer.id(), self.view());
        if let Some((_, proposal)) = self.voted_proposal() {
            effects.send(to, &proposal);
        }
        // The tally holds our vote only once it is durable.
        if let Some((block, signature)) = self.tally.vote_in(voter, view) {
            effects.send(to, &Message::Vote(Vote { block, voter, signature }.into()));
        }
        if self.overdue.calls[voter.index()] == view {
            effects.send(to, &Message::Overdue(view));
        }
        self.repeat_timeout(to, effects);
    }
}
