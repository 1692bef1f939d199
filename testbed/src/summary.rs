//! Putting what the hosts measured into one report, and saying what a reader should beware of.

use std::collections::BTreeSet;

use flashorder_client::{Rate, load};

use crate::agent::{Checked, Played, Stopped};
use crate::figures::{Costs, HostLoad, StageTime};
use crate::hosts::Host;
use crate::script::Action;
use crate::{Error, Liar, Options, Report, round_trips};

/// A core, or a window, that is this full is taken to be the limit.
const SATURATED: f64 = 0.9;

pub(crate) fn report(
    options: &Options,
    hosts: &[Host],
    played: Vec<Played>,
    checked: Vec<Checked>,
    stopped: Vec<Stopped>,
) -> Result<Report, Error> {
    let loads = played.iter().flat_map(|it| it.loads.clone());
    let load = loads.reduce(load::Report::merge);
    let load = load.ok_or_else(|| Error::Remote("no host ran a client".into()))?;
    let agreed = checked.iter().find_map(|it| it.agreed.clone());
    let agreed = agreed.unwrap_or_else(|| Err("no host compared the replicas".into()));
    let executed = agreed.as_ref().ok();

    let measured: Vec<_> = checked.iter().flat_map(|it| it.round_trips_us.clone()).collect();
    let mut round_trips = round_trips::compare(&options.tuning.links, &measured);
    round_trips.extend(played.iter().flat_map(|it| it.round_trips.clone()));
    for trip in &mut round_trips {
        let region =
            |client: bool, index| options.script.regions[usize::from(client)].get(index).cloned();
        let ends = region(trip.client, trip.from.index()).zip(region(false, trip.to.index()));
        trip.regions = ends.map(Into::into);
    }
    let mut injected: Vec<_> = played.iter().flat_map(|it| it.injected.clone()).collect();
    injected.sort_by(|a, b| a.at_s.total_cmp(&b.at_s));
    let named = |(host, played): (&Host, &Played)| HostLoad {
        host: host.hardware.host.clone(),
        ..played.load.clone()
    };

    let mut report = Report {
        nodes: options.rules.params.nodes,
        faults: options.rules.params.faults,
        gamma: options.rules.params.gamma.to_string(),
        engine: options.rules.engine.name.clone(),
        application: options.rules.application.name.clone(),
        fsync: options.fsync,
        seed: options.seed,
        load,
        agreement: agreed.is_ok(),
        disagreement: agreed.as_ref().err().cloned(),
        refuted: checked.iter().find_map(|it| it.refuted.clone()),
        entries: executed.map(|executed| executed.entries),
        log_digest: executed.map(|executed| executed.log_digest.to_string()),
        state_digest: executed.map(|executed| executed.state_digest.to_string()),
        peak_rss_mb: stopped.iter().map(|it| it.peak_rss).max().unwrap_or(0) as f64 / 1e6,
        round_trips,
        crashes: played.iter().flat_map(|it| it.crashes.clone()).collect(),
        injected,
        costs: mean(&played.iter().flat_map(|it| &it.costs).collect::<Vec<_>>()),
        fairness: checked.iter().find_map(|it| it.fairness.clone()),
        // Only the host of the first client has attackers.
        attacks: played
            .iter()
            .map(|it| it.attacks.clone())
            .max_by_key(|it| it.cycles + it.races)
            .unwrap_or_default(),
        hosts: hosts.iter().zip(&played).map(named).collect(),
        byzantine: liars(options),
        equivocators: checked.iter().flat_map(|it| it.equivocators.clone()).collect(),
        deaths: stopped.iter().flat_map(|it| it.deaths.clone()).collect(),
        warnings: Vec::new(),
    };
    let theirs = played.into_iter().flat_map(|it| it.warnings);
    let theirs = theirs.chain(checked.into_iter().flat_map(|it| it.warnings));
    let theirs: BTreeSet<_> =
        theirs.chain(stopped.into_iter().flat_map(|it| it.warnings)).collect();
    report.warnings = bottlenecks(options, &report);
    report.warnings.extend(too_many_faults(options, &report).into_iter().chain(theirs));
    Ok(report)
}

fn liars(options: &Options) -> Vec<Liar> {
    let mut liars = options.byzantine.clone();
    for fault in &options.script.faults {
        let liar = |&replica| Some(Liar { replica, behaviour: fault.behaviour? });
        liars.extend(fault.replicas.iter().filter_map(liar));
    }
    liars
}

fn mean(all: &[&Costs]) -> Option<Costs> {
    let of = |figure: &dyn Fn(&Costs) -> Option<f64>| {
        Some(all.iter().map(|it| figure(it)).sum::<Option<f64>>()? / all.len() as f64)
    };
    let stage = |(place, first): (usize, &StageTime)| {
        Some(StageTime {
            stage: first.stage.clone(),
            us: of(&|it| Some(it.stages.get(place)?.us))?,
        })
    };
    Some(Costs {
        stages: all.first()?.stages.iter().enumerate().filter_map(stage).collect(),
        cpu_us: of(&|it| it.cpu_us),
        sent_bytes: of(&|it| Some(it.sent_bytes))?,
        stored_bytes: of(&|it| Some(it.stored_bytes))?,
    })
}

/// The texts hold no figures, so that a report of many runs can give each once.
fn bottlenecks(options: &Options, report: &Report) -> Vec<String> {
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

fn too_many_faults(options: &Options, report: &Report) -> Option<String> {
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
