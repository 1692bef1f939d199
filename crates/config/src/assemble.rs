//! Creates the files of a committee of separate operators, from what they can say in public.

use std::collections::HashSet;
use std::path::Path;

use flashorder_types::{Committee, Member, Rules};

use crate::address::{listener_for, port_of};
use crate::disk::{self, Creation, PUBLIC};
use crate::init::refuse_existing;
use crate::{ConfigError, Layout, Plan, Ports, key, render};

/// Reads `KEY@HOST:PORT`, optionally followed by `,HOST:PORT` for clients. Without that, clients
/// use the next port of the same host.
///
/// An error never quotes `text`, in case it holds a secret pasted by mistake.
pub fn parse_member(text: &str) -> Result<Member, ConfigError> {
    let refuse = |problem: &str| ConfigError::Plan(problem.into());
    let (key, addresses) = text.split_once('@').ok_or_else(|| refuse("write KEY@HOST:PORT"))?;
    let key = key::parse_public(key).map_err(|problem| refuse(&format!("the key {problem}")))?;
    let (address, client) = match addresses.split_once(',') {
        Some((address, client)) => (address.trim(), Some(client.trim())),
        None => (addresses.trim(), None),
    };
    let next = port(address)?.checked_add(1).zip(address.rsplit_once(':'));
    let client =
        client.map(String::from).or(next.map(|(port, (host, _))| format!("{host}:{port}")));
    let client =
        client.ok_or_else(|| refuse("no port follows 65535; add ,HOST:PORT for clients"))?;
    port(&client)?;
    Ok(Member::new(key, address, client))
}

/// The text that [`parse_member`] reads.
pub fn member_text(member: &Member) -> String {
    format!("{}@{},{}", key::public_key_text(&member.key), member.address, member.client_address)
}

/// Writes `committee` to a new file at `path`.
pub fn write_committee(path: &Path, committee: &Committee) -> Result<(), ConfigError> {
    refuse_shared_addresses(committee)?;
    let mut creation = Creation::default();
    creation.file(path, &render::committee(committee)?, PUBLIC)?;
    creation.commit()
}

fn refuse_shared_addresses(committee: &Committee) -> Result<(), ConfigError> {
    let mut taken = HashSet::new();
    for (index, member) in committee.members().iter().enumerate() {
        let addresses = [&member.address, &member.client_address];
        if let Some(shared) = addresses.iter().find(|it| !taken.insert(it.to_lowercase())) {
            return Err(ConfigError::Plan(format!(
                "replica {index} cannot also have {shared}: each replica needs two ports of its \
                 own, and the second defaults to the one after the first"
            )));
        }
    }
    Ok(())
}

fn port(address: &str) -> Result<u16, ConfigError> {
    port_of(address).map_err(|problem| ConfigError::Plan(format!("an address {problem}")))
}

/// Writes `committee.toml` in `dir` and `node-N/node.toml` for each member, and no key: each
/// operator puts their own in `node-N/key`.
///
/// A member at an outside address listens on every interface, except for HTTP, which stays on
/// loopback. It writes everything or nothing, and never over an existing file.
pub fn assemble(dir: &Path, rules: Rules, members: Vec<Member>) -> Result<Layout, ConfigError> {
    let committee = Committee::new(members, rules.clone())?;
    let plan = Plan::new(rules, Vec::new());
    let dir = std::path::absolute(dir).map_err(|cause| disk::failed(dir, cause))?;
    let clients = committee.members().iter().map(|member| port(&member.client_address));
    let clients = clients.collect::<Result<Vec<_>, _>>()?;
    let layout = Layout::new(&dir, clients.iter().copied());
    refuse_shared_addresses(&committee)?;
    let mut creation = Creation::default();
    creation.file(&layout.committee, &render::committee(&committee)?, PUBLIC)?;
    for (index, &http) in clients.iter().enumerate() {
        refuse_existing(&Layout::home(&dir, index))?;
        let text = node_text(index, committee.members(), http, &plan)?;
        creation.file(&layout.nodes[index].config, &text, PUBLIC)?;
    }
    creation.commit()?;
    Ok(layout)
}

/// The text of the node file of replica `index` of `members`, with the fsync and tuning of
/// `plan` and HTTP on the loopback port `http`.
pub fn node_text(
    index: usize,
    members: &[Member],
    http: u16,
    plan: &Plan,
) -> Result<String, ConfigError> {
    let member = &members[index];
    let ports =
        Ports { replica: port(&member.address)?, client: port(&member.client_address)?, http };
    let hosts = [&member.address, &member.client_address].map(|it| listener_for(it, members));
    render::node(index, hosts, ports, plan)
}
