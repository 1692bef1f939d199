//! One machine: its disk, and the process that runs on it.

use std::collections::VecDeque;

use flashorder_replica::wiring::Input;
use flashorder_replica::{Identity, Membership, Plugins, Stage, StageId};
use flashorder_types::{Committee, ReplicaId, Signer, Tuning, TxId, VerifyingKey};

use crate::Micros;
use crate::application::Kept;
use crate::erratic::Erratic;
use crate::plan::Machine;
use crate::storage::Storage;

/// A stage and its mailbox.
pub(crate) struct Actor {
    pub(crate) stage: Box<dyn Stage>,
    pub(crate) mailbox: VecDeque<Input>,
    /// Whether a step is scheduled.
    pub(crate) busy: bool,
    /// When the earliest alarm that is scheduled rings.
    pub(crate) alarm: Micros,
}

pub(crate) struct Host {
    pub(crate) machine: Machine,
    pub(crate) identity: Identity,
    /// What it is in its present life, if it is up.
    pub(crate) membership: Option<Membership>,
    /// Whether it has left for good.
    pub(crate) is_retired: bool,
    pub(crate) tuning: Tuning,
    pub(crate) plugins: Plugins,
    pub(crate) storage: Storage,
    pub(crate) application: Kept,
    /// Rises with each crash, which cancels the events of the life before.
    pub(crate) life: u32,
    /// Empty while the process is down.
    pub(crate) actors: Vec<Actor>,
    /// The first sightings of each segment that is on its way from the observer to the batch store.
    pub(crate) unwritten: VecDeque<Vec<TxId>>,
    /// The replicas that the process believes it is connected to.
    pub(crate) links: Vec<bool>,
    /// What tampers with its messages, if it is an erratic liar.
    pub(crate) erratic: Option<Erratic>,
    pub(crate) ambush: Option<(StageId, Vec<(usize, Micros)>)>,
}

impl Host {
    pub(crate) fn new(
        machine: Machine,
        identity: Identity,
        tuning: Tuning,
        mut plugins: Plugins,
    ) -> Self {
        let application = Kept::default();
        application.install(&mut plugins.applications);
        Self {
            application,
            links: Vec::new(),
            machine,
            identity,
            membership: None,
            is_retired: false,
            tuning,
            plugins,
            storage: Storage::default(),
            life: 0,
            actors: Vec::new(),
            unwritten: VecDeque::new(),
            erratic: None,
            ambush: None,
        }
    }

    pub(crate) fn is_up(&self) -> bool {
        !self.actors.is_empty()
    }

    /// Its key and place, while it is up and votes.
    pub(crate) fn voter(&self) -> Option<&Signer> {
        self.membership.as_ref()?.signer()
    }

    pub(crate) fn has_key(&self, key: &VerifyingKey) -> bool {
        self.identity.key.as_ref().is_some_and(|own| own.as_ref() == key)
    }

    pub(crate) fn id_in(&self, committee: &Committee) -> Option<ReplicaId> {
        committee.position(self.identity.key.as_ref()?.as_ref())
    }

    pub(crate) fn is_in(&self, committee: &Committee) -> bool {
        self.id_in(committee).is_some()
    }

    pub(crate) fn is_honest(&self) -> bool {
        self.machine.role.is_honest()
    }
}
