//! One type for all the stages, so that a driver needs one loop.

use flashorder_types::Timestamp;
use flashorder_types::machine::{Action, Effects, Machine};

use crate::wiring::{Input, Route, Wired};

/// The stages of a replica, in the order in which a transaction meets them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum StageId {
    /// Admits transactions and batches their bodies.
    Worker,
    /// Signs the log of first sightings.
    Observer,
    /// Holds everyone's batches and segments.
    BatchStore,
    /// Builds the DAG of certificates.
    Primary,
    /// Commits blocks of certificates.
    Consensus,
    /// Releases and orders windows.
    Sequencer,
    /// Applies them, and answers clients.
    Executor,
    /// Looks after checkpoints, snapshots and history.
    Checkpointer,
}

impl StageId {
    /// All of them, in order.
    pub const ALL: [StageId; 8] = [
        Self::Worker,
        Self::Observer,
        Self::BatchStore,
        Self::Primary,
        Self::Consensus,
        Self::Sequencer,
        Self::Executor,
        Self::Checkpointer,
    ];

    /// Those that sign things which must never be signed twice.
    pub(crate) const SIGNING: [StageId; 3] = [Self::Observer, Self::Primary, Self::Consensus];

    /// The name used in logs and metrics. Users' dashboards depend on these, so they do not follow the types.
    pub fn name(self) -> &'static str {
        ["worker", "observer", "depot", "primary", "consensus", "ordering", "execution", "keeper"]
            [self as usize]
    }

    /// Whether one step may run long, as it does where an engine or an application is called,
    /// or a snapshot hashed.
    pub fn is_blocking(self) -> bool {
        matches!(self, Self::Sequencer | Self::Executor | Self::Checkpointer)
    }
}

/// A state machine whose outputs are already addressed.
pub trait Stage: Send {
    /// Takes one input, which must be for this stage.
    fn handle(&mut self, input: Input, now: Timestamp) -> Effects<Route>;

    /// Does whatever is due.
    fn wake(&mut self, now: Timestamp) -> Effects<Route>;

    /// When it next wants to be woken.
    fn deadline(&self) -> Option<Timestamp>;
}

impl<M: Wired + Send> Stage for M {
    fn handle(&mut self, input: Input, now: Timestamp) -> Effects<Route> {
        let mut effects = Effects::default();
        match M::accept(input) {
            Some(input) => Machine::handle(self, input, now, &mut effects),
            None => effects.halt("an input reached the wrong stage"),
        }
        address::<M>(effects)
    }

    fn wake(&mut self, now: Timestamp) -> Effects<Route> {
        let mut effects = Effects::default();
        Machine::wake(self, now, &mut effects);
        address::<M>(effects)
    }

    fn deadline(&self) -> Option<Timestamp> {
        Machine::deadline(self)
    }
}

/// Replaces each of a machine's outputs with the deliveries that it stands for.
pub(crate) fn address<M: Wired>(effects: Effects<M::Output>) -> Effects<Route> {
    let route = |actions: Vec<Action<M::Output>>| {
        let mut routed = Vec::with_capacity(actions.len());
        for action in actions {
            match action {
                Action::Send(packet) => routed.push(Action::Send(packet)),
                Action::Emit(output) => M::route(output, &mut |to| routed.push(Action::Emit(to))),
            }
        }
        routed
    };
    let Effects { writes, immediate, durable, halt } = effects;
    Effects { writes, immediate: route(immediate), durable: route(durable), halt }
}
