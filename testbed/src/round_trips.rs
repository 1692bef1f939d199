//! The round trips that the replicas measure, beside those that were injected.

use flashorder_types::client::Status;
use flashorder_types::{LinkRule, ReplicaId};
use serde::Serialize;

/// One pair of replicas with an injected delay.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct RoundTrip {
    /// The replica that measured it.
    pub from: ReplicaId,
    /// Its peer.
    pub to: ReplicaId,
    /// The sum of the two one-way delays.
    pub configured_ms: f64,
    /// QUIC's smoothed estimate at the end of the run.
    pub measured_ms: f64,
}

/// One for each connected pair that has a delay in either direction.
pub(crate) fn compare(rules: &[LinkRule], statuses: &[Status]) -> Vec<RoundTrip> {
    let delay =
        |from, to| LinkRule::find(rules, from, to).map(|rule| rule.delay).unwrap_or_default();
    let mut trips = Vec::new();
    for status in statuses {
        for (to, &micros) in (0..).map(ReplicaId).zip(&status.round_trips_us) {
            let from = status.replica;
            let configured_ms = (delay(from, to) + delay(to, from)).as_micros() as f64 / 1e3;
            if from < to && micros > 0 && configured_ms > 0.0 {
                trips.push(RoundTrip { from, to, configured_ms, measured_ms: micros as f64 / 1e3 });
            }
        }
    }
    trips
}
