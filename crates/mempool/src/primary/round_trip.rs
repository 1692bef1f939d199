//! How long the network takes at present, going by our own headers.
//!
//! A sample is the time from sending a header until n − f replicas have stored it. Those are the
//! fastest, so liars cannot lengthen it at will. The stages that wait for something which an honest
//! peer sends unasked scale their patience by it.

use std::collections::VecDeque;
use std::time::Duration;

use flashorder_types::machine::Effects;

use super::Output;

/// The estimate is the median of this many, so one stall does not move it. Two short samples in a row
/// lower it at once, so that a network which has recovered is not waited for.
const SAMPLES: usize = 5;

/// Telling an author that its tip is stored costs a sync and a packet. So while its tips overlap,
/// only one in this many is timed.
pub(super) const TIMED_EVERY: u64 = 4;

#[derive(Debug)]
pub(super) struct RoundTrip {
    samples: VecDeque<Duration>,
    estimate: Duration,
}

impl RoundTrip {
    /// Goes by `guess` until there is a sample.
    pub(super) fn new(guess: Duration) -> Self {
        Self { samples: VecDeque::new(), estimate: guess }
    }

    pub(super) fn estimate(&self) -> Duration {
        self.estimate
    }

    /// Takes a sample, and reports the new estimate.
    pub(super) fn measured(&mut self, sample: Duration, effects: &mut Effects<Output>) {
        self.samples.truncate(SAMPLES - 1);
        self.samples.push_front(sample);
        let mut sorted = Vec::from(self.samples.clone());
        sorted.sort_unstable();
        let recent = self.samples.get(1).map_or(sample, |previous| sample.max(*previous));
        self.estimate = sorted[sorted.len() / 2].min(recent);
        effects.emit(Output::RoundTrip(self.estimate));
    }
}
