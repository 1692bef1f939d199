//! Adding up generators that ran at the same time.

use super::{Latency, Rate, Report, Second};

impl Report {
    /// What this generator and `other` did together. The percentiles then come from the histogram,
    /// so they are up to 2% high; those of each second are the slower generator's.
    #[must_use]
    pub fn merge(mut self, other: Self) -> Self {
        let mean = mean([(&self.latency_ms, self.committed), (&other.latency_ms, other.committed)]);
        self.rate = match (self.rate, other.rate) {
            (Rate::PerSecond(ours), Rate::PerSecond(theirs)) => Rate::PerSecond(ours + theirs),
            _ => Rate::Max,
        };
        self.submitted += other.submitted;
        self.committed += other.committed;
        self.rejected += other.rejected;
        self.expired += other.expired;
        self.pending += other.pending;
        self.unsent += other.unsent;
        self.interrupted |= other.interrupted;
        self.measured_s = self.measured_s.max(other.measured_s);
        if self.measured_s > 0.0 {
            self.throughput_tps = self.committed as f64 / self.measured_s;
        }

        self.latency_histogram.extend(other.latency_histogram);
        self.latency_histogram.sort_by(|a, b| a.0.total_cmp(&b.0));
        self.latency_histogram.dedup_by(|later, earlier| {
            let same = later.0 == earlier.0;
            earlier.1 += if same { later.1 } else { 0 };
            same
        });
        let at = |share: f64| {
            let (rank, mut below) = ((share * self.committed as f64).ceil() as u64, 0);
            let found = self.latency_histogram.iter().find(|(_, count)| {
                below += count;
                below >= rank
            });
            found.map_or(0.0, |&(bound, _)| bound)
        };
        self.latency_ms = Latency { mean, p50: at(0.5), p95: at(0.95), p99: at(0.99) };

        for (place, theirs) in other.timeline.into_iter().enumerate() {
            match self.timeline.get_mut(place) {
                Some(ours) => add(ours, &theirs),
                None => self.timeline.push(theirs),
            }
        }
        self
    }
}

fn add(ours: &mut Second, theirs: &Second) {
    let (a, b) = (ours.latency_ms, theirs.latency_ms);
    ours.latency_ms = Latency {
        mean: mean([(&a, ours.committed), (&b, theirs.committed)]),
        p50: a.p50.max(b.p50),
        p95: a.p95.max(b.p95),
        p99: a.p99.max(b.p99),
    };
    ours.submitted += theirs.submitted;
    ours.committed += theirs.committed;
    ours.rejected += theirs.rejected;
    ours.expired += theirs.expired;
}

fn mean([(a, in_a), (b, in_b)]: [(&Latency, u64); 2]) -> f64 {
    (a.mean * in_a as f64 + b.mean * in_b as f64) / (in_a + in_b).max(1) as f64
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use flashorder_types::Outcome;

    use super::super::report::Meter;
    use super::*;
    use crate::Fate;

    fn report(count: u64, latency_ms: u64) -> Report {
        let (mut meter, now) = (Meter::new(), Duration::from_millis(latency_ms));
        meter.submit(Duration::ZERO, count + 1);
        for seq in 0..count {
            meter.settle(
                now,
                Duration::ZERO,
                Fate::Committed { seq, outcome: Outcome::Applied(0) },
            );
        }
        meter.finish(Rate::PerSecond(count), Duration::from_secs(2), count, false)
    }

    #[test]
    fn counts_add_and_percentiles_are_those_of_all_the_transactions() {
        let all = report(45, 10).merge(report(10, 1_500)).merge(report(45, 10));
        assert_eq!((all.rate, all.committed, all.pending), (Rate::PerSecond(100), 100, 3));
        assert_eq!(all.throughput_tps, 50.0);
        assert_eq!(all.latency_histogram.iter().map(|it| it.1).collect::<Vec<_>>(), [90, 10]);
        let Latency { mean, p50, p95, .. } = all.latency_ms;
        assert!((10.0..10.3).contains(&p50) && (1_500.0..1_535.0).contains(&p95), "{all:?}");
        assert!((158.0..160.0).contains(&mean), "{mean}");
        assert_eq!(all.timeline.iter().map(|it| it.committed).collect::<Vec<_>>(), [90, 10]);
    }
}
