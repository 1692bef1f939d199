//! Certifying checkpoints, and checking our own against them.

use std::collections::BTreeMap;
use std::sync::Arc;

use flashorder_types::machine::{Effects, Recipient};
use flashorder_types::messages::{
    CertifiedCheckpoint, Checkpoint, CheckpointVote, Fetch, Message, Run, Signatures, Stored,
    Verified,
};
use flashorder_types::storage::{Disk, DiskError, Table};
use flashorder_types::{Backoff, Committee, Height, Kind, ReplicaId, Signer, Timestamp, Tuning};

use crate::{Output, Seat};

/// How many checkpoints are kept of each kind: ours, each peer's, and certified ones that execution
/// has not reached. The oldest go, since a later checkpoint vouches for all before it.
const MAX_KEPT: usize = 256;

#[derive(Debug)]
pub(crate) struct Checkpoints {
    committee: Arc<Committee>,
    /// A follower has none, and only compares.
    signer: Option<Signer>,
    /// What we have computed at heights that are not yet confirmed.
    ours: BTreeMap<Height, Checkpoint>,
    /// What each replica, this one included, has signed at those.
    votes: Vec<BTreeMap<Height, Verified<CheckpointVote>>>,
    /// Certified checkpoints that have not been compared with ours.
    unchecked: BTreeMap<Height, Verified<CertifiedCheckpoint>>,
    /// The newest certified checkpoint that we agree with.
    confirmed: Option<Verified<CertifiedCheckpoint>>,
    /// The newest certified snapshot, ours or not.
    snapshot: Option<Verified<CertifiedCheckpoint>>,
    heartbeat: Backoff,
}

impl Checkpoints {
    pub(crate) fn recover(
        seat: &Seat,
        tuning: &Tuning,
        disk: &dyn Disk,
        executed: Height,
        effects: &mut Effects<Output>,
    ) -> Result<Self, DiskError> {
        let confirmed = CertifiedCheckpoint::load(disk, Table::Checkpoints.at(executed.0))?;
        confirmed.iter().for_each(|it| effects.emit(Output::Certified(it.checkpoint)));
        // The one that an epoch starts from has the signatures of the committee before.
        let confirmed = confirmed.filter(|it| it.checkpoint.successor.is_none());
        let mut checkpoints = Self {
            committee: seat.committee.clone(),
            ours: BTreeMap::new(),
            votes: vec![BTreeMap::new(); seat.committee.size()],
            unchecked: BTreeMap::new(),
            snapshot: confirmed.clone(),
            confirmed,
            heartbeat: Backoff::new(5 * tuning.fetch_delay, 4),
            signer: seat.signer.clone(),
        };
        // Replay is held to these, as the first run was.
        for stored in CertifiedCheckpoint::load_from(disk, Table::Checkpoints.at(executed.next().0))
        {
            checkpoints.on_certified(stored?);
        }
        if let Some(handover) = seat.lineage.since(seat.committee.epoch()).first() {
            checkpoints.on_certified(Verified::trusted(handover.certified.clone()));
        }
        Ok(checkpoints)
    }

    /// Whether a certificate for this height would tell us anything. It would for a snapshot of ours
    /// that a later checkpoint has overtaken.
    fn is_open(&self, height: Height) -> bool {
        self.confirmed.as_ref().is_none_or(|confirmed| confirmed.checkpoint.height < height)
            || self.ours.contains_key(&height)
    }

    pub(crate) fn computed(
        &mut self,
        checkpoint: Checkpoint,
        may_send: bool,
        now: Timestamp,
        effects: &mut Effects<Output>,
    ) {
        self.ours.insert(checkpoint.height, checkpoint);
        if self.ours.len() > MAX_KEPT {
            self.ours.pop_first();
        }
        let Some(signer) = &self.signer else { return };
        let signature = signer.sign(Kind::Checkpoint, &checkpoint.digest());
        let vote = Verified::trusted(CheckpointVote { checkpoint, voter: signer.id(), signature });
        if may_send {
            // Durable, so that whoever signed a snapshot can also serve it.
            effects.send_durable(Recipient::Others, &Message::CheckpointVote(vote.share()));
        }
        self.count(&vote);
        self.heartbeat.restart(now);
    }

    pub(crate) fn on_vote(
        &mut self,
        from: ReplicaId,
        vote: &Verified<CheckpointVote>,
        effects: &mut Effects<Output>,
    ) {
        let height = vote.checkpoint.height;
        if vote.voter != from {
            return;
        }
        if self.is_open(height) {
            self.count(vote);
        } else if self.confirmed.as_ref().is_some_and(|it| it.checkpoint.height > height) {
            self.announce(Recipient::One(from), false, effects);
            if vote.checkpoint.snapshot.is_some() {
                // Without this certificate, a laggard's application could keep nothing until it had caught up.
                effects.emit(Output::Serve(
                    from,
                    Fetch { run: Run::Checkpoints, from: height.0, count: 1 },
                ));
            }
        }
    }

    fn count(&mut self, vote: &Verified<CheckpointVote>) {
        let height = vote.checkpoint.height;
        let kept = &mut self.votes[vote.voter.index()];
        kept.entry(height).or_insert_with(|| vote.clone());
        if kept.len() > MAX_KEPT {
            kept.pop_first();
        }
        let quorum = self.committee.quorum();
        let cast = self.votes.iter().filter_map(|votes| votes.get(&height));
        let agreeing = cast.filter(|other| other.digest() == vote.digest()).take(quorum);
        let signatures = Signatures(agreeing.map(|it| (it.voter, it.signature)).collect());
        if signatures.0.len() == quorum {
            let checkpoint = vote.checkpoint;
            self.on_certified(Verified::trusted(CertifiedCheckpoint { checkpoint, signatures }));
        }
    }

    pub(crate) fn on_certified(&mut self, certified: Verified<CertifiedCheckpoint>) {
        let Checkpoint { height, snapshot, .. } = certified.checkpoint;
        if snapshot.is_some()
            && self.snapshot.as_ref().is_none_or(|it| it.checkpoint.height < height)
        {
            self.snapshot = Some(certified.clone());
        }
        if self.is_open(height) {
            self.unchecked.entry(height).or_insert(certified);
        }
        // One for a checkpoint of ours is about to be used, however many newer ones there are.
        if self.unchecked.len() > MAX_KEPT
            && let Some(&oldest) = self.unchecked.keys().find(|it| !self.ours.contains_key(it))
        {
            self.unchecked.remove(&oldest);
        }
    }

    /// Compares the next certified checkpoint that execution has reached with ours. Stores it and
    /// returns it if they agree, and halts the replica if they do not.
    pub(crate) fn confirm_next(
        &mut self,
        executed: Height,
        now: Timestamp,
        effects: &mut Effects<Output>,
    ) -> Option<Checkpoint> {
        let (height, certified) = loop {
            let next = self.unchecked.first_entry().filter(|first| *first.key() <= executed)?;
            let (height, certified) = next.remove_entry();
            let ours = self.ours.get(&height).copied();
            let forgotten = self.ours.len() == MAX_KEPT && self.ours.range(..height).count() == 0;
            match ours {
                Some(ours) if ours == certified.checkpoint => break (height, certified),
                None if forgotten || !self.is_open(height) => {}
                _ => {
                    effects.halt(self.divergence(&certified.checkpoint, ours));
                    return None;
                }
            }
        };
        effects.put(Table::Checkpoints.at(height.0), &Message::Checkpoint(certified.share()));
        let checkpoint = certified.checkpoint;
        let is_snapshot = checkpoint.snapshot.is_some();
        if is_snapshot && self.signer.is_some() {
            // A laggard casts no vote towards it, so one liar can keep it short of a quorum's.
            effects.send(Recipient::Others, &Message::Checkpoint(certified.share()));
        }
        let waits = |it: &Checkpoint| {
            it.height > height || it.height < height && !is_snapshot && it.snapshot.is_some()
        };
        self.ours.retain(|_, ours| waits(ours));
        self.votes.iter_mut().for_each(|votes| votes.retain(|_, vote| waits(&vote.checkpoint)));
        if self.confirmed.as_ref().is_none_or(|it| it.checkpoint.height < height) {
            self.confirmed = Some(certified);
        }
        self.heartbeat.restart(now);
        Some(checkpoint)
    }

    fn divergence(&self, certified: &Checkpoint, ours: Option<Checkpoint>) -> String {
        let rules = self.committee.rules();
        let engine = format!("the engine {:?}", rules.engine.name);
        let application = format!("the application {:?}", rules.application.name);
        let (what, suspect) = match ours {
            Some(ours) if ours.log_digest == certified.log_digest => {
                if ours.state_digest == certified.state_digest {
                    ("its snapshot differs".into(), format!("{engine} and {application}"))
                } else {
                    ("its log is the same but its state differs".into(), application)
                }
            }
            Some(ours) => (
                format!(
                    "its log has {} entries and digest {:.16}, not {} and {:.16}",
                    ours.entries, ours.log_digest, certified.entries, certified.log_digest
                ),
                format!("{engine} and {application}"),
            ),
            None => ("its log has not grown there".into(), engine),
        };
        format!(
            "this replica disagrees with the checkpoint that a quorum certified at height {}: {what}. \
             Look for nondeterminism in {suspect}, and check that this binary is the same as the \
             others'; a restart replays from the last certified snapshot",
            certified.height
        )
    }

    pub(crate) fn snapshot_ahead_of(
        &self,
        executed: Height,
    ) -> Option<&Verified<CertifiedCheckpoint>> {
        self.snapshot.as_ref().filter(|snapshot| snapshot.checkpoint.height > executed)
    }

    /// Sends our newest certificates and, `with_votes`, our newest votes that have none yet.
    pub(crate) fn announce(&self, to: Recipient, with_votes: bool, effects: &mut Effects<Output>) {
        let Some(signer) = &self.signer else { return };
        let newer = self.confirmed.iter().filter(|it| it.checkpoint.snapshot.is_none());
        for certified in self.snapshot.iter().chain(newer) {
            effects.send(to, &Message::Checkpoint(certified.share()));
        }
        let mut newest_first =
            self.votes[signer.id().index()].values().rev().filter(|_| with_votes);
        let newest = newest_first.next();
        let snapshot = newest_first.find(|vote| vote.checkpoint.snapshot.is_some());
        for vote in snapshot.into_iter().chain(newest) {
            effects.send_durable(to, &Message::CheckpointVote(vote.share()));
        }
    }

    pub(crate) fn deadline(&self) -> Option<Timestamp> {
        self.heartbeat.due()
    }

    pub(crate) fn wake(&mut self, may_send: bool, now: Timestamp, effects: &mut Effects<Output>) {
        self.heartbeat.run_while(true, now);
        if self.heartbeat.fire(now) {
            self.announce(Recipient::Others, may_send, effects);
        }
    }
}
