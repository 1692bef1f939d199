//! Ordering and execution in one synchronous loop, for recovery and for audits.

use std::sync::Arc;

use flashorder_execution::ApplicationError;
use flashorder_execution::executor::Executor;
use flashorder_keeper::Base;
use flashorder_mempool::Frontier;
use flashorder_sequencing::{ActorError, Sequencer};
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
        let (actor, application) = plugins.start(committee.rules())?;
        Ok(Self {
            block: Block::genesis(committee.size()),
            frontier: Frontier::genesis(committee.size()),
            sequencer: Sequencer::new(committee.clone(), actor),
            executor: Executor::new(application),
            base: None,
        })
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
