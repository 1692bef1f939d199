//! When transactions are due. Times count from the start of the run.

use std::time::Duration;

use super::Rate;

const NANOS: u128 = 1_000_000_000;
const RATE_PER_PAUSED_MS: u64 = 5_000;
const LONGEST_PAUSE_MS: u64 = 10;
const MIN_WINDOW: f64 = 512.0;
const FIRST_WINDOW: f64 = 2_048.0;
/// The closed loop keeps this much work outstanding, or twice the fastest confirmation if that is
/// more, so that distant replicas are saturated too.
const QUEUE: Duration = Duration::from_millis(400);
/// A whole window takes this long to send. Sent at once, it would cross the stages as one lump and
/// leave all but one of them idle.
const SPREAD: Duration = Duration::from_millis(100);
/// The share of the window that is kept from one sample to the next, however little commits.
const DECAY: f64 = 0.95;

pub(super) struct Pace {
    rate: Rate,
    window: f64,
    max_window: f64,
    last: Duration,
}

impl Pace {
    pub(super) fn new(rate: Rate, max_outstanding: usize) -> Self {
        let max_window = max_outstanding as f64;
        Self { rate, window: FIRST_WINDOW.min(max_window), max_window, last: Duration::ZERO }
    }

    /// How many transactions the schedule has before `time`. The closed loop has no schedule.
    pub(super) fn scheduled_before(&self, time: Duration) -> u64 {
        match self.rate {
            Rate::PerSecond(rate) => (time.as_nanos() * u128::from(rate)).div_ceil(NANOS) as u64,
            Rate::Max => 0,
        }
    }

    /// The time from one frame to the next. Each frame wakes every replica, so the busier they are,
    /// the more is sent at once. The wait counts in the open loop's latency.
    pub(super) fn pause(&self) -> Duration {
        let rate = if let Rate::PerSecond(rate) = self.rate { rate } else { u64::MAX };
        Duration::from_millis((rate / RATE_PER_PAUSED_MS).clamp(1, LONGEST_PAUSE_MS))
    }

    /// How many more to send at `now`. The closed loop sends nothing that the client has no `room` for.
    pub(super) fn due(
        &mut self,
        now: Duration,
        submitted: u64,
        unsettled: usize,
        room: usize,
    ) -> u64 {
        if self.rate != Rate::Max {
            return self.scheduled_before(now).saturating_sub(submitted);
        }
        let waited = now.saturating_sub(std::mem::replace(&mut self.last, now));
        let share = self.window * waited.div_duration_f64(SPREAD);
        share.ceil().min(self.window - unsettled as f64).min(room as f64) as u64
    }

    /// The time from which latency runs for transaction number `index`, sent at `now`.
    pub(super) fn start_of(&self, index: u64, now: Duration) -> Duration {
        match self.rate {
            Rate::PerSecond(rate) => {
                Duration::new(index / rate, (index % rate * NANOS as u64 / rate) as u32)
            }
            Rate::Max => now,
        }
    }

    /// Sizes the window by Little's law. While the committee has room, latency is below the time
    /// aimed at, and so the window grows. That takes many seconds with distant replicas, so each
    /// commit that met no queue also makes room for two more.
    pub(super) fn adapt(&mut self, throughput: f64, fastest: Duration, unqueued: u64) {
        let wanted = throughput * QUEUE.max(fastest * 2).as_secs_f64();
        self.window += 2.0 * unqueued as f64;
        self.window = wanted.max(self.window * DECAY).max(MIN_WINDOW).min(self.max_window);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_late_transaction_keeps_its_scheduled_time() {
        let (mut pace, ms) = (Pace::new(Rate::PerSecond(400), 1), Duration::from_millis);
        assert_eq!(pace.due(ms(1_000), 100, 100, 0), 300);
        assert_eq!(Pace::new(Rate::Max, 4_096).due(ms(1_000), 100, 100, 7), 7);
        assert_eq!(pace.start_of(100, ms(1_000)), ms(250));
        assert_eq!(pace.start_of(402, ms(2_000)), ms(1_005));
    }

    #[test]
    fn commits_that_meet_no_queue_open_the_window_before_the_rate_shows_it() {
        let mut pace = Pace::new(Rate::Max, 49_152);
        pace.adapt(1_000.0, Duration::from_millis(450), 2_048);
        assert_eq!(pace.window, 3.0 * FIRST_WINDOW * DECAY);
    }

    #[test]
    fn the_closed_loop_saturates_near_and_far_committees_with_a_short_queue() {
        for (capacity, base, latency) in [(1e5, 0.05, 0.4), (3e3, 0.05, 0.4), (2e4, 0.6, 1.2)] {
            let mut pace = Pace::new(Rate::Max, 49_152);
            for _ in 0..30 {
                pace.adapt((pace.window / base).min(capacity), Duration::from_secs_f64(base), 0);
            }
            assert!((pace.window / capacity - latency).abs() < 0.01, "{}", pace.window);
        }
    }
}
