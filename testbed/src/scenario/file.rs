//! The keys of a scenario file, and the options for one run that they come to.

use std::collections::BTreeMap;
use std::path::Path;
use std::time::Duration;

use flashorder_client::Rate;
use flashorder_config::default_faults;
use flashorder_faults::Behaviour;
use flashorder_ordering::{Delta, Fraction, Params};
use flashorder_replica::{DEFAULT_APPLICATION, DEFAULT_ENGINE, Plugins};
use flashorder_types::{CommitteeError, Component, Limits, MAX_REPLICAS, ReplicaId, Rules, Tuning};
use serde::Deserialize;
use toml::{Table, Value};

use super::links::{End, Links};
use super::{Problem, timeline};
use crate::script::{Action, Attackers, Condorcet, Fault, Hostile, Race, Shape};
use crate::{Liar, Options};

const MAX_CLIENTS: usize = 1_024;
const MAX_CYCLE: usize = 1_000;
const MAX_ATTACKS_PER_SECOND: u32 = 1_000;
const MAX_ATTACK_DELAY: Duration = Duration::from_secs(1);

#[derive(Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct File {
    #[serde(rename = "version")]
    _version: u32,
    pub(super) name: String,
    pub(super) description: String,
    pub(super) engines: Vec<String>,
    pub(super) repeats: u32,
    pub(super) seed: u64,
    crash: usize,
    committee: Committee,
    limits: Limits,
    tuning: Tuning,
    workload: Workload,
    links: Links,
    fault: Vec<Fault>,
    attack: Attack,
    pub(super) sweep: Vec<Sweep>,
    pub(super) quick: Option<Table>,
}

impl Default for File {
    fn default() -> Self {
        Self {
            _version: 0,
            name: String::new(),
            description: String::new(),
            engines: vec![DEFAULT_ENGINE.into()],
            repeats: 1,
            seed: 0,
            crash: 0,
            committee: Committee::default(),
            limits: Limits::default(),
            tuning: Tuning::default(),
            workload: Workload::default(),
            links: Links::default(),
            fault: Vec::new(),
            attack: Attack::default(),
            sweep: Vec::new(),
            quick: None,
        }
    }
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a [committee] table")]
struct Committee {
    nodes: Option<usize>,
    faults: Option<usize>,
    gamma: Option<Fraction>,
    delta: Option<Delta>,
    lambda: Option<Fraction>,
    block_size: Option<usize>,
    application: Option<String>,
    options: BTreeMap<String, Value>,
    fsync: Option<bool>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a [workload] table")]
struct Workload {
    #[serde(with = "humantime_serde")]
    duration: Option<Duration>,
    #[serde(with = "humantime_serde")]
    drain: Option<Duration>,
    rate: Option<Rate>,
    clients: Option<usize>,
    skew: Option<f64>,
    writes: Option<f64>,
    size: Option<usize>,
}

#[derive(Default, Deserialize)]
#[serde(
    default,
    deny_unknown_fields,
    expecting = "[attack.condorcet], [attack.race] or [attack.hostile]"
)]
struct Attack {
    condorcet: Option<Condorcet>,
    race: Option<Race>,
    hostile: Hostile,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a [[sweep]] table")]
pub(super) struct Sweep {
    pub(super) key: String,
    pub(super) values: Vec<Value>,
}

/// A value as a person would write it, without quotes.
pub(super) fn plain(value: &Value) -> String {
    value.as_str().map_or_else(|| value.to_string(), String::from)
}

impl File {
    /// The first repeat under `engine`, checked.
    pub(super) fn options(
        &self,
        engine: &str,
        binary: &Path,
        plugins: &Plugins,
    ) -> Result<Options, Problem> {
        let mut options = Options::new(binary.into(), self.rules(engine, plugins)?);
        let Workload { duration, drain, rate, clients, skew, writes, size } = self.workload;
        options.duration = duration.unwrap_or(options.duration);
        options.rate = rate.unwrap_or(options.rate);
        options.fsync = self.committee.fsync.unwrap_or(true);
        (options.seed, options.crash, options.tuning) =
            (self.seed, self.crash, self.tuning.clone());
        (options.script.drain, options.script.workload) = (drain, Shape { skew, writes, size });
        options.tuning.check().map_err(Problem::at("tuning"))?;
        if !options.tuning.links.is_empty() {
            return Err(Problem::at("tuning.links")("in a scenario, links go under [links]"));
        }
        options.load().check(&options.rules.limits).map_err(Problem::at("workload"))?;
        drop(
            options
                .script
                .workload
                .payloads(&options.rules, &plugins.applications, 0)
                .map_err(Problem::at("workload"))?,
        );

        let (nodes, clients) = (options.rules.params.nodes, clients.unwrap_or(1));
        let most = match options.rate {
            Rate::PerSecond(rate) => MAX_CLIENTS.min(rate.try_into().unwrap_or(usize::MAX)),
            _ => MAX_CLIENTS,
        };
        if !(1..=most).contains(&clients) {
            let problem = format!("there must be 1 to {most} clients, not {clients}");
            return Err(Problem::at("workload.clients")(problem));
        }
        let map = self.links.map(nodes, clients)?;
        options.tuning.links = map.between_replicas();
        options.script.clients =
            (0..clients).map(|client| map.links_of(End::Client(client))).collect();
        options.script.regions = map.regions();
        (options.byzantine, options.script.faults) =
            timeline::check(&self.fault, nodes, options.duration)?;
        for (place, fault) in
            self.fault.iter().enumerate().filter(|(_, it)| it.action == Action::Handover)
        {
            let mut rules = options.rules.clone();
            rules.engine = fault.engine.as_ref().map_or(rules.engine, Component::named);
            plugins.check(&rules).map_err(Problem::at(&format!("fault.{place}.engine")))?;
            // They start only after the old ones have gone, and with more the rest could not feed them.
            if fault.replicas.len() > rules.params.faults {
                let problem = "a handover can replace at most f replicas at once";
                return Err(Problem::at(&format!("fault.{place}.replicas"))(problem));
            }
        }

        self.attack.check()?;
        let Attack { condorcet, race, hostile } = self.attack;
        let from_leader = race.map(|_| map.links_of(End::Replica(0))).unwrap_or_default();
        options.script.attackers = Attackers { condorcet, race, hostile, from_leader };
        if race.is_some() {
            let colluders = (0..options.rules.params.faults as u16).map(ReplicaId);
            options
                .byzantine
                .extend(colluders.map(|replica| Liar { replica, behaviour: Behaviour::Race }));
            (options.rules.testing, options.rules.fixed_leader) = (true, Some(ReplicaId(0)));
        }
        options.check().map_err(Problem::at(if self.crash > 0 { "crash" } else { "fault" }))?;
        Ok(options)
    }

    fn rules(&self, engine: &str, plugins: &Plugins) -> Result<Rules, Problem> {
        let given = &self.committee;
        let nodes = given.nodes.unwrap_or(5);
        if !(1..=MAX_REPLICAS).contains(&nodes) {
            return Err(Problem::at("committee.nodes")(CommitteeError::Size(nodes)));
        }
        let gamma = given.gamma.unwrap_or(Params::new(1, 0).gamma);
        let faults = given.faults.unwrap_or_else(|| default_faults(nodes, gamma));
        let mut params = Params::new(nodes, faults);
        params.gamma = gamma;
        params.delta = given.delta.unwrap_or(params.delta);
        params.lambda = given.lambda.unwrap_or(params.lambda);
        params
            .check()
            .map_err(|cause| Problem::at(&format!("committee.{}", cause.parameter()))(cause))?;

        let mut application =
            Component::named(given.application.as_deref().unwrap_or(DEFAULT_APPLICATION));
        application.options =
            given.options.iter().map(|(name, value)| (name.clone(), plain(value))).collect();
        let mut rules = Rules::new(params, Component::named(engine), application);
        rules.limits = self.limits.clone();
        rules.limits.check().map_err(Problem::at("limits"))?;
        rules.limits.max_window = given.block_size.unwrap_or(rules.limits.max_window);
        rules.limits.check().map_err(|cause| {
            Problem::at("committee.block_size")(format!("block_size sets max_window, and {cause}"))
        })?;
        let is_known = plugins.engine_names().iter().any(|name| name == engine);
        plugins.check(&rules).map_err(Problem::at(if is_known {
            "committee"
        } else {
            "engines"
        }))?;
        Ok(rules)
    }
}

impl Attack {
    fn check(&self) -> Result<(), Problem> {
        let pace = |table: &str, per_second: u32, name: &str, delay: Duration| {
            if !(1..=MAX_ATTACKS_PER_SECOND).contains(&per_second) {
                let problem = format!(
                    "per_second must be from 1 to {MAX_ATTACKS_PER_SECOND}, not {per_second}"
                );
                Err(Problem::at(&format!("attack.{table}.per_second"))(problem))
            } else if delay > MAX_ATTACK_DELAY {
                let problem = format!("{name} must be at most {MAX_ATTACK_DELAY:?}, not {delay:?}");
                Err(Problem::at(&format!("attack.{table}.{name}"))(problem))
            } else {
                Ok(())
            }
        };
        if let Some(Race { per_second, reaction }) = self.race {
            pace("race", per_second, "reaction", reaction)?;
        }
        let Some(Condorcet { length, per_second, spread }) = self.condorcet else { return Ok(()) };
        if !matches!(length, 0 | 3..=MAX_CYCLE) {
            let problem =
                format!("a cycle's length is from 3 to {MAX_CYCLE}, or 0 for none, not {length}");
            return Err(Problem::at("attack.condorcet.length")(problem));
        }
        pace("condorcet", per_second, "spread", spread)
    }
}
