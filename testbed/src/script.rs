//! What happens during a run besides plain load, and each host's part in it.

use std::net::IpAddr;
use std::time::Duration;

use flashorder_client::load::Payloads;
use flashorder_client::{Link, Rate};
use flashorder_execution::Applications;
use flashorder_execution::smallbank::{Mix, Workload};
use flashorder_faults::Behaviour;
use flashorder_types::{ReplicaId, Rules};
use serde::{Deserialize, Serialize};

use crate::Error;

/// What a scenario adds to [`Options`](crate::Options).
#[derive(Clone, Debug)]
pub(crate) struct Script {
    /// In order of time.
    pub(crate) faults: Vec<Fault>,
    /// For each client, its link to each replica. There is at least one client.
    pub(crate) clients: Vec<Vec<Link>>,
    /// The region of each replica and of each client, or none.
    pub(crate) regions: [Vec<String>; 2],
    pub(crate) workload: Shape,
    pub(crate) drain: Option<Duration>,
    pub(crate) attackers: Attackers,
}

impl Default for Script {
    fn default() -> Self {
        Self {
            faults: Vec::new(),
            clients: vec![Vec::new()],
            regions: Default::default(),
            workload: Shape::default(),
            drain: None,
            attackers: Attackers::default(),
        }
    }
}

/// One entry of a timeline.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a [[fault]] table")]
pub(crate) struct Fault {
    #[serde(with = "humantime_serde")]
    pub(crate) at: Duration,
    pub(crate) action: Action,
    #[serde(default)]
    pub(crate) replicas: Vec<ReplicaId>,
    pub(crate) behaviour: Option<Behaviour>,
    /// The next committee's engine, if a handover changes it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) engine: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Action {
    Kill,
    Restart,
    Pause,
    Resume,
    Partition,
    Heal,
    Byzantine,
    /// The committee hands over to one in which the replicas named have new keys and empty stores.
    Handover,
}

impl Action {
    pub(crate) fn name(self) -> String {
        format!("{self:?}").to_lowercase()
    }
}

/// What transactions look like. What is not set is the application's default.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Shape {
    pub(crate) skew: Option<f64>,
    pub(crate) writes: Option<f64>,
    pub(crate) size: Option<usize>,
}

impl Shape {
    pub(crate) fn payloads(
        &self,
        rules: &Rules,
        applications: &Applications,
        seed: u64,
    ) -> Result<Payloads, Error> {
        let application = &rules.application;
        let is_mixed = self.skew.is_some() || self.writes.is_some();
        match (application.name == "smallbank", self.size) {
            (false, _) if is_mixed => {
                Err(Error::Usage("skew and writes are only for smallbank; leave them out".into()))
            }
            (_, Some(size)) => Payloads::fixed_for(rules, size)
                .map_err(|cause| Error::Usage(format!("size: {cause}"))),
            (true, None) if is_mixed => {
                let workload = Mix::for_application(application).and_then(|mut mix| {
                    mix.skew = self.skew.unwrap_or(mix.skew);
                    mix.writes = self.writes.unwrap_or(mix.writes);
                    Workload::for_application_with(application, mix, seed)
                });
                workload.map(Payloads::smallbank).map_err(|error| Error::Usage(error.to_string()))
            }
            (_, None) => Ok(Payloads::among(applications, application, seed)?),
        }
    }
}

/// Attacking clients. They run beside the first client, over its links.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Attackers {
    pub(crate) condorcet: Option<Condorcet>,
    pub(crate) race: Option<Race>,
    pub(crate) hostile: Hostile,
    /// From the leader's place to each replica, for the front-runner.
    pub(crate) from_leader: Vec<Link>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Condorcet {
    /// The transactions in a cycle. With 0 there is no attack.
    pub(crate) length: usize,
    pub(crate) per_second: u32,
    /// The time between a cycle's first part and its last. Honest traffic sent then is caught in it.
    #[serde(with = "humantime_serde")]
    pub(crate) spread: Duration,
}

impl Default for Condorcet {
    fn default() -> Self {
        Self { length: 3, per_second: 20, spread: Duration::from_millis(10) }
    }
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Race {
    pub(crate) per_second: u32,
    /// From the victim's reaching the leader to the copy's being sent.
    #[serde(with = "humantime_serde")]
    pub(crate) reaction: Duration,
}

impl Default for Race {
    fn default() -> Self {
        Self { per_second: 20, reaction: Duration::from_millis(2) }
    }
}

/// A client that tries to take more than its share.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields, expecting = "an [attack.hostile] table")]
pub(crate) struct Hostile {
    pub(crate) kind: Hostility,
    /// Where it sends from. The default is 127.0.0.2 on loopback, and otherwise the host's usual one.
    pub(crate) address: Option<IpAddr>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Hostility {
    #[default]
    None,
    /// It ignores its credit and "busy".
    Flood,
    /// It also sends each replica a different random order.
    Shuffle,
    /// It opens every connection that it can.
    Crowd,
    /// It poses as ten learners, which ask for the first blocks again and again.
    Pull,
}

/// What one host does under the load.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Part {
    pub(crate) duration: Duration,
    pub(crate) drain: Duration,
    pub(crate) workload: Shape,
    pub(crate) clients: Vec<ClientPart>,
    pub(crate) attackers: Attackers,
    /// The whole timeline. The host does what concerns its own replicas.
    pub(crate) faults: Vec<Fault>,
    /// How many honest replicas here to kill a third of the way in, the leader first.
    pub(crate) crash: usize,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct ClientPart {
    pub(crate) number: u16,
    pub(crate) rate: Rate,
    pub(crate) seed: u64,
    pub(crate) links: Vec<Link>,
}
