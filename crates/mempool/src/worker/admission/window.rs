//! How many submissions the replica wants in flight, from all its clients together.
//!
//! Too few leave the committee idle, and too many only queue, in front of everyone's next
//! transaction. By Little's law, what is in flight takes a given time to commit if it is as much as
//! commits in that time. So the window is what was executed lately. While the committee has room,
//! commits take less than the time aimed at, and the window grows.
//!
//! All replicas execute the same log, so they come to about the same window. It counts no more than
//! this replica's own clients brought, though: a client that sends each replica other transactions
//! would have n windows in flight. No repeat or refusal counts.

use std::time::Duration;

use flashorder_types::Timestamp;

/// The time that a commit should take under full load, if the replicas are close together: this much,
const TARGET: Duration = Duration::from_millis(200);
/// and this for each pair of them. A round's fixed cost grows with the pairs, and a target near that
/// cost would leave the window no room to grow.
const TARGET_PER_PAIR: Duration = Duration::from_millis(8);
/// Committees outside this range count as its nearer end.
const REPLICAS: (usize, usize) = (5, 25);
/// Otherwise it is this many round trips, which is about two unloaded commits.
const ROUND_TRIPS: u32 = 10;
const LONGEST_TARGET: Duration = Duration::from_secs(10);
/// A window that is not in use has this much room, so that a burst need not wait for it to grow. A
/// larger committee takes longer over each transaction, so it gets no more than a small one.
const RESTING_SIZE: u64 = 4_000;
/// One that is in use may fall to this many transactions a second.
const LEAST_RATE: u64 = 1_000;
/// Many connections need more, or each request would hold too little to be worth its cost. Each
/// active one lengthens the target by this much,
const TARGET_PER_CONNECTION: Duration = Duration::from_millis(1);
/// and raises the least size by between these two,
const PER_CONNECTION: (u64, u64) = (16, 64);
/// up to this many of them.
const MOST_CONNECTIONS: usize = 1_024;
/// Between those two they get what commits in this time.
const CROWDED_TARGET: Duration = Duration::from_secs(4);
/// The window takes this many times the target to follow a fall in the rate, so that it outlasts the
/// gaps between commits.
const FALL: u32 = 4;

/// How the window is being used.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Use {
    pub(super) in_flight: usize,
    /// The most that has lately been in flight or waiting.
    pub(super) peak: usize,
    /// The connections that are active.
    pub(super) connections: usize,
}

#[derive(Debug)]
pub(super) struct Window {
    size: u64,
    largest: u64,
    shortest_target: Duration,
    /// The round trip when it meets no queue, once one has been measured.
    round_trip: Option<Duration>,
    /// The transactions executed, and the new ones taken from clients, within about the target.
    pub(super) executed: u64,
    pub(super) taken: u64,
    /// The time that all of them have spent in flight, in microseconds.
    waited: u64,
    updated: Timestamp,
}

/// What is left of `amount` after `elapsed`, if it fades over about `memory`.
fn fade(amount: u64, elapsed: Duration, memory: Duration) -> u64 {
    (u128::from(amount) * memory.as_micros() / (memory + elapsed).as_micros()) as u64
}

impl Window {
    pub(super) fn new(largest: usize, replicas: usize) -> Self {
        let mut window = Self {
            size: 0,
            largest: largest as u64,
            shortest_target: TARGET
                + TARGET_PER_PAIR * replicas.clamp(REPLICAS.0, REPLICAS.1).pow(2) as u32,
            round_trip: None,
            executed: 0,
            taken: 0,
            waited: 0,
            updated: Timestamp(0),
        };
        window.update(window.updated, Use::default());
        window
    }

    pub(super) fn size(&self) -> usize {
        self.size as usize
    }

    /// How long a transaction is in flight at present, by Little's law.
    pub(super) fn latency(&self) -> Duration {
        Duration::from_micros(self.waited / self.taken.max(1))
    }

    /// Takes the time in which our headers are certified. Load lengthens it, so the least counts.
    /// That creeps up, in case the replicas have moved apart.
    pub(super) fn set_round_trip(&mut self, measured: Duration) {
        self.round_trip = Some(self.round_trip.map_or(measured, |it| measured.min(it + it / 256)));
    }

    pub(super) fn update(&mut self, now: Timestamp, Use { in_flight, peak, connections }: Use) {
        let connections = connections.min(MOST_CONNECTIONS);
        let elapsed = now.since(std::mem::replace(&mut self.updated, now));
        let far = self.round_trip.unwrap_or_default() * ROUND_TRIPS;
        let target = far.clamp(
            self.shortest_target + TARGET_PER_CONNECTION * connections as u32,
            LONGEST_TARGET,
        );
        self.executed = fade(self.executed, elapsed, target);
        self.taken = fade(self.taken, elapsed, target);
        let waited = in_flight as u64 * elapsed.min(target).as_micros() as u64;
        self.waited = fade(self.waited + waited, elapsed, target);
        let floor = if 2 * peak >= self.size() && peak > 0 {
            LEAST_RATE * target.as_millis() as u64 / 1_000
        } else {
            RESTING_SIZE * target.as_millis() as u64 / self.shortest_target.as_millis() as u64
        };
        let [low, high] = [PER_CONNECTION.0, PER_CONNECTION.1].map(|it| it * connections as u64);
        let lately = self.executed.min(self.taken);
        let crowded = lately * CROWDED_TARGET.as_millis() as u64 / target.as_millis() as u64;
        let least = floor + crowded.clamp(low, high);
        let before = fade(self.size, elapsed, target * FALL);
        self.size = lately.max(before).max(least).min(self.largest);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const STEP: Duration = Duration::from_millis(50);

    /// Keeps a committee with this `capacity` and unloaded latency full for 30 s, by way of `doors`
    /// replicas that are each sent other transactions. Gives its throughput and latency at the end.
    fn saturate(window: &mut Window, capacity: f64, unloaded: f64, doors: u64) -> (f64, f64) {
        let (mut rate, in_flight) = (0.0, |window: &Window| (doors * window.size) as f64);
        for _ in 0..600 {
            rate = (in_flight(window) / unloaded).min(capacity);
            let executed = (rate * STEP.as_secs_f64()) as u64;
            window.executed += executed;
            window.taken += executed / doors;
            window.set_round_trip(Duration::from_secs_f64(unloaded / 5.0));
            let in_flight = window.size();
            window
                .update(window.updated + STEP, Use { in_flight, peak: in_flight, connections: 0 });
        }
        (rate, in_flight(window) / rate)
    }

    #[test]
    fn near_and_far_committees_are_kept_full_with_a_short_queue_as_their_capacity_changes() {
        let mut window = Window::new(1 << 20, 5);
        for (capacity, unloaded, doors, most) in
            [(5e4, 0.6, 1, 1.21), (2e5, 0.03, 1, 0.41), (2e3, 0.03, 1, 0.41), (1e5, 0.03, 5, 0.41)]
        {
            let (rate, latency) = saturate(&mut window, capacity, unloaded, doors);
            assert!(rate == capacity && latency <= most, "{rate} tx/s at {latency} s");
            assert!((window.latency().as_secs_f64() / latency - 1.0).abs() < 0.1, "{window:?}");
        }
    }

    #[test]
    fn many_connections_get_room_for_full_requests_only_if_the_committee_is_fast_enough() {
        let sizes = [0, 14_000, 30_000].map(|executed| {
            let mut window =
                Window { size: 0, executed, taken: executed, ..Window::new(1 << 20, 5) };
            window.update(Timestamp(0), Use { in_flight: 1, peak: 1, connections: 1_000 });
            window.size()
        });
        assert_eq!(sizes, [17_400, 41_400, 65_400]);
    }

    #[test]
    fn a_larger_committee_is_kept_full_although_its_rounds_alone_take_longer() {
        let mut window = Window::new(1 << 20, 9);
        for _ in 0..600 {
            // The replicas are close together, and a commit takes 450 ms for lack of CPU.
            let rate = (window.size() as f64 / 0.45).min(3e4);
            let executed = (rate * STEP.as_secs_f64()) as u64;
            (window.executed, window.taken) = (window.executed + executed, window.taken + executed);
            let (in_flight, peak) = (window.size(), window.size());
            window.update(window.updated + STEP, Use { in_flight, peak, connections: 0 });
        }
        assert!((24_800..=25_440).contains(&window.size()), "{window:?}");
    }

    #[test]
    fn it_stays_within_its_limit_and_comes_to_rest_after_a_lull() {
        let mut window = Window::new(10_000, 5);
        saturate(&mut window, 1e6, 0.03, 1);
        assert_eq!(window.size(), 10_000);
        window.update(window.updated + Duration::from_secs(60), Use::default());
        assert_eq!(window.size(), 4_000);
    }
}
