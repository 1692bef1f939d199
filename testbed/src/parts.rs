//! Sharing out a run's replicas, clients and faults among its hosts.

use std::time::Duration;

use flashorder_client::Rate;
use flashorder_types::ReplicaId;

use crate::Options;
use crate::hosts::Host;
use crate::script::{Action, ClientPart, Fault, Part};

/// Deals `count` things in turn to the hosts that `takes`, and gives each host's numbers.
pub(crate) fn deal(count: usize, hosts: &[Host], takes: fn(&Host) -> bool) -> Vec<Vec<u16>> {
    let mut hands = vec![Vec::new(); hosts.len()];
    let takers = (0..hosts.len()).filter(|&host| takes(&hosts[host]));
    (0..count as u16).zip(takers.cycle()).for_each(|(number, host)| hands[host].push(number));
    hands
}

pub(crate) fn parts(options: &Options, hosts: &[Host]) -> Vec<Part> {
    let script = &options.script;
    let (mut faults, mut crash) = (script.faults.clone(), options.crash);
    if hosts.len() > 1 && crash > 0 {
        // The leader changes faster than hosts could agree on who it is.
        let all = (0..options.rules.params.nodes as u16).map(ReplicaId);
        let honest = all.filter(|&it| options.byzantine.iter().all(|liar| liar.replica != it));
        let replicas = honest.take(std::mem::take(&mut crash)).collect();
        faults.push(Fault {
            at: options.duration / 3,
            action: Action::Kill,
            replicas,
            behaviour: None,
            engine: None,
        });
        faults.sort_by_key(|fault| fault.at);
    }
    let count = script.clients.len() as u64;
    let client = |number: u16| ClientPart {
        number,
        rate: match options.rate {
            Rate::PerSecond(rate) => {
                Rate::PerSecond(rate / count + u64::from(u64::from(number) < rate % count))
            }
            other => other,
        },
        seed: options.seed.wrapping_add(u64::from(number) << 32),
        links: script.clients[usize::from(number)].clone(),
    };
    let drain: Duration = options.load().drain;
    let part = |numbers: Vec<u16>| Part {
        duration: options.duration,
        drain,
        workload: script.workload,
        clients: numbers.into_iter().map(client).collect(),
        attackers: script.attackers.clone(),
        faults: faults.clone(),
        crash,
    };
    deal(script.clients.len(), hosts, |host| host.runs_clients).into_iter().map(part).collect()
}
