//! Stages that may not speak yet, because the keeper's roll call is still open.

use flashorder_keeper::Gate;
use flashorder_mempool::primary;
use flashorder_types::Timestamp;
use flashorder_types::machine::{Action, Effects, Packet};

use crate::Stage;
use crate::wiring::{Event, Input, Route};

/// The most messages that one stage may have waiting. Later ones are lost, as in the network.
const MAX_HELD: usize = 64;

/// A stage whose messages to peers are held until the gate opens.
pub(crate) struct Gated {
    stage: Box<dyn Stage>,
    gate: Gate,
    held: Vec<Packet>,
}

impl Gated {
    pub(crate) fn new(stage: Box<dyn Stage>, gate: Gate) -> Self {
        Self { stage, gate, held: Vec::new() }
    }

    pub(crate) fn filter(&mut self, mut effects: Effects<Route>) -> Effects<Route> {
        if self.gate.is_open() {
            effects.durable.splice(..0, self.held.drain(..).map(Action::Send));
            return effects;
        }
        for actions in [&mut effects.immediate, &mut effects.durable] {
            for action in actions.extract_if(.., |action| matches!(action, Action::Send(_))) {
                if let (Action::Send(packet), true) = (action, self.held.len() < MAX_HELD) {
                    self.held.push(packet);
                }
            }
        }
        effects
    }
}

impl Stage for Gated {
    fn handle(&mut self, input: Input, now: Timestamp) -> Effects<Route> {
        let effects = self.stage.handle(input, now);
        self.filter(effects)
    }

    fn wake(&mut self, now: Timestamp) -> Effects<Route> {
        let effects = self.stage.wake(now);
        self.filter(effects)
    }

    fn deadline(&self) -> Option<Timestamp> {
        self.stage.deadline()
    }
}

/// Stands in for a stage while a replica that is rejoining learns its fences.
pub(crate) struct Absent;

impl Stage for Absent {
    fn handle(&mut self, input: Input, _: Timestamp) -> Effects<Route> {
        let mut effects = Effects::default();
        // Another replica may be rejoining too, and need our answer.
        if let Input::Primary(primary::Input::RollCall(peer, fetch)) = input {
            effects.emit(Event::Serve(peer, fetch).into());
        }
        effects
    }

    fn wake(&mut self, _: Timestamp) -> Effects<Route> {
        Effects::default()
    }

    fn deadline(&self) -> Option<Timestamp> {
        None
    }
}
