//! What a reader of a run's figures should beware of.

use std::collections::BTreeSet;

use flashorder_client::Rate;

use crate::figures::{HostLoad, Injected};
use crate::script::Action;
use crate::{Options, Report};

/// A core, or a window, that is this full is taken to be the limit.
const SATURATED: f64 = 0.9;

/// The texts hold no figures, so that a report of many runs can give each once.
pub(crate) fn bottlenecks(options: &Options, report: &Report) -> Vec<String> {
    let (load, mut warnings) = (&report.load, Vec::new());
    let over = |share: Option<f64>| share.is_some_and(|share| share >= SATURATED);
    let window = (options.script.clients.len() * options.load().max_outstanding) as f64;
    let outstanding = load.throughput_tps * load.latency_ms.mean / 1e3;
    let why = if load.unsent * 1_000 > load.submitted {
        Some("it fell behind, and never sent some transactions")
    } else if report.hosts.iter().any(|host| over(host.client_busy)) {
        Some("it kept a core over 90% busy")
    } else {
        over(Some(outstanding / window)).then_some("it had all that it may have outstanding")
    };
    warnings.extend(why.map(|why| format!("the client was a bottleneck: {why}; use more clients")));

    let kept_up = load.rate != Rate::Max && load.committed == load.submitted && load.unsent == 0;
    for HostLoad { host, .. } in report.hosts.iter().filter(|host| over(host.cpu_busy)) {
        warnings.push(match kept_up {
            true => format!(
                "the cores of {host} were over 90% busy, so latency includes waiting for them"
            ),
            false => {
                format!("the machine was the bottleneck: the cores of {host} were over 90% busy")
            }
        });
    }
    warnings
}

pub(crate) fn too_many_faults(options: &Options, report: &Report) -> Option<String> {
    let mut liars: BTreeSet<_> = options.byzantine.iter().map(|liar| liar.replica).collect();
    let (mut down, mut most) = (BTreeSet::new(), liars.len());
    for fault in &report.injected {
        let is = |actions: &[Action]| actions.iter().any(|action| action.name() == fault.action);
        if is(&[Action::Kill, Action::Pause]) {
            down.extend(&fault.replicas);
        } else if is(&[Action::Restart, Action::Resume]) {
            down.retain(|replica| !fault.replicas.contains(replica));
        } else if is(&[Action::Byzantine]) {
            liars.extend(&fault.replicas);
        }
        most = most.max(down.union(&liars).count());
    }
    let so = if liars.is_empty() { "it had to stall" } else { "nothing is promised" };
    (most > report.faults).then(|| {
        format!(
            "{most} replicas were faulty at once where the committee tolerates {}, so {so}",
            report.faults
        )
    })
}

pub(crate) fn stalls(report: &Report) -> impl Iterator<Item = String> {
    let leaves_no_quorum = |fault: &Injected| {
        let smaller = fault.replicas.len().min(report.nodes.saturating_sub(fault.replicas.len()));
        fault.action == Action::Partition.name() && smaller > report.faults
    };
    let split = report.injected.iter().any(leaves_no_quorum);
    let unsettled = report.load.pending > 0 && !report.load.interrupted;
    let warnings = [
        split.then_some("a partition left neither side a quorum, so it had to stall until a heal"),
        unsettled.then_some(
            "some transactions were still pending after the drain, and are in no latency",
        ),
    ];
    warnings.into_iter().flatten().map(String::from)
}

pub(crate) fn free_fsync(fsync: bool, in_memory: bool) -> Option<String> {
    let warning = "the stores were in memory, where fsync is free; use a directory on a disk";
    (fsync && in_memory).then(|| warning.into())
}

#[test]
fn stores_in_memory_matter_only_to_a_run_with_fsync() {
    let cases = [(true, true), (true, false), (false, true)];
    let warned = cases.map(|(fsync, in_memory)| free_fsync(fsync, in_memory).is_some());
    assert_eq!(warned, [true, false, false]);
}
