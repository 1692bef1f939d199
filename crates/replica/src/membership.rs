//! What a process is to do, given who it is and what its store holds.

use std::sync::Arc;

use flashorder_checkpointer::{Seat, snapshot_heights};
use flashorder_types::epoch::Lineage;
use flashorder_types::messages::{CertifiedCheckpoint, Stored, Verified};
use flashorder_types::storage::{Disk, DiskError, EpochView, Table};
use flashorder_types::{Committee, Height, Member, ReplicaId, Signer, SigningKey};

use crate::StartError;

/// What a process is started with. It stays the same through every epoch.
#[derive(Clone, Debug)]
pub struct Identity {
    /// The committee in its file, which may be of any epoch, even one that has not begun.
    pub committee: Arc<Committee>,
    /// Its key. A learner has none.
    pub key: Option<SigningKey>,
    /// Who to follow in place of the members, if anyone.
    pub sources: Vec<Member>,
}

impl From<&Signer> for Identity {
    fn from(signer: &Signer) -> Self {
        let (committee, key) = (signer.committee().clone(), Some(signer.key().clone()));
        Self { committee, key, sources: Vec::new() }
    }
}

/// What a process does until it is next reloaded.
#[derive(Clone, Debug)]
pub enum Role {
    /// It votes.
    Member(Signer),
    /// It checks and executes what others have committed: for good if it is a learner, and otherwise
    /// until it reaches an epoch in which it can vote.
    Follower,
    /// It is new to the epoch that has just begun, and gathers what was pending before it votes.
    Joining,
    /// It has been removed, and serves its store until its successors have what they need.
    Retired,
}

impl Role {
    /// The name used in logs and in the status.
    pub fn name(&self) -> &'static str {
        match self {
            Self::Member(_) => "member",
            Self::Follower => "follower",
            Self::Joining => "joining",
            Self::Retired => "retired",
        }
    }
}

/// Where a process stands among the committees of its log.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Membership {
    /// The committees that it knows of.
    pub lineage: Lineage,
    /// The one that signs for its next block.
    pub committee: Arc<Committee>,
    /// What it does.
    pub role: Role,
    /// Whom it can ask on the client port, newest members first. Questions name them by their index here.
    pub sources: Vec<Member>,
}

/// The checkpoint of the newest certified snapshot in `disk`, if there is one.
pub(crate) fn newest_snapshot(
    disk: &dyn Disk,
) -> Result<Option<Verified<CertifiedCheckpoint>>, DiskError> {
    let Some(height) = snapshot_heights(disk).next_back().transpose()? else { return Ok(None) };
    let key = Table::Checkpoints.at(height.0);
    let certified = CertifiedCheckpoint::load(disk, key)?;
    certified.map(Some).ok_or_else(|| DiskError::damaged(key, "it is missing"))
}

impl Identity {
    pub(crate) fn lineage(&self, disk: &dyn Disk) -> Result<Lineage, StartError> {
        let lineage = Lineage::load(disk, &self.committee)?;
        lineage.filter(|it| self.may_start_from(it)).ok_or(StartError::UnknownPredecessor)
    }

    /// Whether `lineage`, which leads to the committee in its file, is enough to start from. A new member starts
    /// before its committee takes office. A learner waits for that, or retired keys could go on with their epoch
    /// and never show it the handover.
    pub fn may_start_from(&self, lineage: &Lineage) -> bool {
        self.key.is_some() || lineage.get(self.committee.epoch()).is_some()
    }

    pub(crate) fn position_in(&self, committee: &Committee) -> Option<ReplicaId> {
        committee.position(&self.key.as_ref()?.verifying_key())
    }

    /// Its membership according to `disk`, to which [`prepare`](Self::prepare) must have been applied.
    pub fn membership(&self, disk: &dyn Disk) -> Result<Membership, StartError> {
        let (lineage, snapshot) = (self.lineage(disk)?, newest_snapshot(disk)?);
        let height = snapshot.as_ref().map_or(Height(0), |it| it.checkpoint.height);
        let committee = lineage.at(height.next()).clone();
        let has_just_begun = snapshot.is_some_and(|it| it.checkpoint.successor.is_some());
        let has_entered =
            EpochView::new(disk, committee.epoch()).get(Table::Entered.only())?.is_some();
        let (is_newest, is_awaited) = (
            committee.epoch() == lineage.newest().epoch(),
            self.committee.epoch() > committee.epoch()
                || self.position_in(lineage.newest()).is_some(),
        );
        let role = match self.key.clone().and_then(|key| Signer::new(key, committee.clone())) {
            Some(_) if !is_newest => Role::Follower,
            Some(_) if has_just_begun && !has_entered => Role::Joining,
            Some(signer) => Role::Member(signer),
            None if self.key.is_some() && !is_awaited => Role::Retired,
            None => Role::Follower,
        };
        let sources = self.sources_in(&lineage, &committee, &role);
        Ok(Membership { lineage, committee, role, sources })
    }

    fn sources_in(
        &self,
        lineage: &Lineage,
        committee: &Arc<Committee>,
        role: &Role,
    ) -> Vec<Member> {
        if !self.sources.is_empty() {
            return self.sources.clone();
        }
        let before = lineage.get(committee.epoch().saturating_sub(1));
        let before = before.filter(|_| matches!(role, Role::Joining));
        let named = Some(&self.committee).filter(|it| it.epoch() > lineage.newest().epoch());
        let committees =
            [Some(lineage.newest()), Some(committee), named, before].into_iter().flatten();
        // Nobody signs the first committee's addresses, so a source may have made those up.
        let is_current = self.committee.epoch() >= lineage.newest().epoch();
        let filed = || self.committee.members().iter().chain(self.committee.predecessors());
        let located = |member: &Member| {
            filed().find(|it| is_current && it.key == member.key).unwrap_or(member).clone()
        };
        let mut keys: Vec<_> = self.key.iter().map(SigningKey::verifying_key).collect();
        let is_new = |member: &&Member| {
            !keys.contains(&member.key) && {
                keys.push(member.key);
                true
            }
        };
        committees.flat_map(|it| it.members()).filter(is_new).map(located).collect()
    }
}

impl Membership {
    /// Its key and place, if it votes.
    pub fn signer(&self) -> Option<&Signer> {
        if let Role::Member(signer) = &self.role { Some(signer) } else { None }
    }

    /// For each source, its place in `committee`, if it has one.
    pub(crate) fn sources_among(&self, committee: &Committee) -> Vec<Option<ReplicaId>> {
        self.sources.iter().map(|source| committee.position(&source.key)).collect()
    }

    pub(crate) fn seat(&self) -> Seat {
        let (lineage, sources) = (self.lineage.clone(), self.sources_among(&self.committee));
        match self.signer() {
            Some(signer) => Seat::member(lineage, signer.clone(), sources),
            None => {
                let peers = (0..sources.len() as u16).map(ReplicaId).collect();
                Seat { lineage, committee: self.committee.clone(), signer: None, peers, sources }
            }
        }
    }
}
