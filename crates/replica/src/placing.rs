//! Placing a stage's effects in its process: the stages know neither their epoch's part of the store,
//! nor that a follower has sources in place of peers.

use flashorder_types::Timestamp;
use flashorder_types::machine::{Action, Effects, Packet, Recipient};

use crate::wiring::{Event, Input, Route};
use crate::{Membership, Stage};

#[derive(Clone, Copy)]
pub(crate) struct Placement {
    epoch: i32,
    votes: bool,
}

impl Placement {
    pub(crate) fn of(membership: &Membership) -> Self {
        let epoch = membership.committee.epoch().cast_signed();
        Self { epoch, votes: membership.signer().is_some() }
    }

    pub(crate) fn apply(self, mut effects: Effects<Route>) -> Effects<Route> {
        if self.epoch != 0 {
            effects.writes = effects.writes.into_iter().map(|it| it.shifted(self.epoch)).collect();
        }
        for action in effects.immediate.iter_mut().filter(|_| !self.votes) {
            if let Action::Send(Packet { to: Recipient::One(source), frame, .. }) = action {
                *action = Action::Emit(Event::Ask(source.index(), frame.clone()).into());
            }
        }
        effects
    }

    pub(crate) fn around(self, stage: Box<dyn Stage>) -> Box<dyn Stage> {
        Box::new(Placed(self, stage))
    }
}

struct Placed(Placement, Box<dyn Stage>);

impl Stage for Placed {
    fn handle(&mut self, input: Input, now: Timestamp) -> Effects<Route> {
        self.0.apply(self.1.handle(input, now))
    }

    fn wake(&mut self, now: Timestamp) -> Effects<Route> {
        self.0.apply(self.1.wake(now))
    }

    fn deadline(&self) -> Option<Timestamp> {
        self.1.deadline()
    }
}
