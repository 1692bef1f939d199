//! How long a round lasts.
//!
//! A round costs the committee a few n² signature checks and messages, whatever it carries. Under
//! light load that is spare capacity, and short rounds give low latency. Under heavy load it is
//! taken from transactions, so rounds lengthen in step with the rate.

use std::time::Duration;

use flashorder_types::{Timestamp, Tuning};

/// The length of a round for each transaction a second and each pair of replicas.
const PER_TRANSACTION_AND_PAIR: Duration = Duration::from_nanos(80);
/// This much payload costs about as much as a transaction without any, and so counts as one.
const BYTES_PER_TRANSACTION: usize = 192;
/// The rate is averaged over about this long.
const MEMORY: Duration = Duration::from_millis(200);

#[derive(Debug)]
pub(super) struct Pace {
    shortest: Duration,
    longest: Duration,
    replicas: u64,
    /// When our last header was begun.
    last: Timestamp,
    /// The transactions that we have batched since.
    batched: u64,
    /// The whole committee's transactions a second, going by our share of them.
    rate: u64,
}

impl Pace {
    pub(super) fn new(tuning: &Tuning, replicas: usize) -> Self {
        let (shortest, longest) = (tuning.header_interval, tuning.max_header_interval);
        let (longest, replicas) = (longest.max(shortest), replicas as u64);
        Self { shortest, longest, replicas, last: Timestamp(0), batched: 0, rate: 0 }
    }

    pub(super) fn batched(&mut self, transactions: usize, payload_bytes: usize) {
        self.batched += (transactions + payload_bytes / BYTES_PER_TRANSACTION) as u64;
    }

    pub(super) fn begin(&mut self, now: Timestamp) {
        let elapsed = now.since(std::mem::replace(&mut self.last, now)).as_micros() as u64;
        let (arrived, memory) =
            (std::mem::take(&mut self.batched) * self.replicas, MEMORY.as_micros() as u64);
        self.rate = (self.rate * memory + arrived * 1_000_000) / (memory + elapsed);
    }

    /// When we may begin a round that f + 1 replicas have begun. Following at once keeps the
    /// committee in step, so that all logs are cut at about the same place. Following fewer would
    /// let liars set the pace.
    pub(super) fn follow_at(&self) -> Timestamp {
        self.last + self.shortest / 2
    }

    /// When we may be the first to begin a round.
    pub(super) fn lead_at(&self) -> Timestamp {
        let weight = u32::try_from(self.rate * self.replicas * self.replicas).unwrap_or(u32::MAX);
        self.last + (PER_TRANSACTION_AND_PAIR * weight).clamp(self.shortest, self.longest)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rounds_lengthen_with_the_rate_up_to_the_limit_and_shorten_after_a_lull() {
        let (tuning, mut now) = (Tuning::default(), Timestamp::from_seconds(100));
        let mut pace = Pace::new(&tuning, 5);
        let mut settle_at = |rate: usize, rounds| {
            for _ in 0..rounds {
                let length =
                    if rate == 0 { Duration::from_secs(600) } else { Duration::from_millis(100) };
                now = now + length;
                pace.batched(rate / 10 / 5, 0);
                pace.begin(now);
            }
            assert_eq!(pace.follow_at(), now + tuning.header_interval / 2);
            pace.lead_at().since(now)
        };
        assert_eq!(settle_at(1_000, 50), tuning.header_interval);
        assert!(
            settle_at(30_000, 50).abs_diff(Duration::from_millis(60)) < Duration::from_millis(1)
        );
        assert_eq!(settle_at(900_000, 50), tuning.max_header_interval);
        assert_eq!(settle_at(0, 1), tuning.header_interval);
    }
}
