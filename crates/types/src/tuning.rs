//! Settings that each operator may choose alone: they affect speed and memory, never the order.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::LinkRule;

/// One replica's timers and admission limits.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Tuning {
    /// The time between this replica's headers under light load.
    #[serde(with = "humantime_serde")]
    pub header_interval: Duration,
    /// That time grows with the load, up to this. Lower gives less latency and less throughput.
    #[serde(with = "humantime_serde")]
    pub max_header_interval: Duration,
    /// The longest that a batch or segment stays open when no header takes it.
    #[serde(with = "humantime_serde")]
    pub seal_delay: Duration,
    /// How long the clients' own copies have to arrive before a body counts as seen in a peer's batch.
    #[serde(with = "humantime_serde")]
    pub relay_delay: Duration,
    /// Replicas step in to batch a body that its home has not after three rounds. While no rounds
    /// are under way, at most this long counts as one.
    #[serde(with = "humantime_serde")]
    pub step_in_delay: Duration,
    /// The longest that missing data may be on its way before it is asked for, and the time between
    /// requests that go unanswered.
    #[serde(with = "humantime_serde")]
    pub fetch_delay: Duration,
    /// The longest that a leader has before the view changes. It doubles while views keep failing.
    #[serde(with = "humantime_serde")]
    pub view_timeout: Duration,
    /// The most QUIC clients at once.
    pub max_clients: usize,
    /// The most submissions without a receipt, or half of `max_unready` if that is less.
    pub max_in_flight: usize,
    /// The most payload bytes in those.
    pub max_in_flight_bytes: usize,
    /// Clients can add nothing while this many unexpired ids are remembered.
    pub max_remembered: usize,
    /// How long execution may stand still behind a certified snapshot before that is fetched.
    #[serde(with = "humantime_serde")]
    pub catch_up_delay: Duration,
    /// History older than this is deleted, except for the last two snapshots and what follows them.
    #[serde(with = "humantime_serde")]
    pub retain: Duration,
    /// So is the oldest history while there is more than about this much.
    pub retain_bytes: u64,
    /// Conditions injected on the links to other replicas, for tests.
    pub links: Vec<LinkRule>,
    /// Whether this key may have signed things that its store no longer holds. It is an action
    /// rather than a setting, so no file can ask for it.
    #[serde(skip)]
    pub rejoin: bool,
    /// Whether no history is ever deleted, or skipped while a source has it. Only a learner can do that.
    #[serde(skip)]
    pub keep_history: bool,
}

impl Default for Tuning {
    fn default() -> Self {
        Self {
            header_interval: Duration::from_millis(20),
            max_header_interval: Duration::from_millis(250),
            seal_delay: Duration::from_millis(400),
            relay_delay: Duration::from_millis(20),
            step_in_delay: Duration::from_millis(200),
            fetch_delay: Duration::from_millis(100),
            view_timeout: Duration::from_secs(1),
            max_clients: 4_096,
            max_in_flight: 131_072,
            max_in_flight_bytes: 32 << 20,
            max_remembered: 4_000_000,
            catch_up_delay: Duration::from_secs(3),
            retain: Duration::from_secs(24 * 3_600),
            retain_bytes: 4 << 30,
            links: Vec::new(),
            rejoin: false,
            keep_history: false,
        }
    }
}

impl Tuning {
    /// How long something that a peer has named may still be on its way from its author.
    #[doc(hidden)]
    pub fn grace(&self) -> Duration {
        (self.header_interval / 4).min(self.fetch_delay)
    }

    /// Checks that every setting is one a replica can run with; the error names the one that is not.
    pub fn check(&self) -> Result<(), String> {
        let timers = [
            ("header_interval", self.header_interval),
            ("max_header_interval", self.max_header_interval),
            ("seal_delay", self.seal_delay),
            ("relay_delay", self.relay_delay),
            ("step_in_delay", self.step_in_delay),
            ("fetch_delay", self.fetch_delay),
            ("view_timeout", self.view_timeout),
            ("catch_up_delay", self.catch_up_delay),
        ];
        let allowed = Duration::from_millis(1)..=Duration::from_secs(60);
        if let Some((name, value)) = timers.iter().find(|(_, value)| !allowed.contains(value)) {
            return Err(format!("{name} must be from 1ms to 60s, not {value:?}"));
        }
        let counts = [
            ("max_clients", self.max_clients),
            ("max_in_flight", self.max_in_flight),
            ("max_in_flight_bytes", self.max_in_flight_bytes),
            ("max_remembered", self.max_remembered),
        ];
        match counts.iter().find(|(_, value)| *value == 0) {
            Some((name, _)) => Err(format!("{name} must be at least 1")),
            None => Ok(()),
        }
    }
}
