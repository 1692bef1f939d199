//! A removed member's last step: staying until its successors no longer need its store.

use std::collections::BTreeMap;
use std::sync::Arc;

use flashorder_types::machine::Effects;
use flashorder_types::messages::{Message, Pull, Wanted};
use flashorder_types::{Committee, Timestamp, Tuning, earliest};

use super::Turns;
use crate::wiring::{Event, Input, Route};
use crate::{Membership, Stage};

/// In units of `catch_up_delay`: how long the last f successors have, once a quorum votes. They can get
/// the state from that quorum. One may also be waiting for our address.
const STRAGGLERS: u32 = 3;

pub(crate) struct Retiring {
    tuning: Tuning,
    successors: Arc<Committee>,
    /// By source, for the successors: whether it votes, in their epoch or a later one.
    voting: BTreeMap<usize, bool>,
    turns: Turns,
    stop_at: Option<Timestamp>,
}

impl Retiring {
    pub(crate) fn new(membership: &Membership, tuning: &Tuning, now: Timestamp) -> Self {
        let successors = membership.committee.clone();
        let places = membership.sources_among(&successors).into_iter().enumerate();
        let is_long_over = membership.lineage.newest().epoch() > successors.epoch();
        Self {
            voting: places.filter_map(|(source, place)| place.map(|_| (source, false))).collect(),
            turns: Turns::new(membership.sources.len(), 10 * tuning.fetch_delay),
            stop_at: is_long_over.then_some(now),
            tuning: tuning.clone(),
            successors,
        }
    }

    fn stop_by(&mut self, time: Timestamp) {
        self.stop_at = earliest([self.stop_at, Some(time)]);
    }
}

impl Stage for Retiring {
    fn handle(&mut self, input: Input, now: Timestamp) -> Effects<Route> {
        let Input::Answer(source, messages) = input else { return Effects::default() };
        self.turns.answered(source, now + 2 * self.tuning.fetch_delay);
        // Clients that hold only our committee's file learn of the next one from us, so we linger.
        let linger = self.tuning.catch_up_delay;
        for message in messages {
            match message {
                Message::Voting(epoch) if epoch >= self.successors.epoch() => {
                    self.voting.entry(source).and_modify(|votes| *votes = true);
                }
                Message::Handover(later) if later.follow(&self.successors).is_ok() => {
                    self.stop_by(now + linger);
                }
                _ => {}
            }
        }
        match self.voting.values().filter(|votes| **votes).count() {
            all if all == self.successors.size() => self.stop_by(now + linger),
            most if most >= self.successors.quorum() => self.stop_by(now + STRAGGLERS * linger),
            _ => {}
        }
        self.wake(now)
    }

    fn wake(&mut self, now: Timestamp) -> Effects<Route> {
        let mut effects = Effects::default();
        if self.stop_at.take_if(|due| *due <= now).is_some() {
            effects.emit(Event::Retired.into());
        }
        for source in (0..self.turns.due.len()).filter(|source| self.turns.take(*source, now)) {
            let pull = Pull { known: self.successors.epoch(), wanted: Wanted::Nothing };
            effects.emit(Event::ask(source, pull).into());
        }
        effects
    }

    fn deadline(&self) -> Option<Timestamp> {
        earliest([self.turns.deadline(), self.stop_at])
    }
}
