//! Reads the committee file.

use std::collections::{BTreeMap, HashMap};
use std::path::Path;

use flashorder_ordering::{Delta, Fraction, Params};
use flashorder_text::{MAX_TOML_BYTES, Text, TextError};
use flashorder_types::epoch::Descent;
use flashorder_types::{
    Committee, CommitteeError, Component, Digest, Limits, MAX_REPLICAS, Member, ReplicaId, Rules,
};
use serde::Deserialize;

use crate::address::port_of;
use crate::{ConfigError, key, parse_member};

pub(crate) const VERSION: u32 = 1;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct CommitteeFile {
    #[serde(rename = "version")]
    _version: u32,
    faults: usize,
    gamma: Option<Fraction>,
    delta: Option<Delta>,
    lambda: Option<Fraction>,
    tau: Option<usize>,
    #[serde(default)]
    allow_byzantine: bool,
    fixed_leader: Option<ReplicaId>,
    engine: ComponentTable,
    application: ComponentTable,
    #[serde(default)]
    limits: Limits,
    replica: Vec<ReplicaTable>,
    predecessor: Option<PredecessorTable>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a [predecessor] table")]
struct PredecessorTable {
    epoch: u32,
    digest: String,
    first: String,
    replicas: Vec<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table with the keys name and options")]
struct ComponentTable {
    name: String,
    #[serde(default)]
    options: BTreeMap<String, toml::Value>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a [[replica]] table")]
struct ReplicaTable {
    public_key: String,
    address: String,
    client_address: String,
}

/// Reads a committee file, and checks that the committee is feasible.
///
/// Whether its engine and application exist is for the program that runs them to say.
pub fn load_committee(path: &Path) -> Result<Committee, ConfigError> {
    let text = Text::read(path, MAX_TOML_BYTES)?;
    refuse_other_kind(&text, "committee")?;
    let file: CommitteeFile = text.versioned_toml(VERSION)?;

    let mut params = Params::new(file.replica.len(), file.faults);
    params.gamma = file.gamma.unwrap_or(params.gamma);
    params.delta = file.delta.unwrap_or(params.delta);
    params.lambda = file.lambda.unwrap_or(params.lambda);
    if let Some(tau) = file.tau {
        params = params.with_tau(tau);
    }
    let engine = component(&text, "engine", file.engine)?;
    let application = component(&text, "application", file.application)?;
    let mut rules = Rules::new(params, engine, application);
    rules.limits = file.limits;
    rules.testing = file.allow_byzantine;
    rules.fixed_leader = file.fixed_leader;

    let (descent, before) = file.predecessor.map(|it| predecessor(&text, &it)).transpose()?.unzip();
    let committee = Committee::descended(members(&text, file.replica)?, rules, descent);
    let committee = committee.map_err(|error| text.key_error(&blamed_key(&error), error))?;
    Ok(committee.following(before.unwrap_or_default()))
}

fn predecessor(text: &Text, table: &PredecessorTable) -> Result<(Descent, Vec<Member>), TextError> {
    let digest = |key: &str, given: &str| {
        let problem = format!("{key} must be a committee's digest, of 64 hexadecimal digits");
        let refuse = || text.key_error(&format!("predecessor.{key}"), problem);
        key::parse_hex(given).map(Digest).ok_or_else(refuse)
    };
    let descent = Descent {
        epoch: table.epoch.saturating_add(1),
        predecessor: digest("digest", &table.digest)?,
        first: digest("first", &table.first)?,
    };
    let refuse = |problem: String| text.key_error("predecessor.replicas", problem);
    if !(1..=MAX_REPLICAS).contains(&table.replicas.len()) {
        return Err(refuse(CommitteeError::Size(table.replicas.len()).to_string()));
    }
    let member = |(index, given): (usize, &String)| {
        parse_member(given)
            .map_err(|why| refuse(format!("the predecessor's replica {index}: {why}")))
    };
    Ok((descent, table.replicas.iter().enumerate().map(member).collect::<Result<_, _>>()?))
}

/// Says so when a file is one of the other two kinds, which is plainer than an unknown key.
pub(crate) fn refuse_other_kind(text: &Text, wanted: &str) -> Result<(), TextError> {
    let table: toml::Table = text.toml()?;
    let kinds = [("committee", "replica"), ("node", "key_file"), ("key", "secret_key")];
    let found: Vec<_> = kinds.iter().filter(|(_, key)| table.contains_key(*key)).collect();
    match found[..] {
        [&(kind, _)] if kind != wanted => {
            Err(text.error(None, format!("this is a {kind} file; name the {wanted} file instead")))
        }
        _ => Ok(()),
    }
}

fn component(text: &Text, table: &str, given: ComponentTable) -> Result<Component, TextError> {
    let mut component = Component::named(given.name);
    for (name, value) in given.options {
        let value = match value {
            toml::Value::String(text) => text,
            toml::Value::Integer(number) => number.to_string(),
            toml::Value::Boolean(flag) => flag.to_string(),
            _ => {
                let message = format!(
                    "the option `{name}` must be a string, an integer or a boolean; put its value \
                     in quotes"
                );
                return Err(text.key_error(&format!("{table}.options.{name}"), message));
            }
        };
        component.options.insert(name, value);
    }
    Ok(component)
}

fn members(text: &Text, tables: Vec<ReplicaTable>) -> Result<Vec<Member>, TextError> {
    let mut owners = HashMap::new();
    let mut members = Vec::new();
    for (index, table) in tables.iter().enumerate() {
        let refuse = |key: &str, problem: &str| {
            let message = format!("the {key} of replica {index} {problem}");
            text.key_error(&format!("replica.{index}.{key}"), message)
        };
        let key = key::parse_public(&table.public_key).map_err(|it| refuse("public_key", it))?;
        let addresses =
            [("address", table.address.trim()), ("client_address", table.client_address.trim())];
        for (name, address) in addresses {
            port_of(address).map_err(|problem| refuse(name, problem))?;
            if let Some((other, owner)) = owners.insert(address.to_lowercase(), (name, index)) {
                let problem = format!("is also the {other} of replica {owner}; use another port");
                return Err(refuse(name, &problem));
            }
        }
        members.push(Member::new(key, addresses[0].1, addresses[1].1));
    }
    Ok(members)
}

fn blamed_key(error: &CommitteeError) -> String {
    match error {
        CommitteeError::SharedKey(_, index) | CommitteeError::WeakKey(index) => {
            format!("replica.{index}.public_key")
        }
        CommitteeError::Epoch(_) => "predecessor.epoch".into(),
        CommitteeError::FixedLeader => "fixed_leader".into(),
        CommitteeError::Limit { name, .. } => format!("limits.{name}"),
        CommitteeError::Infeasible(cause) if cause.parameter() == "nodes" => "faults".into(),
        CommitteeError::Infeasible(cause) => cause.parameter().into(),
        _ => "replica".into(),
    }
}
