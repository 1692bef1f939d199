//! Ordering and execution in one synchronous loop, for recovery and for audits.

use std::sync::Arc;

use flashorder_checkpointer::Base;
use flashorder_execution::executor::Executor;
use flashorder_execution::{ApplicationError, Inspector};
use flashorder_mempool::Frontier;
use flashorder_sequencing::{ActorError, OrderingActor, Sequencer};
use flashorder_types::messages::Block;
use flashorder_types::pipeline::{Reached, SubDag};
use flashorder_types::{Committee, Height, Page};

use crate::{Plugins, SetupError};

/// Why evidence could not be replayed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ReplayError {
    /// The ordering actor failed, or refused its saved state.
    #[error(transparent)]
    Engine(#[from] ActorError),
    /// The application refused its saved state.
    #[error("the application cannot be restored from the snapshot: {0}")]
    Application(#[from] ApplicationError),
    /// The application failed on a block.
    #[error("the application failed at height {0}: {1}")]
    Execution(Height, ApplicationError),
}

/// The replicated state of a replica after some block.
#[derive(Debug)]
#[non_exhaustive]
pub struct Replay {
    /// That block.
    pub block: Block,
    /// What has been given to ordering. [`Frontier::advance`] makes the next block's sub-DAG.
    pub frontier: Frontier,
    /// The ordering stage.
    pub sequencer: Sequencer,
    /// The execution stage.
    pub executor: Executor,
    /// The base of the last snapshot, if it has one.
    pub base: Option<Base>,
}

impl Replay {
    /// The state before the first block.
    pub fn new(committee: &Arc<Committee>, plugins: &Plugins) -> Result<Self, SetupError> {
        Self::with_actor(committee, plugins, |inspector| {
            plugins.actor(committee.rules(), inspector)
        })
    }

    /// The same with the ordering actor that `make` gives for the application's inspector.
    pub fn with_actor(
        committee: &Arc<Committee>,
        plugins: &Plugins,
        make: impl FnOnce(Arc<dyn Inspector>) -> Result<Box<dyn OrderingActor>, SetupError>,
    ) -> Result<Self, SetupError> {
        let application = plugins.application(committee.rules())?;
        let actor = make(application.inspector())?;
        Ok(Self {
            block: Block::genesis(committee.size()),
            frontier: Frontier::genesis(committee.size()),
            sequencer: Sequencer::new(committee.clone(), actor),
            executor: Executor::new(application),
            base: None,
        })
    }

    /// Goes on from the last block of an epoch, under the `next` committee and its ordering `actor`.
    pub fn hand_over(&mut self, next: &Arc<Committee>, actor: Box<dyn OrderingActor>) {
        self.sequencer.begin_epoch(next.clone(), actor);
        self.begin_chain(next.size());
    }

    /// Puts the genesis of a chain for this many `replicas` in place of the last block.
    pub(crate) fn begin_chain(&mut self, replicas: usize) {
        self.block = self.block.next_genesis(replicas);
        self.frontier = Frontier::at(self.block.height(), &self.block.cut);
    }

    /// Orders and executes `block`, which added `sub_dag`. Returns the new pages of the log, and the
    /// checkpoint if one was due.
    pub fn apply(
        &mut self,
        block: &Block,
        sub_dag: &SubDag,
    ) -> Result<(Vec<Page>, Option<Reached>), ReplayError> {
        self.block.clone_from(block);
        let executed = self.executor.execute(self.sequencer.commit(sub_dag)?);
        executed.map_err(|cause| ReplayError::Execution(sub_dag.height, cause))
    }
}
