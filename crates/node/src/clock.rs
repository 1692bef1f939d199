//! The time that the stages are handed.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Instant, SystemTime};

use flashorder_types::Timestamp;

/// Wall-clock time that never runs backwards or stands still. It follows the system clock when
/// that steps forward; a step back takes effect at the next restart.
#[derive(Debug)]
pub(crate) struct Clock {
    started: Instant,
    /// The wall-clock time of `started`, in microseconds.
    origin: AtomicU64,
}

impl Clock {
    /// Smaller differences are only the time between reading the two clocks.
    const STEP: u64 = 50_000;

    pub(crate) fn new() -> Self {
        Self { origin: AtomicU64::new(wall()), started: Instant::now() }
    }

    pub(crate) fn now(&self) -> Timestamp {
        let wall = wall();
        let elapsed = self.started.elapsed().as_micros() as u64;
        let steady = self.origin.load(Ordering::Relaxed) + elapsed;
        if wall > steady + Self::STEP {
            self.origin.fetch_max(wall - elapsed, Ordering::Relaxed);
            return Timestamp(wall);
        }
        Timestamp(steady)
    }
}

fn wall() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |since| since.as_micros() as u64)
}
