//! Finding out about missing certificates, and fetching them.

use std::ops::Range;

use flashorder_types::machine::{Effects, Recipient};
use flashorder_types::messages::{Fetch, Message, Run};
use flashorder_types::{Backoff, Cut, ReplicaId, Signer, Timestamp, Tuning, earliest};

use super::Output;
use super::dag::Dag;

#[derive(Debug)]
pub(super) struct Sync {
    me: ReplicaId,
    /// Certificates that certainly exist. They are asked for until they come.
    needed: Cut,
    /// What each peer says it holds. A claim buys one request, so a lie costs no more.
    claims: Vec<Option<Cut>>,
    last_asked: usize,
    fetch: Backoff,
    /// Announces our tips when they stop moving, in case the last certificates did not reach all.
    heartbeat: Backoff,
}

impl Sync {
    pub(super) fn new(signer: &Signer, tuning: &Tuning) -> Self {
        let replicas = signer.committee().size();
        Self {
            me: signer.id(),
            needed: Cut::empty(replicas),
            claims: vec![None; replicas],
            last_asked: signer.id().index(),
            fetch: Backoff::new(tuning.fetch_delay, 0),
            heartbeat: Backoff::new(3 * tuning.fetch_delay, 5),
        }
    }

    pub(super) fn need(&mut self, cut: &Cut) {
        self.needed.merge(cut);
    }

    pub(super) fn claim(&mut self, peer: ReplicaId, cut: &Cut) {
        if peer != self.me {
            self.claims[peer.index()].get_or_insert_with(|| cut.clone()).merge(cut);
        }
    }

    pub(super) fn grew(&mut self, now: Timestamp) {
        self.heartbeat.restart(now);
    }

    pub(super) fn announce(&self, to: Recipient, dag: &Dag, effects: &mut Effects<Output>) {
        effects.send(to, &Message::Tips(dag.tips().into()));
    }

    pub(super) fn deadline(&self) -> Option<Timestamp> {
        earliest([self.fetch.due(), self.heartbeat.due()])
    }

    pub(super) fn wake(&mut self, dag: &Dag, now: Timestamp, effects: &mut Effects<Output>) {
        self.heartbeat.run_while(true, now);
        if self.heartbeat.fire(now) {
            self.announce(Recipient::Others, dag, effects);
        }

        let tips = dag.tips();
        for claim in &mut self.claims {
            claim.take_if(|claim| tips.covers(claim));
        }
        let certain = !tips.covers(&self.needed);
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
        let mut wanted = self.claims[peer].take().unwrap_or_else(|| tips.clone());
        wanted.merge(&self.needed);
        // Only what we lack: if a full queue drops the end of the answers, the next ones get further.
        for (author, wanted) in wanted.iter() {
            let Range { start: from, end } = dag.lacking(author);
            let count = wanted.min(end).saturating_sub(from);
            if count > 0 {
                let fetch = Fetch { run: Run::Certificates(author), from, count };
                effects.send(Recipient::One(ReplicaId(peer as u16)), &Message::Fetch(fetch));
            }
        }
    }
}
