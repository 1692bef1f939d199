//! Building the stages from whatever the store holds. A first start is the case where it is empty.

use std::sync::Arc;

use flashorder_checkpointer::{self as checkpointer, Checkpointer, Delivered, Snapshot, Standing};
use flashorder_consensus::Consensus;
use flashorder_execution::Inspector;
use flashorder_mempool::batch_store::BatchStore;
use flashorder_mempool::observer::{self, Observer};
use flashorder_mempool::primary::Primary;
use flashorder_mempool::worker::Worker;
use flashorder_types::machine::{Effects, Machine};
use flashorder_types::messages::{
    CertifiedBlock, Chunk, Message, PartKind, Signatures, Stored, Verified,
};
use flashorder_types::storage::{Disk, DiskError, EpochView, Key, Table, Write};
use flashorder_types::{Committee, Page, Signer, Timestamp, Tuning};

use crate::following::{Follower, Joining, Retiring};
use crate::gate::{Absent, Gated};
use crate::membership::newest_snapshot;
use crate::placing::Placement;
use crate::stage::address;
use crate::wiring::{Route, Wired};
use crate::{
    History, Identity, Membership, Plugins, Replay, ReplayError, Role, Stage, StageId, StartError,
};

/// A replica that is ready to be driven.
#[non_exhaustive]
pub struct Replica {
    /// Its stages, in the order of [`StageId::ALL`].
    pub stages: Vec<Box<dyn Stage>>,
    /// What to do, in order, before any input or timer.
    pub first_steps: Vec<Effects<Route>>,
    /// What its application can tell from a payload alone, if that runs.
    pub inspector: Option<Arc<dyn Inspector>>,
    /// Where it stands among the committees of its log.
    pub membership: Membership,
}

type Built = (Box<dyn Stage>, Effects<Route>);

/// Where a process that does not vote has the stage that talks to its sources.
const BATCH_STORE: usize = StageId::BatchStore as usize;

impl Replica {
    /// Loads the newest certified snapshot in `disk`, replays the committed blocks after it, and
    /// starts each stage where they end. [`Identity::prepare`] must have been applied to `disk`.
    pub fn recover(
        identity: impl Into<Identity>,
        tuning: &Tuning,
        plugins: &Plugins,
        disk: &dyn Disk,
        now: Timestamp,
    ) -> Result<Self, StartError> {
        let membership = identity.into().membership(disk)?;
        let disk = &EpochView::new(disk, membership.committee.epoch());
        let mut built = StageId::ALL.map(|_| unstarted(Absent));
        let mut inspector = None;
        match membership.role {
            Role::Joining => built[BATCH_STORE] = unstarted(Joining::new(&membership, tuning)),
            Role::Retired => {
                built[BATCH_STORE] = unstarted(Retiring::new(&membership, tuning, now))
            }
            Role::Member(_) | Role::Follower => {
                let replay = restore(&membership.committee, plugins, disk)?;
                inspector = Some(replay.executor.inspector());
                start(&mut built, replay, &membership, tuning, disk, now)?;
            }
        }

        let placement = Placement::of(&membership);
        let place = |(id, (mut stage, first_step)): (StageId, Built)| {
            if let Some((tamper, signer)) = plugins.tamper.as_ref().zip(membership.signer()) {
                stage = tamper(signer, id, stage);
            }
            (placement.around(stage), placement.apply(first_step))
        };
        let (stages, first_steps) = StageId::ALL.into_iter().zip(built).map(place).unzip();
        Ok(Self { stages, first_steps, inspector, membership })
    }
}

fn unstarted(stage: impl Stage + 'static) -> Built {
    (Box::new(stage), Effects::default())
}

/// Puts in `built` the stages that go on from the snapshot in `replay`.
fn start(
    built: &mut [Built],
    mut replay: Replay,
    membership: &Membership,
    tuning: &Tuning,
    disk: &dyn Disk,
    now: Timestamp,
) -> Result<(), StartError> {
    let (mut effects, snapshot) = (Effects::default(), replay.frontier.height());
    let start = (&replay.block, &replay.frontier, replay.base);
    let mut checkpointer =
        Checkpointer::recover(membership.seat(), tuning.clone(), disk, start, now, &mut effects)?;
    let standing = membership.signer().map(|_| Standing::of(disk, tuning)).transpose()?;
    if standing == Some(Standing::Outdated) {
        return Err(StartError::KeyInUse);
    }
    if standing != Some(Standing::Rejoining) {
        catch_up(&mut replay, &membership.committee, &mut checkpointer, disk, now, &mut effects)?;
        match membership.signer() {
            Some(signer) => {
                for (id, stage) in
                    StageId::ALL.into_iter().zip(voting(signer, tuning, disk, &replay, now)?)
                {
                    built[id as usize] = gate(id, stage);
                }
            }
            None => {
                built[BATCH_STORE] = unstarted(Follower::new(membership, tuning, &replay, snapshot))
            }
        }
        built[StageId::Sequencer as usize] = unstarted(replay.sequencer);
        built[StageId::Executor as usize] = unstarted(replay.executor);
    }
    built[StageId::Checkpointer as usize] =
        (Box::new(checkpointer), address::<Checkpointer>(effects));
    Ok(())
}

fn gate(id: StageId, (stage, first_step): Built) -> Built {
    if !StageId::SIGNING.contains(&id) {
        return (stage, first_step);
    }
    (Box::new(Gated::new(stage, first_step)), Effects::default())
}

/// The state at the newest certified snapshot in `disk`.
fn restore(
    committee: &Arc<Committee>,
    plugins: &Plugins,
    disk: &dyn Disk,
) -> Result<Replay, StartError> {
    let mut replay = Replay::new(committee, plugins)?;
    let kept = replay.executor.application().kept();
    let Some(checkpoint) = newest_snapshot(disk)?.map(|it| it.checkpoint) else {
        return match kept.filter(|kept| kept.entries > 0) {
            Some(kept) => Err(StartError::ApplicationAhead(kept.height)),
            None => Ok(replay),
        };
    };
    let snapshot = Snapshot::load(disk, &checkpoint)?;

    let mut history = StoredHistory(disk);
    let mut connects = |entries| {
        entries == checkpoint.entries
            || entries < checkpoint.entries && history.page(entries).is_ok()
    };
    if let Some(kept) = kept.filter(|kept| connects(kept.entries)) {
        match replay.restore((snapshot.clone(), &checkpoint), Some(kept.entries), &mut history) {
            Ok(()) => return Ok(replay),
            Err(why) => tracing::warn!("the application's own state is of no use: {why}"),
        }
        drop(replay);
        replay = Replay::new(committee, plugins)?;
    }
    replay.restore((snapshot, &checkpoint), None, &mut history)?;
    Ok(replay)
}

struct StoredHistory<'a>(&'a dyn Disk);

impl History for StoredHistory<'_> {
    type Error = StartError;

    fn chunk(&mut self, key: Key) -> Result<Verified<Chunk>, StartError> {
        Ok(Chunk::load(self.0, key)?.ok_or_else(|| DiskError::damaged(key, "it is missing"))?)
    }

    fn page(&mut self, seq: u64) -> Result<Verified<Page>, StartError> {
        let page = Page::load_from(self.0, Table::Log.at(seq)).next().transpose()?;
        let missing = || DiskError::damaged(Table::Log.at(seq), "a page is missing");
        Ok(page.filter(|page| page.first_seq == seq).ok_or_else(missing)?)
    }

    fn altered(&self, key: Key) -> StartError {
        DiskError::damaged(key, "it is not what was certified").into()
    }

    fn refused(&self, cause: ReplayError) -> StartError {
        cause.into()
    }
}

/// Executes the stored blocks for as long as the store has all that they add.
fn catch_up(
    replay: &mut Replay,
    committee: &Committee,
    checkpointer: &mut Checkpointer,
    disk: &dyn Disk,
    now: Timestamp,
    effects: &mut Effects<checkpointer::Output>,
) -> Result<(), StartError> {
    let mut intact = true;
    for stored in
        CertifiedBlock::load_from(disk, Table::Blocks.at(replay.frontier.height().next().0))
    {
        let stored = stored?;
        if stored.block.parent != replay.block.id() || replay.sequencer.has_ended() {
            break;
        }
        let Some(sub_dag) = replay.frontier.advance(&stored.block, committee, disk)? else { break };
        let (pages, reached) = replay.apply(&stored.block, &sub_dag)?;
        for page in pages {
            // A stored page that differs came from an engine that diverged and has been mended.
            if intact && Page::load(disk, page.key())?.is_none_or(|stored| *stored != page) {
                effects.writes.push(Write::DeleteRange(Table::Log.at(page.first_seq).onwards()));
                intact = false;
            }
            if !intact {
                effects.put(page.key(), &Message::Page(page.into()));
            }
        }
        // It is no longer known which of the inbox the later parts need, so this lets none of it go.
        let delivered = Delivered::new(&sub_dag, stored, replay.frontier.clone(), 0);
        Machine::handle(checkpointer, checkpointer::Input::Delivered(delivered), now, effects);
        Machine::handle(
            checkpointer,
            checkpointer::Input::Executed(sub_dag.height, reached),
            now,
            effects,
        );
        if let Some(reason) = effects.halt.take() {
            return Err(StartError::Diverged(reason));
        }
    }
    Ok(())
}

/// The stages that come before ordering.
fn voting(
    signer: &Signer,
    tuning: &Tuning,
    disk: &dyn Disk,
    replay: &Replay,
    now: Timestamp,
) -> Result<Vec<Built>, DiskError> {
    let Replay { block, frontier, sequencer, .. } = replay;
    let (committee, me) = (signer.committee(), signer.id());
    let stored = CertifiedBlock::load(disk, Table::Blocks.at(block.height().0))?;
    let signatures = stored.map_or_else(Signatures::default, |stored| stored.signatures.clone());
    let delivered = CertifiedBlock { block: block.clone(), signatures };
    let log_end = frontier.after_stored(disk, PartKind::Segment, me)?;
    Ok(vec![
        build(|effects| {
            let observing = sequencer.observes();
            let mut worker =
                Worker::new(signer.clone(), tuning.clone(), observing, disk, frontier, now)?;
            observer::recall(disk, committee, me, now, |id| worker.recall(id))?;
            worker.resume(disk, now, effects)?;
            sequencer.unlogged_by(me).for_each(|id| worker.adopt(id, now, effects));
            Ok(worker)
        })?,
        build(|_| Ok(Observer::new(signer.clone(), &log_end)))?,
        build(|effects| {
            BatchStore::recover(signer.clone(), tuning, disk, frontier.clone(), effects)
        })?,
        build(|effects| {
            Primary::recover(
                signer.clone(),
                tuning,
                disk,
                frontier,
                delivered.block.version,
                effects,
            )
        })?,
        build(|effects| {
            Consensus::recover(signer.clone(), tuning.clone(), disk, &delivered, effects)
        })?,
    ])
}

fn build<M: Wired + Send + 'static>(
    make: impl FnOnce(&mut Effects<M::Output>) -> Result<M, DiskError>,
) -> Result<Built, DiskError> {
    let mut effects = Effects::default();
    Ok((Box::new(make(&mut effects)?), address::<M>(effects)))
}

impl std::fmt::Debug for Replica {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Replica").finish_non_exhaustive()
    }
}
