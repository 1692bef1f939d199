//! What is checked before a run, and how each fault is put to the user.

use std::collections::BTreeMap;
use std::env::consts::{ARCH, OS};
use std::net::{Ipv6Addr, SocketAddr};
use std::ops::RangeInclusive;

use super::ansible::{MAX_HOSTS, Row};
use super::record::Footprint;
use super::wire::{Echo, Probed, Target};
use crate::Error;
use crate::hosts::MAX_REPLICAS_PER_HOST;

/// Hosts begin the load and inject faults by their own clocks.
const MAX_SKEW_MS: i64 = 250;
const MAX_PROBLEMS: usize = 20;

/// A host, as the inventory gives it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Member {
    pub(super) name: String,
    pub(super) address: String,
    pub(super) port: u16,
    /// How many it holds in the largest committee.
    pub(super) replicas: u16,
    pub(super) runs_replicas: bool,
    pub(super) runs_clients: bool,
}

/// Every value, or else every problem, one on a line.
pub(super) fn all<T>(results: impl Iterator<Item = Result<T, String>>) -> Result<Vec<T>, String> {
    let mut problems = Vec::new();
    let values = results.filter_map(|it| it.map_err(|problem| problems.push(problem)).ok());
    let values = values.collect();
    if problems.len() > MAX_PROBLEMS {
        let more = problems.split_off(MAX_PROBLEMS).len();
        problems.push(format!("and {more} more"));
    }
    if problems.is_empty() { Ok(values) } else { Err(problems.join("\n")) }
}

/// Spreads `replicas` round-robin.
pub(super) fn members(rows: &[Row], replicas: usize) -> Result<Vec<Member>, Error> {
    let holders = rows.iter().filter(|row| row.runs_replicas).count();
    if holders == 0 || rows.len() > MAX_HOSTS {
        return Err(Error::Usage(format!(
            "the inventory has {holders} hosts for replicas and {} in all; list at least one \
             under [replicas], and at most {MAX_HOSTS} in all",
            rows.len()
        )));
    }
    let mut shares = (0..holders).map(|turn| replicas.saturating_sub(turn).div_ceil(holders));
    let members = rows.iter().map(|row| {
        let Row { host, address, port, runs_replicas, runs_clients, .. } = row.clone();
        let share = if runs_replicas { shares.next().unwrap_or(0) } else { 0 };
        let replicas = share.min(MAX_REPLICAS_PER_HOST) as u16;
        let ports = 1..=u16::MAX - 2 * replicas;
        let Some(port) = port.parse().ok().filter(|port| ports.contains(port)) else {
            let last = ports.end();
            return Err(format!("host {host} has flashorder_port={port}; give 1 to {last}"));
        };
        let is_name = |it: char| it.is_ascii_alphanumeric() || ".-_".contains(it);
        let address = if address.parse::<Ipv6Addr>().is_ok() {
            format!("[{address}]")
        } else if format!("{address}:1").parse::<SocketAddr>().is_ok()
            || (!address.is_empty() && address.chars().all(is_name))
        {
            address
        } else {
            return Err(format!(
                "host {host} has the address {address:?}; set flashorder_address to a name or an \
                 IP address, without a port"
            ));
        };
        Ok(Member { name: host, address, port, replicas, runs_replicas, runs_clients })
    });
    all(members).map_err(Error::Usage)
}

/// The directory that is to hold the run's, if the host is up and can run this binary.
pub(super) fn directory(row: &Row) -> Result<String, String> {
    let fix = "check that it has Python 3, and that flashorder_dir exists";
    let mut lines = row.output("cannot be used", fix)?.lines();
    let (uname, directory) = (lines.next().unwrap_or_default(), lines.next().unwrap_or_default());
    let system = uname.to_lowercase().replace("darwin", "macos");
    let system = system.replace("arm64", "aarch64").replace("amd64", "x86_64");
    if system != format!("{OS} {ARCH}") {
        return Err(format!(
            "host {} has the wrong architecture: it is {system}, and this binary is for {OS} \
             {ARCH}; use hosts of that kind, or run the testbed from a machine like them",
            row.host
        ));
    }
    Ok(directory.trim_end_matches('/').into())
}

/// The ports that `from` will send to.
pub(super) fn targets(from: &Member, members: &[Member], run: &Footprint) -> Vec<Target> {
    let mut targets = Vec::new();
    for (host, to) in members.iter().enumerate() {
        let is_used = |offset: &u16| [from.runs_replicas, from.runs_clients][*offset as usize % 2];
        targets.extend((0..2 * to.replicas).filter(is_used).map(|offset| Target {
            host,
            token: run.name(host),
            address: to.address.clone(),
            port: to.port + offset,
        }));
    }
    targets
}

/// One problem for each host that some other cannot reach.
pub(super) fn blocked(members: &[Member], sent: &[Vec<Target>], got: &[Probed]) -> Vec<String> {
    let mut silences = BTreeMap::<_, (Vec<String>, Vec<&str>)>::new();
    for ((from, targets), probed) in members.iter().zip(sent).zip(got) {
        for (target, echo) in targets.iter().zip(&probed.echoes) {
            if matches!(echo, Echo::Heard { .. }) {
                continue;
            }
            let (ports, senders) =
                silences.entry((target.host, *echo == Echo::Unresolved)).or_default();
            if !ports.contains(&target.port.to_string()) {
                ports.push(target.port.to_string());
            }
            if senders.last() != Some(&&*from.name) {
                senders.push(&from.name);
            }
        }
    }
    let describe = |((host, is_unresolved), (ports, senders)): (_, (Vec<String>, Vec<&str>))| {
        let Member { name, address, .. }: &Member = &members[host];
        let (ports, senders) = (ports.join(", "), senders.join(", "));
        if is_unresolved {
            format!(
                "host {name} has the address {address}, which does not resolve on {senders}; set \
                 its flashorder_address"
            )
        } else {
            format!(
                "host {name} does not answer on UDP port {ports} at {address} from {senders}; open \
                 the firewalls between them, or set its flashorder_address or flashorder_port"
            )
        }
    };
    silences.into_iter().map(describe).collect()
}

/// One problem for each clock that is surely far from the median. This machine's is known only
/// roughly: the hosts read theirs at some time in `during`.
pub(super) fn skewed(
    members: &[Member],
    sent: &[Vec<Target>],
    got: &[Probed],
    during: RangeInclusive<i64>,
) -> Vec<String> {
    let reference = members.iter().position(|member| member.replicas > 0);
    let mut clocks = Vec::new();
    for ((member, targets), probed) in members.iter().zip(sent).zip(got) {
        let heard = targets.iter().zip(&probed.echoes).filter_map(|(target, echo)| match *echo {
            Echo::Heard { ahead_ms, doubt_ms } if Some(target.host) == reference => {
                Some((doubt_ms, -ahead_ms))
            }
            _ => None,
        });
        if let Some((doubt, ahead)) = heard.min() {
            clocks.push((ahead, doubt, &member.name, probed.now_ms));
        }
    }
    clocks.sort_unstable();
    let Some(&(median, median_doubt, _, now)) = clocks.get(clocks.len() / 2) else {
        return Vec::new();
    };
    let describe = |who: &str, ahead: i64, of: &str| {
        let (seconds, way) =
            (ahead.abs() as f64 / 1e3, if ahead > 0 { "ahead of" } else { "behind" });
        format!("{who} has a clock {seconds:.1} s {way} {of}; synchronise it with NTP")
    };
    let mut problems = Vec::new();
    for (ahead, doubt, name, _) in clocks {
        if (ahead - median).abs() > MAX_SKEW_MS + doubt + median_doubt {
            problems.push(describe(&format!("host {name}"), ahead - median, "the others'"));
        }
    }
    let ahead = now.max(*during.start()).min(*during.end()) - now;
    if ahead.abs() > MAX_SKEW_MS {
        problems.push(describe("this machine", ahead, "the hosts'"));
    }
    problems
}
