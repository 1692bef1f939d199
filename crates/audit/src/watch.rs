//! Seeing what the release rule and the engine see, without changing what they decide.

use std::collections::HashSet;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use flashorder_execution::Inspector;
use flashorder_ordering::{Access, Engine, EngineError, Needs, Order, Params, Protection, Window};
use flashorder_replica::{Plugins, SetupError};
use flashorder_sequencing::{AccessFn, ActorError, Decision, FairOrder, OrderingActor, Pending};
use flashorder_types::{Rules, Timestamp, TxId};

use crate::Target;

/// A window as the engine was given it, and the engine's answer.
#[derive(Clone, Debug)]
pub(crate) struct Seen {
    pub(crate) window: Window,
    pub(crate) order: Order,
    pub(crate) protection: Protection,
    /// By index in the window, which is also their sorted order.
    pub(crate) ids: Vec<TxId>,
    /// Receive times and read/write sets, which other engines may need even if this one does not.
    /// Empty unless this is the [`Notes::detailed`] window.
    pub(crate) times: Vec<Vec<u64>>,
    pub(crate) access: Vec<Access>,
}

/// Each replica's committed log, less what has been released, with its claimed receive times.
pub(crate) type Logs = Vec<Vec<(TxId, Timestamp)>>;

/// What passes between the replay loop and the actor inside it.
#[derive(Default)]
pub(crate) struct Notes {
    /// The length of the log.
    pub(crate) next_seq: u64,
    pub(crate) next_window: u64,
    pub(crate) detailed: Option<u64>,
    /// The last block's windows, less any in which everything had expired: those get no number.
    pub(crate) windows: Vec<Seen>,
    /// `logs` is filled at the first commit that releases one of these.
    pub(crate) targets: Vec<Target>,
    pub(crate) logs: Option<Logs>,
    ordered: Vec<(Window, Order)>,
}

#[derive(Clone, Default)]
pub(crate) struct Watch(Arc<Mutex<Notes>>);

impl Watch {
    pub(crate) fn notes(&self) -> MutexGuard<'_, Notes> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The ordering actor for `rules`, reporting here. One that is no engine has no rows to show, so it
    /// runs unwatched.
    pub(crate) fn actor(
        &self,
        rules: &Rules,
        plugins: &Plugins,
        inspector: Arc<dyn Inspector>,
    ) -> Result<Box<dyn OrderingActor>, SetupError> {
        let plain = plugins.actor(rules, inspector.clone())?;
        let Some(engine) = plugins.engine(rules) else { return Ok(plain) };
        let (protection, watch) = (engine.protection(), self.clone());
        let access = Arc::new(move |payload: &[u8]| inspector.access(payload));
        let inner = FairOrder::new(Arc::new(Tap { engine, watch: self.clone() }), access.clone());
        Ok(Box::new(Watched { inner, protection, access, watch }))
    }
}

struct Tap {
    engine: Arc<dyn Engine>,
    watch: Watch,
}

impl Engine for Tap {
    fn name(&self) -> &str {
        self.engine.name()
    }

    fn needs(&self) -> Needs {
        self.engine.needs()
    }

    fn protection(&self) -> Protection {
        self.engine.protection()
    }

    fn order(&self, window: &Window, params: &Params) -> Result<Order, EngineError> {
        let order = self.engine.order(window, params)?;
        self.watch.notes().ordered.push((window.clone(), order.clone()));
        Ok(order)
    }
}

/// Gives ids to the windows that its [`Tap`] saw.
struct Watched {
    inner: FairOrder,
    protection: Protection,
    access: Arc<AccessFn>,
    watch: Watch,
}

impl Watched {
    fn add_detail(&self, seen: &mut Seen, slots: &[u32], pending: &Pending) {
        let members: HashSet<_> = slots.iter().collect();
        for (log, times) in pending.logs().iter().zip(pending.times()) {
            let held = log.iter().zip(times).filter(|(slot, _)| members.contains(slot));
            seen.times.push(held.map(|(_, time)| time.0).collect());
        }
        let mut bodies: Vec<_> = slots.iter().filter_map(|&slot| pending.body(slot)).collect();
        bodies.sort_unstable_by_key(|body| body.id());
        seen.access = bodies.iter().map(|body| (self.access)(body.payload())).collect();
    }
}

impl OrderingActor for Watched {
    fn order(&mut self, pending: &Pending) -> Result<Decision, ActorError> {
        let decision = self.inner.order(pending)?;
        let notes = &mut *self.watch.notes();
        let mut found = false;
        for (slots, (window, order)) in decision.windows.iter().zip(notes.ordered.drain(..)) {
            let (mut ids, first_seq) = (vec![TxId([0; 32]); slots.len()], notes.next_seq);
            for (&slot, &index) in slots.iter().zip(order.sequence()) {
                // The sequencer refuses a slot without a body.
                let Some(body) = pending.body(slot) else { continue };
                ids[index as usize] = body.id();
                if !body.is_expired(pending.time()) {
                    found |= notes.targets.iter().any(|it| it.is(notes.next_seq, body.id()));
                    notes.next_seq += 1;
                }
            }
            if notes.next_seq > first_seq {
                let (protection, times, access) = (self.protection, Vec::new(), Vec::new());
                let mut seen = Seen { window, order, protection, ids, times, access };
                if notes.detailed == Some(notes.next_window) {
                    self.add_detail(&mut seen, slots, pending);
                }
                notes.windows.push(seen);
                notes.next_window += 1;
            }
        }
        if found && notes.logs.is_none() {
            let log = |(slots, times): (&Vec<u32>, &Vec<Timestamp>)| {
                let entries = slots.iter().zip(times);
                entries.filter_map(|(&slot, &time)| Some((pending.id(slot)?, time))).collect()
            };
            notes.logs = Some(pending.logs().iter().zip(pending.times()).map(log).collect());
        }
        Ok(decision)
    }
}
