//! The links between processes: who reaches whom, and when a frame arrives.

use std::rc::Rc;

use bytes::Bytes;
use flashorder_replica::wiring::Route;
use flashorder_replica::{Rejected, receive_decoded};
use flashorder_types::codec::{self, DecodeError};
use flashorder_types::messages::{Lane, Message};
use flashorder_types::{Committee, ReplicaId};
use rand::Rng;

use crate::{MS, Micros, Random};

/// The longest that a stall holds a frame up.
const MAX_STALL: Micros = 500 * MS;

/// How the links behave.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Weather {
    /// The usual one-way delay. Each frame's is within a tenth of it.
    pub(crate) delay: Micros,
    /// The chances that a frame is held up for long, lost, or delivered twice.
    pub(crate) stall: f64,
    pub(crate) loss: f64,
    pub(crate) duplication: f64,
    /// The most that a frame may be late by, while later ones in its lane pass it.
    pub(crate) reordering: Micros,
}

impl Weather {
    pub(crate) fn steady(delay: Micros) -> Self {
        Self { delay, ..Self::default() }
    }

    pub(crate) fn usual_delay(&self, random: &mut Random) -> Micros {
        random.random_range(self.delay * 9 / 10..=self.delay * 11 / 10)
    }
}

#[derive(Debug)]
pub(crate) struct Network {
    pub(crate) weather: Weather,
    /// Each process's side of the partition.
    pub(crate) sides: Vec<u8>,
    /// When the last frame in each lane of each link arrives.
    last: Vec<[Micros; 3]>,
}

impl Network {
    pub(crate) fn new(weather: Weather, processes: usize) -> Self {
        Self { weather, sides: vec![0; processes], last: vec![[0; 3]; processes * processes] }
    }

    pub(crate) fn joins(&self, from: usize, to: usize) -> bool {
        self.sides[from] == self.sides[to]
    }

    /// When each copy of a frame sent `now` arrives.
    pub(crate) fn arrivals(
        &mut self,
        (from, to): (usize, usize),
        lane: Lane,
        now: Micros,
        random: &mut Random,
    ) -> [Option<Micros>; 2] {
        let Weather { stall, loss, duplication, reordering, .. } = self.weather;
        if !self.joins(from, to) || random.random_bool(loss) {
            return [None; 2];
        }
        let mut at = now + self.weather.usual_delay(random);
        if random.random_bool(stall) {
            at += random.random_range(0..MAX_STALL);
        }
        if reordering > 0 {
            at += random.random_range(0..reordering);
        } else {
            let last = &mut self.last[from * self.sides.len() + to][lane as usize];
            at = at.max(*last);
            *last = at;
        }
        [Some(at), random.random_bool(duplication).then(|| at + random.random_range(0..MAX_STALL))]
    }
}

/// A frame on its way. It is decoded once for all its recipients, each of which verifies it.
#[derive(Debug)]
pub(crate) struct Frame {
    pub(crate) bytes: Bytes,
    pub(crate) message: Result<Message, DecodeError>,
}

impl Frame {
    pub(crate) fn new(bytes: Bytes) -> Rc<Self> {
        Rc::new(Self { message: codec::decode(&bytes), bytes })
    }

    pub(crate) fn receive(
        &self,
        committee: &Committee,
        from: ReplicaId,
    ) -> Result<Route, Rejected> {
        receive_decoded(committee, from, self.message.clone()?, &self.bytes)
    }
}
