//! Finding out about missing certified headers, and fetching them.
//!
//! A peer that names one, in a header, a block or an announcement, *claims* to hold it. When we
//! lack only the last few, we ask that peer after a short grace. Each peer's claims have a timer of
//! their own, so a liar can delay no request but those to itself. A replica that is further behind
//! asks one peer in each `fetch_delay`, because every one of them would send the same long answer.

use std::ops::Range;
use std::time::Duration;

use flashorder_types::machine::{Effects, Recipient};
use flashorder_types::messages::{Fetch, Message, Run};
use flashorder_types::planted::Defect;
use flashorder_types::{Backoff, Cut, ReplicaId, Signer, Timestamp, Tuning, earliest};

use super::Output;
use super::dag::Dag;

/// A claim is near if it goes no more than this many headers beyond ours, in all but f chains.
/// Liars can certify any number of their own out of our sight.
const NEAR: u64 = 8;

/// What one peer says it holds. A claim buys one request, so a lie costs no more.
#[derive(Clone, Debug)]
struct Claim {
    cut: Cut,
    /// When to ask for it, if it is near.
    due: Option<Timestamp>,
}

#[derive(Debug)]
pub(super) struct Sync {
    me: ReplicaId,
    faults: usize,
    grace: Duration,
    /// Headers that certainly exist. They are asked for until they come.
    needed: Cut,
    claims: Vec<Option<Claim>>,
    last_asked: usize,
    /// How often the timer has made us ask.
    retries: usize,
    fetch: Backoff,
    /// Announces our cut when it stops moving, in case the last certificates did not reach all.
    heartbeat: Backoff,
}

impl Sync {
    pub(super) fn new(signer: &Signer, tuning: &Tuning) -> Self {
        let replicas = signer.committee().size();
        Self {
            me: signer.id(),
            faults: signer.committee().faults(),
            grace: tuning.grace(),
            needed: Cut::empty(replicas),
            claims: vec![None; replicas],
            last_asked: signer.id().index(),
            retries: 0,
            fetch: Backoff::new(tuning.fetch_delay, 0),
            heartbeat: Backoff::new(3 * tuning.fetch_delay, 5),
        }
    }

    pub(super) fn need(&mut self, cut: &Cut) {
        self.needed.merge(cut);
    }

    pub(super) fn claim(&mut self, peer: ReplicaId, cut: &Cut, dag: &Dag, now: Timestamp) {
        if peer == self.me || dag.holds(cut) {
            return;
        }
        let first = || Claim { cut: cut.clone(), due: Some(now + self.grace) };
        let claim = self.claims[peer.index()].get_or_insert_with(first);
        claim.cut.merge(cut);
        let far = cut.iter().filter(|(author, count)| *count > dag[*author].certified.count + NEAR);
        let is_far = far.count() > self.faults;
        claim.due.take_if(|_| is_far || Defect::SlowCertificates.is_planted());
    }

    pub(super) fn grew(&mut self, now: Timestamp) {
        self.heartbeat.restart(now);
    }

    pub(super) fn announce(&self, to: Recipient, dag: &Dag, effects: &mut Effects<Output>) {
        effects.send(to, &Message::Holds(dag.cut().into()));
    }

    pub(super) fn deadline(&self) -> Option<Timestamp> {
        let near = self.claims.iter().flatten().map(|claim| claim.due);
        earliest(near.chain([self.fetch.due(), self.heartbeat.due()]))
    }

    pub(super) fn wake(&mut self, dag: &Dag, now: Timestamp, effects: &mut Effects<Output>) {
        self.heartbeat.run_while(true, now);
        if self.heartbeat.fire(now) {
            self.announce(Recipient::Others, dag, effects);
        }

        for (peer, claim) in self.claims.iter_mut().enumerate() {
            claim.take_if(|claim| dag.holds(&claim.cut));
            if let Some(claim) = claim.take_if(|claim| claim.due.is_some_and(|due| due <= now)) {
                request(peer, &claim.cut, 0, dag, effects);
            }
        }
        let certain = !dag.holds(&self.needed);
        self.fetch.run_while(certain || self.claims.iter().any(Option::is_some), now);
        if !self.fetch.fire(now) {
            return;
        }
        let replicas = self.claims.len();
        let mut ring = (1..=replicas).map(|step| (self.last_asked + step) % replicas);
        let worth_asking =
            |&peer: &usize| peer != self.me.index() && (certain || self.claims[peer].is_some());
        let Some(peer) = ring.find(worth_asking) else { return };
        self.last_asked = peer;
        let mut wanted = self.needed.clone();
        self.claims[peer].take().inspect(|claim| wanted.merge(&claim.cut));
        // A peer that has answered with a tip would do so again. Until we have the block that commits
        // it, asking for all that follows would only crowd that block out of the peer's queue.
        for (author, committed) in dag.committed().iter() {
            let first = dag[author].lacking().start;
            if dag[author].has_header(first) {
                wanted[author] = wanted[author].min(committed.max(first + NEAR));
            }
        }
        self.retries += 1;
        request(peer, &wanted, self.retries % replicas, dag, effects);
    }
}

/// Asks only for what we lack, beginning with the author `first`. So if a full queue drops the end of
/// the answers, the next get further.
fn request(peer: usize, wanted: &Cut, first: usize, dag: &Dag, effects: &mut Effects<Output>) {
    for (author, wanted) in wanted.iter().skip(first).chain(wanted.iter().take(first)) {
        let next = dag[author].certified.count;
        let doubtful = dag.may_need_certificate(author).then_some(next..next + NEAR);
        for Range { start: from, end } in doubtful.into_iter().chain([dag[author].lacking()]) {
            let count = wanted.min(end).saturating_sub(from);
            if count > 0 {
                let fetch = Fetch { run: Run::Headers(author), from, count };
                effects.send(Recipient::One(ReplicaId(peer as u16)), &Message::Fetch(fetch));
            }
        }
    }
}
