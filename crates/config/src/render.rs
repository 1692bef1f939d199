//! Writes committee and node files for people to read and edit.
//!
//! Limits and tuning go through their serde forms, so a new setting needs no change here.

use std::net::{IpAddr, SocketAddr};

use flashorder_ordering::Params;
use flashorder_types::epoch::Descent;
use flashorder_types::{Committee, Component, Tuning};
use serde::Serialize;
use toml::{Table, Value};

use crate::{ConfigError, Plan, Ports, member_text, public_key_text};

/// The text of a committee file.
pub fn committee(committee: &Committee) -> Result<String, ConfigError> {
    let (version, rules) = (crate::committee::VERSION, committee.rules());
    let Params { nodes, faults, gamma, delta, lambda, .. } = &rules.params;
    let mut usual = Params::new(*nodes, *faults);
    usual.gamma = *gamma;
    let tau = rules.params.tau();
    let unless_set = if tau == usual.tau() { "# " } else { "" };
    let testing = match rules.testing {
        true => "# For tests only: replicas may be started as liars.\nallow_byzantine = true\n",
        false => "",
    };
    let leader = rules.fixed_leader.map(|leader| format!("fixed_leader = {leader}\n"));
    let leader = leader.unwrap_or_default();
    let mut text = format!(
        r#"# A FlashOrder committee. It is public, and every replica and client needs a copy.
# All but the addresses is under every signature: changing it makes a different committee.
version = {version}

# f: the most replicas that may be Byzantine. There must be more than 4f/(2γ−1) replicas.
faults = {faults}
# γ: the share of replicas whose agreement on a pair must be respected.
gamma = "{gamma}"
# δ: the gap in canonical position that separates clusters.
delta = "{delta}"
# λ: the factor by which one cluster must outweigh another to get an edge to it.
lambda = "{lambda}"
# τ: the evidence threshold. Left out, it follows from n, f and γ.
{unless_set}tau = {tau}
{testing}{leader}
# The rule that orders each window.
[engine]
{engine}
# What executes the ordered transactions.
[application]
{application}
# Limits that decide what is ordered, so all replicas share them.
[limits]
{limits}
# The replicas, numbered from 0. Replicas dial address and clients client_address, both over UDP."#,
        engine = component(&rules.engine)?,
        application = component(&rules.application)?,
        limits = settings(&table(&rules.limits)?, &Table::new()),
    );
    for member in committee.members() {
        text += &format!(
            "\n[[replica]]\npublic_key = \"{}\"\naddress = {}\nclient_address = {}\n",
            public_key_text(&member.key),
            Value::from(member.address.as_str()),
            Value::from(member.client_address.as_str()),
        );
    }
    if let Some(Descent { epoch, predecessor, first }) = committee.descent() {
        let line = |member| format!("    {},\n", Value::from(member_text(member)));
        text += &format!(
            "\n# The committee that this one takes over from. A new member first reaches its replicas.\n\
             [predecessor]\nepoch = {}\ndigest = \"{predecessor}\"\nfirst = \"{first}\"\nreplicas = [\n{}]\n",
            epoch - 1,
            committee.predecessors().iter().map(line).collect::<String>(),
        );
    }
    Ok(text)
}

pub(crate) fn node(
    index: usize,
    [replica_host, client_host]: [IpAddr; 2],
    ports: Ports,
    plan: &Plan,
) -> Result<String, ConfigError> {
    let (version, fsync) = (crate::node::VERSION, plan.fsync);
    let Ports { replica, client, http } = ports;
    let (replica, client) =
        (SocketAddr::new(replica_host, replica), SocketAddr::new(client_host, client));
    // Defaults stay comments, so that the node follows them when a release improves them.
    let tuning = settings(&table(&plan.tuning)?, &table(&Tuning::default())?);
    Ok(format!(
        r#"# Replica {index} of a FlashOrder committee. Start it with `flashorder node --config` and this file.
version = {version}

# Paths are relative to this file.
committee_file = "../committee.toml"
key_file = "key"
data_dir = "data"

# For replicas (UDP), QUIC clients (UDP) and HTTP (TCP). Use 0.0.0.0 or [::] to serve other machines.
listen = "{replica}"
client_listen = "{client}"
http_listen = "127.0.0.1:{http}"

# Without fsync, a replica that loses power may sign twice or forget what it confirmed.
fsync = {fsync}

# These affect speed and memory, never the order. A line that starts with # shows a default.
[tuning]
{tuning}"#
    ))
}

fn component(component: &Component) -> Result<String, ConfigError> {
    let (name, options) = (Value::from(component.name.as_str()), table(&component.options)?);
    Ok(format!("name = {name}\noptions = {}\n", Value::Table(options)))
}

fn table(settings: &impl Serialize) -> Result<Table, ConfigError> {
    Table::try_from(settings)
        .map_err(|error| ConfigError::Plan(format!("a setting cannot be written as TOML: {error}")))
}

/// One line for each setting, commented out where it equals its entry in `defaults`.
fn settings(values: &Table, defaults: &Table) -> String {
    let line = |(key, value): (&String, &Value)| {
        let comment = if defaults.get(key) == Some(value) { "# " } else { "" };
        format!("{comment}{key} = {value}\n")
    };
    values.iter().map(line).collect()
}
