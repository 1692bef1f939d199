//! The parts of a [`Report`](crate::Report) that come from metrics, evidence and attacks.

use flashorder_types::ReplicaId;
use serde::{Deserialize, Serialize};

/// A fault, as it happened.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Injected {
    /// When, in seconds since the load began.
    pub at_s: f64,
    /// `kill`, `restart`, `pause`, `resume`, `partition`, `heal`, `byzantine` or `handover`.
    pub action: String,
    /// The replicas that it was done to. For a partition, those cut off from the rest.
    pub replicas: Vec<ReplicaId>,
}

/// What one executed transaction cost one replica: the mean over those that ran honestly and
/// without a break, from their metrics before and after the load.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Costs {
    /// The whole process's CPU time, in microseconds. Only Linux says.
    pub cpu_us: Option<f64>,
    /// CPU time in each stage, in checking messages and in writing the store. The rest of `cpu_us`
    /// is QUIC, the kernel and the store's background work.
    pub stages: Vec<StageTime>,
    /// The mean time on the clock that a sampled transaction spent in each stage, waiting included.
    #[serde(default)]
    pub latency: Vec<StageTime>,
    /// Bytes sent to other replicas.
    pub sent_bytes: f64,
    /// Bytes handed to the store.
    pub stored_bytes: f64,
}

/// One stage's share of [`Costs`].
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct StageTime {
    /// Its name in the metrics.
    pub stage: String,
    /// Microseconds for each transaction.
    pub us: f64,
}

/// Fairness metrics over a sample of the windows, from replaying one replica's signed evidence.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Fairness {
    /// The windows measured.
    pub windows: u64,
    /// The transactions in them.
    pub transactions: u64,
    /// RPS: the share of robust pairs that are in order, from 0 to 1.
    pub rps: f64,
    /// The most that RPS can be for any order.
    pub rps_ceiling: f64,
    /// The protected pairs.
    pub protected_pairs: u64,
    /// Those of them that are out of order.
    pub inverted_protected: u64,
    /// MaxGrp: the largest cluster or component.
    pub max_group: usize,
}

/// What attacking clients did and gained. Their transactions are not in the report's counts.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Attacks {
    /// The Condorcet cycles that were sent.
    pub cycles: u64,
    /// The front-running races that were started.
    pub races: u64,
    /// Those whose outcome is known from receipts.
    pub races_decided: u64,
    /// Those in which the attacker's copy came before the victim.
    pub races_won: u64,
    /// The transactions that a hostile client sent, to some or all replicas.
    #[serde(default)]
    pub hostile_sent: u64,
    /// The connections that a crowd held at the end, to all replicas together.
    #[serde(default)]
    pub hostile_connections: u64,
    /// The bytes that hostile learners were sent, by all replicas together.
    #[serde(default)]
    pub hostile_pulled: u64,
}

/// How busy one host was under the load. Only Linux says.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct HostLoad {
    /// Its name.
    pub host: String,
    /// The share of all its cores' time that was used, from 0 to 1.
    pub cpu_busy: Option<f64>,
    /// The share of one core that its average client used, if it has clients. A client is one
    /// task, so near 1 it is the limit.
    pub client_busy: Option<f64>,
}
