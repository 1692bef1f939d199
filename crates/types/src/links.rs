//! Network conditions that a test injects.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::ReplicaId;

/// What happens to the datagrams on one one-way link. The default is nothing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Conditions {
    /// The mean one-way delay.
    pub delay: Duration,
    /// The most by which a delay differs from that. Datagrams never overtake each other.
    pub jitter: Duration,
    /// The datagrams lost, of each million.
    pub loss_ppm: u32,
    /// The capacity in kilobits a second, or 0 for no limit.
    pub bandwidth_kbps: u32,
}

/// What happens to datagrams on some one-way links. Every replica can be given the same list of
/// these; on each link, the last that covers it applies.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct LinkRule {
    /// The senders that it covers, or all if there are none.
    pub from: Vec<ReplicaId>,
    /// The receivers that it covers, or all if there are none.
    pub to: Vec<ReplicaId>,
    /// The mean one-way delay.
    #[serde(with = "humantime_serde")]
    pub delay: Duration,
    /// The most by which a datagram's delay differs from that, either way.
    #[serde(with = "humantime_serde")]
    pub jitter: Duration,
    /// The datagrams lost, of each million.
    pub loss_ppm: u32,
    /// The link's capacity in kilobits a second, or 0 for no limit.
    pub bandwidth_kbps: u32,
}

impl LinkRule {
    /// A link is declared dead after about two seconds of silence, which a longer delay would cause.
    const MAX_DELAY: Duration = Duration::from_millis(500);

    /// The rule that gives `conditions` to the links from any of `from` to any of `to`.
    pub fn new(from: Vec<ReplicaId>, to: Vec<ReplicaId>, conditions: Conditions) -> Self {
        let Conditions { delay, jitter, loss_ppm, bandwidth_kbps } = conditions;
        Self { from, to, delay, jitter, loss_ppm, bandwidth_kbps }
    }

    /// What `rules` do to datagrams from `from` to `to`.
    pub fn find(rules: &[LinkRule], from: ReplicaId, to: ReplicaId) -> Conditions {
        let covers = |listed: &[ReplicaId], replica| listed.is_empty() || listed.contains(&replica);
        match rules.iter().rfind(|rule| covers(&rule.from, from) && covers(&rule.to, to)) {
            Some(&Self { delay, jitter, loss_ppm, bandwidth_kbps, .. }) => {
                Conditions { delay, jitter, loss_ppm, bandwidth_kbps }
            }
            None => Conditions::default(),
        }
    }

    /// Checks the rule against a committee of `replicas`; the error names the setting at fault.
    pub fn check(&self, replicas: usize) -> Result<(), String> {
        let Self { delay, jitter, loss_ppm, .. } = *self;
        if let Some(stranger) = self.from.iter().chain(&self.to).find(|it| it.index() >= replicas) {
            Err(format!(
                "there is no replica {stranger}; they are 0 to {}",
                replicas.saturating_sub(1)
            ))
        } else if delay > Self::MAX_DELAY {
            Err(format!("the one-way delay must be at most 500ms, not {delay:?}"))
        } else if jitter > delay {
            Err(format!("jitter must be at most the delay of {delay:?}, not {jitter:?}"))
        } else if loss_ppm > 1_000_000 {
            Err(format!("loss_ppm must be at most 1000000, not {loss_ppm}"))
        } else {
            Ok(())
        }
    }
}
