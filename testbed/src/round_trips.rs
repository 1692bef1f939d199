//! The round trips that were measured, beside those that were injected.

use std::time::Duration;

use flashorder_types::{LinkRule, ReplicaId};
use serde::{Deserialize, Serialize};

/// One link with an injected delay.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct RoundTrip {
    /// The number of the replica that measured it, or of the client.
    pub from: ReplicaId,
    /// The replica at the other end.
    pub to: ReplicaId,
    /// Whether `from` is a client.
    pub client: bool,
    /// The regions of the two ends, if the links name any.
    pub regions: Option<[String; 2]>,
    /// The sum of the two one-way delays.
    pub configured_ms: f64,
    /// A replica's is QUIC's smoothed estimate, and a client's the median of five requests.
    pub measured_ms: f64,
}

impl RoundTrip {
    /// Nothing if no delay was injected or there was no connection.
    pub(crate) fn new(
        from: ReplicaId,
        to: ReplicaId,
        configured: Duration,
        measured: Duration,
    ) -> Option<Self> {
        let ms = |time: Duration| time.as_micros() as f64 / 1e3;
        (!configured.is_zero() && !measured.is_zero()).then(|| Self {
            from,
            to,
            client: false,
            regions: None,
            configured_ms: ms(configured),
            measured_ms: ms(measured),
        })
    }
}

/// One for each connected pair of replicas that has a delay in either direction.
pub(crate) fn compare(rules: &[LinkRule], measured_us: &[(ReplicaId, Vec<u64>)]) -> Vec<RoundTrip> {
    let delay = |from, to| LinkRule::find(rules, from, to).delay;
    let mut trips = Vec::new();
    for &(from, ref row) in measured_us {
        for (to, &micros) in (0..).map(ReplicaId).zip(row).filter(|(to, _)| from < *to) {
            let configured = delay(from, to) + delay(to, from);
            trips.extend(RoundTrip::new(from, to, configured, Duration::from_micros(micros)));
        }
    }
    trips
}
