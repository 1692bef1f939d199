//! Putting what the hosts measured into one report.

use std::collections::BTreeSet;

use flashorder_client::load;

use crate::agent::{Checked, Played, Stopped};
use crate::figures::{Costs, HostLoad, StageTime};
use crate::hosts::Host;
use crate::results::VERSION;
use crate::warnings::{bottlenecks, free_fsync, stalls, too_many_faults};
use crate::{Error, Liar, Options, Report, round_trips, stall};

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
        version: VERSION,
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
        stall: None,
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
            .max_by_key(|it| {
                it.cycles + it.races + it.hostile_sent + it.hostile_connections + it.hostile_pulled
            })
            .unwrap_or_default(),
        hosts: hosts.iter().zip(&played).map(named).collect(),
        byzantine: liars(options),
        equivocators: checked.iter().flat_map(|it| it.equivocators.clone()).collect(),
        deaths: stopped.iter().flat_map(|it| it.deaths.clone()).collect(),
        warnings: Vec::new(),
    };
    report.stall = stall::find(options, &report);
    let in_memory = free_fsync(options.fsync, stopped.iter().any(|it| it.in_memory));
    let theirs = played.into_iter().flat_map(|it| it.warnings);
    let theirs = theirs.chain(checked.into_iter().flat_map(|it| it.warnings));
    let theirs: BTreeSet<_> =
        theirs.chain(stopped.into_iter().flat_map(|it| it.warnings)).collect();
    report.warnings = stalls(&report).chain(bottlenecks(options, &report)).collect();
    report.warnings.extend(too_many_faults(options, &report).into_iter().chain(theirs));
    report.warnings.extend(in_memory);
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
    // A replica that was always behind the others has no samples.
    let sampled: Vec<_> = all.iter().map(|it| &it.latency).filter(|it| !it.is_empty()).collect();
    let leg = |(place, first): (usize, &StageTime)| {
        let sum: f64 =
            sampled.iter().map(|it| it.get(place).map(|leg| leg.us)).sum::<Option<_>>()?;
        Some(StageTime { stage: first.stage.clone(), us: sum / sampled.len() as f64 })
    };
    Some(Costs {
        latency: sampled
            .first()
            .into_iter()
            .flat_map(|it| it.iter().enumerate())
            .filter_map(leg)
            .collect(),
        stages: all.first()?.stages.iter().enumerate().filter_map(stage).collect(),
        cpu_us: of(&|it| it.cpu_us),
        sent_bytes: of(&|it| Some(it.sent_bytes))?,
        stored_bytes: of(&|it| Some(it.stored_bytes))?,
    })
}
