//! Building the stages from whatever the store holds. A first start is the case where it is empty.

use flashorder_consensus::Consensus;
use flashorder_execution::executor::Executor;
use flashorder_mempool::Frontier;
use flashorder_mempool::depot::Depot;
use flashorder_mempool::primary::Primary;
use flashorder_mempool::worker::Worker;
use flashorder_observation::Observer;
use flashorder_sequencing::{ActorError, Sequencer};
use flashorder_types::machine::Effects;
use flashorder_types::messages::{CertifiedBlock, PartKind, Stored};
use flashorder_types::storage::{Disk, DiskError, Table};
use flashorder_types::{Signer, Timestamp, Tuning};

use crate::stage::address;
use crate::wiring::{Route, Wired};
use crate::{Plugins, SetupError, Stage};

/// Why a replica could not start.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum StartError {
    /// The committee names something that this binary lacks.
    #[error(transparent)]
    Setup(#[from] SetupError),
    /// The store could not be read.
    #[error(transparent)]
    Disk(#[from] DiskError),
    /// The engine failed on stored evidence.
    #[error(transparent)]
    Engine(#[from] ActorError),
}

/// A replica that is ready to be driven.
#[non_exhaustive]
pub struct Replica {
    /// Its stages, in the order of [`StageId::ALL`](crate::StageId::ALL).
    pub stages: Vec<Box<dyn Stage>>,
    /// What to do, in order, before any input or timer.
    pub first_steps: Vec<Effects<Route>>,
}

impl Replica {
    /// Replays the committed blocks in `disk`, then starts each stage where they end.
    pub fn recover(
        signer: &Signer,
        tuning: &Tuning,
        plugins: &Plugins,
        disk: &dyn Disk,
        now: Timestamp,
    ) -> Result<Self, StartError> {
        let (committee, me) = (signer.committee(), signer.id());
        let (actor, application) = plugins.start(committee.rules())?;
        let mut sequencer = Sequencer::new(committee.clone(), actor);
        let mut executor = Executor::new(application, tuning);
        let mut frontier = Frontier::genesis(committee.size());
        let mut delivered = CertifiedBlock::genesis(committee.size());

        let mut replayed = Effects::default();
        for stored in CertifiedBlock::load_from(disk, Table::Blocks.at(frontier.height().next().0))
        {
            let stored = stored?;
            if stored.block.parent != delivered.block.id() {
                break;
            }
            let Some(sub_dag) = frontier.advance(&stored.block, disk)? else { break };
            for page in executor.execute(sequencer.commit(&sub_dag)?) {
                if disk.get(page.key())?.is_none() {
                    replayed.put(page.key(), &page);
                }
            }
            delivered = CertifiedBlock::clone(&stored);
        }

        let mut replica = Self { stages: Vec::new(), first_steps: vec![replayed] };
        replica.add(|effects| {
            let observing = sequencer.observes();
            let mut worker =
                Worker::new(signer.clone(), tuning.clone(), observing, disk, &frontier)?;
            flashorder_observation::recall(disk, committee, me, now, |id| worker.recall(id))?;
            worker.resume(disk, now, effects)?;
            Ok(worker)
        })?;
        let log_end = frontier.after_stored(disk, PartKind::Segment, me)?;
        replica.add(|_| Ok(Observer::new(signer.clone(), &log_end)))?;
        replica.add(|out| Depot::recover(signer.clone(), tuning, disk, frontier.clone(), out))?;
        replica.add(|out| Primary::recover(signer.clone(), tuning, disk, &frontier, out))?;
        replica
            .add(|out| Consensus::recover(signer.clone(), tuning.clone(), disk, &delivered, out))?;
        replica.add(|_| Ok(sequencer))?;
        replica.add(|_| Ok(executor))?;
        Ok(replica)
    }

    fn add<M: Wired + Send + 'static>(
        &mut self,
        build: impl FnOnce(&mut Effects<M::Output>) -> Result<M, DiskError>,
    ) -> Result<(), DiskError> {
        let mut effects = Effects::default();
        self.stages.push(Box::new(build(&mut effects)?));
        self.first_steps.push(address::<M>(effects));
        Ok(())
    }
}

impl std::fmt::Debug for Replica {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Replica").finish_non_exhaustive()
    }
}
