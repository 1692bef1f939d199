//! One machine: its disk, and the process that runs on it.

use std::collections::VecDeque;

use flashorder_replica::wiring::{Input, Route};
use flashorder_replica::{Plugins, Stage, StageId};
use flashorder_types::machine::Action;
use flashorder_types::storage::{MemoryDisk, Write};
use flashorder_types::{Signer, Tuning, TxId};

use crate::Micros;
use crate::plan::Machine;

/// A stage and its mailbox.
pub(crate) struct Actor {
    pub(crate) stage: Box<dyn Stage>,
    pub(crate) mailbox: VecDeque<Input>,
    /// Whether a step is scheduled.
    pub(crate) busy: bool,
    /// When the earliest alarm that is scheduled rings.
    pub(crate) alarm: Micros,
}

/// One step's place in the write queue.
pub(crate) struct Queued {
    pub(crate) writes: Vec<Write>,
    /// What waits for these writes and all before them.
    pub(crate) then: Vec<Action<Route>>,
    /// The first sightings that these writes record.
    pub(crate) sightings: Vec<TxId>,
}

pub(crate) struct Host {
    pub(crate) machine: Machine,
    pub(crate) signer: Signer,
    pub(crate) tuning: Tuning,
    pub(crate) plugins: Plugins,
    /// What is durable.
    pub(crate) disk: MemoryDisk,
    /// Its true receive order. A sighting that a crash erased before anyone could hear of it is
    /// left out, since the replica will meet that transaction again as new.
    pub(crate) received: Vec<TxId>,
    /// Rises with each crash, which cancels the events of the life before.
    pub(crate) life: u32,
    /// Empty while the process is down.
    pub(crate) actors: Vec<Actor>,
    pub(crate) queue: VecDeque<Queued>,
    /// How many of `queue` the sync under way covers.
    pub(crate) syncing: usize,
    /// The replicas that the process believes it is connected to.
    pub(crate) links: Vec<bool>,
    pub(crate) ambush: Option<(StageId, Vec<(usize, Micros)>)>,
}

impl Host {
    pub(crate) fn new(machine: Machine, signer: Signer, tuning: Tuning, plugins: Plugins) -> Self {
        Self {
            links: vec![false; signer.committee().size()],
            machine,
            signer,
            tuning,
            plugins,
            disk: MemoryDisk::default(),
            received: Vec::new(),
            life: 0,
            actors: Vec::new(),
            queue: VecDeque::new(),
            syncing: 0,
            ambush: None,
        }
    }

    pub(crate) fn is_up(&self) -> bool {
        !self.actors.is_empty()
    }

    pub(crate) fn is_honest(&self) -> bool {
        self.machine.role.is_honest()
    }

    /// Makes the first `steps` of the queue durable, and returns what waited for them.
    pub(crate) fn persist(&mut self, steps: usize) -> Vec<Action<Route>> {
        let mut released = Vec::new();
        for Queued { writes, then, sightings } in self.queue.drain(..steps) {
            writes.into_iter().for_each(|write| self.disk.apply(write));
            self.received.extend(sightings);
            released.extend(then);
        }
        self.syncing = 0;
        released
    }

    /// Ends the process. Only the first `kept` steps of its queue reach the disk.
    pub(crate) fn kill(&mut self, kept: usize) {
        self.persist(kept);
        self.queue.clear();
        self.actors.clear();
        self.life += 1;
    }
}
