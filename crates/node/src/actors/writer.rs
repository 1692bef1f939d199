//! Group commit: one write and one sync for all the steps that queued while the last was made.

use std::mem;
use std::sync::Arc;
use std::time::{Duration, Instant};

use flashorder_replica::wiring::Route;
use flashorder_types::machine::Action;
use flashorder_types::storage::Write;
use ractor::{Actor, ActorProcessingErr, ActorRef};

use crate::credit::Credit;
use crate::disk::StoreDisk;
use crate::mailboxes::{ToReader, ToWriter};
use crate::router::Router;

/// Writes that nothing waits for are held this long, or until they come to this many bytes, in the
/// hope of sharing a commit with some that something does wait for.
const LINGER: Duration = Duration::from_millis(20);
const MAX_HELD_BYTES: usize = 2 << 20;

pub(crate) struct Writer;

pub(crate) struct State {
    disk: StoreDisk,
    router: Arc<Router>,
    writes: Vec<Write>,
    bytes: usize,
    steps: Vec<(Vec<Action<Route>>, Credit)>,
    reads: Vec<ToReader>,
    /// Whether anything has been written since the last sync.
    unsynced: bool,
    commit_queued: bool,
}

impl State {
    pub(crate) fn new(disk: StoreDisk, router: Arc<Router>) -> Self {
        let (writes, steps, reads) = Default::default();
        Self { disk, router, writes, bytes: 0, steps, reads, unsynced: false, commit_queued: false }
    }

    fn commit(&mut self) -> Result<(), ActorProcessingErr> {
        self.unsynced |= !self.writes.is_empty();
        let sync = self.unsynced && self.steps.iter().any(|(durable, _)| !durable.is_empty());
        if sync || !self.writes.is_empty() {
            let started = Instant::now();
            let writes = mem::take(&mut self.writes);
            let _step = self.router.vitals.disk.time(self.router.clock.now());
            self.router.metrics.store.measure(|| self.disk.commit(writes, sync))?;
            self.router.metrics.committed(self.bytes, started.elapsed());
        }
        (self.unsynced, self.bytes, self.commit_queued) = (self.unsynced && !sync, 0, false);
        for (durable, credit) in self.steps.drain(..) {
            durable.into_iter().for_each(|action| self.router.perform(action, &credit));
        }
        self.reads.drain(..).for_each(|read| self.router.to_reader(read));
        Ok(())
    }
}

impl Actor for Writer {
    type Msg = ToWriter;
    type State = State;
    type Arguments = State;

    async fn pre_start(
        &self,
        _: ActorRef<ToWriter>,
        state: State,
    ) -> Result<State, ActorProcessingErr> {
        Ok(state)
    }

    async fn handle(
        &self,
        myself: ActorRef<ToWriter>,
        message: ToWriter,
        state: &mut State,
    ) -> Result<(), ActorProcessingErr> {
        let first = state.steps.is_empty();
        let urgent = match message {
            ToWriter::Commit => return state.commit(),
            ToWriter::ThenRead(read) => {
                state.reads.push(read);
                true
            }
            ToWriter::Step { writes, durable, credit } => {
                let size =
                    |write: &Write| if let Write::Put(_, value) = write { value.len() } else { 0 };
                state.bytes += writes.iter().map(size).sum::<usize>();
                state.writes.extend(writes);
                let urgent = !durable.is_empty() || state.bytes >= MAX_HELD_BYTES;
                state.steps.push((durable, credit));
                urgent
            }
        };
        if urgent && !mem::replace(&mut state.commit_queued, true) {
            myself.send_message(ToWriter::Commit)?;
        } else if first && !state.commit_queued {
            myself.send_after(LINGER, || ToWriter::Commit);
        }
        Ok(())
    }

    async fn post_stop(
        &self,
        _: ActorRef<ToWriter>,
        state: &mut State,
    ) -> Result<(), ActorProcessingErr> {
        Ok(state.disk.commit(mem::take(&mut state.writes), true)?)
    }
}
