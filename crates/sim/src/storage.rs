//! A store with group commit, as a node's is: a write can be read before it is safe, and only a
//! step that waits for the disk causes a sync.

use std::collections::VecDeque;

use flashorder_replica::wiring::Route;
use flashorder_types::TxId;
use flashorder_types::machine::Action;
use flashorder_types::storage::{MemoryDisk, Write};

/// One step's writes, which last or are lost together.
pub(crate) struct Step {
    pub(crate) writes: Vec<Write>,
    /// The first sightings that they record, and the epoch of those.
    pub(crate) epoch: u32,
    pub(crate) sightings: Vec<TxId>,
}

#[derive(Default)]
pub(crate) struct Storage {
    /// What readers see: the first `applied` steps.
    pub(crate) disk: MemoryDisk,
    steps: Vec<Step>,
    /// How many steps no crash can lose.
    synced: usize,
    applied: usize,
    /// How many steps there were when the commit under way began.
    committing: Option<usize>,
    /// Actions, each with how many steps must be synced before it.
    waiting: VecDeque<(usize, Action<Route>)>,
}

impl Storage {
    pub(crate) fn queue(&mut self, step: Step, then: Vec<Action<Route>>) {
        self.steps.push(step);
        self.waiting.extend(then.into_iter().map(|action| (self.steps.len(), action)));
    }

    /// Writes and syncs at once, as a node does before it starts its stages.
    pub(crate) fn commit_now(&mut self, writes: Vec<Write>) {
        self.steps.push(Step { writes, epoch: 0, sightings: Vec::new() });
        self.apply_until(self.steps.len());
        self.synced = self.applied;
    }

    /// Begins a commit of all that is queued, unless there is nothing or one is under way.
    pub(crate) fn begin_commit(&mut self) -> bool {
        let begins = self.committing.is_none() && self.applied < self.steps.len();
        if begins {
            self.committing = Some(self.steps.len());
        }
        begins
    }

    /// Ends the commit under way. It was a sync if it returns any action.
    pub(crate) fn end_commit(&mut self) -> Vec<Action<Route>> {
        let end = self.committing.take().unwrap_or(self.applied);
        self.apply_until(end);
        let released = self.waiting.partition_point(|(needs, _)| *needs <= end);
        if released > 0 {
            self.synced = end;
        }
        self.waiting.drain(..released).map(|(_, action)| action).collect()
    }

    fn apply_until(&mut self, end: usize) {
        let writes = self.steps[self.applied..end].iter().flat_map(|step| &step.writes);
        writes.for_each(|write| self.disk.apply(write.clone()));
        self.applied = end;
    }

    /// How many steps a crash could lose.
    pub(crate) fn unsynced(&self) -> usize {
        self.steps.len() - self.synced
    }

    /// Loses the last `lost` steps. Those that stay unsynced may yet be lost to the next crash.
    pub(crate) fn crash(&mut self, lost: usize) {
        self.steps.truncate(self.steps.len() - lost);
        if self.applied > self.steps.len() {
            (self.disk, self.applied) = Default::default();
        }
        self.apply_until(self.steps.len());
        self.committing = None;
        self.waiting.clear();
    }

    /// The true receive order. A sighting that a crash erased before anyone could hear of it is not
    /// there, since the replica will meet that transaction again as new.
    pub(crate) fn received(&self, epoch: u32) -> Vec<TxId> {
        self.steps
            .iter()
            .filter(|step| step.epoch == epoch)
            .flat_map(|step| &step.sightings)
            .copied()
            .collect()
    }
}
