//! One run, from an empty directory to a report.

use std::fs::File;
use std::io::{self, Write};
use std::path::Path;
use std::pin::pin;
use std::time::Duration;

use flashorder_client::load::{self, Payloads};
use flashorder_types::{Height, ReplicaId};
use tokio::time::{Instant, sleep, timeout};

use crate::directory::{REPORT, is_in_memory};
use crate::{Cluster, Crash, Error, Options, Phase, Progress, Report};

/// Long enough for what an overloaded cluster still holds to commit or expire.
const AGREEMENT_TIME: Duration = Duration::from_secs(20);
const AGREEMENT_TIME_WHEN_CANCELLED: Duration = Duration::from_secs(2);
const EVIDENCE_TIME: Duration = Duration::from_secs(5);
const LEADER_TIME: Duration = Duration::from_secs(1);

/// Starts a cluster, loads it, checks that the replicas agree, and stops it.
///
/// A run that goes badly once the load has begun still gives a report: see [`Report::failure`]. So
/// does one that `cancel` cuts short. Dropping the future kills the replicas and cleans up.
pub async fn run(
    options: Options,
    mut progress: impl FnMut(Progress) + Send,
    cancel: impl Future<Output = ()>,
) -> Result<Report, Error> {
    let payloads = Payloads::for_application(&options.rules.application, options.seed)?;
    let mut cancel = pin!(cancel);
    let mut latest = Progress {
        phase: Phase::Starting,
        elapsed: Duration::ZERO,
        committed: 0,
        current_tps: 0.0,
    };
    progress(latest);
    let mut cluster = tokio::select! {
        cluster = Cluster::launch(&options) => cluster?,
        () = &mut cancel => return Err(Error::Cancelled),
    };

    let (committee, load_options) = (cluster.committee().clone(), options.load());
    let relay = |sample: load::Progress| {
        let load::Progress { elapsed, committed, current_tps, draining, .. } = sample;
        let phase = if draining { Phase::Draining } else { Phase::Loading };
        latest = Progress { phase, elapsed, committed, current_tps };
        progress(latest);
    };
    let mut crashes = Vec::new();
    let load = tokio::select! {
        load = load::run(&committee, &load_options, payloads, relay, &mut cancel) => load,
        never = inject_faults(&mut cluster, &options, &mut crashes) => match never {},
    };
    // A dead replica says more about a failure to connect than the client can.
    let mut load =
        load.map_err(|error| cluster.deaths().pop().map_or(error.into(), Error::Died))?;

    latest = Progress { phase: Phase::Checking, committed: load.committed, ..latest };
    progress(latest);
    let mut agreed = None;
    if !load.interrupted {
        tokio::select! {
            outcome = cluster.wait_agreement(load.committed, AGREEMENT_TIME) => agreed = Some(outcome),
            () = &mut cancel => load.interrupted = true,
        }
    }
    let agreed = match agreed {
        Some(outcome) => outcome,
        None => cluster.wait_agreement(load.committed, AGREEMENT_TIME_WHEN_CANCELLED).await,
    };

    if let (Ok(executed), Some(_)) = (&agreed, &options.out) {
        // Only what is certified can be exported from the stores that are kept.
        let patience = 2 * options.rules.limits.checkpoint_interval;
        let _ = timeout(patience, certified(&mut cluster, executed.height)).await;
    }

    let statuses = timeout(EVIDENCE_TIME, cluster.statuses()).await.ok().and_then(Result::ok);
    let round_trips =
        crate::round_trips::compare(&options.tuning.links, &statuses.unwrap_or_default());
    let equivocators = timeout(EVIDENCE_TIME, cluster.equivocators()).await;
    let equivocators = equivocators.ok().and_then(Result::ok);

    progress(Progress { phase: Phase::Stopping, ..latest });
    let stubborn = cluster.stop().await;
    let mut warnings = warnings(&options, &cluster, &load, crashes.len(), &stubborn);
    if equivocators.is_none() {
        warnings.push("not every replica said whether it had seen equivocation".into());
    }
    let executed = agreed.as_ref().ok();
    let report = Report {
        nodes: committee.size(),
        faults: committee.faults(),
        engine: options.rules.engine.name.clone(),
        application: options.rules.application.name.clone(),
        fsync: options.fsync,
        seed: options.seed,
        agreement: agreed.is_ok(),
        disagreement: agreed.as_ref().err().map(Error::to_string),
        entries: executed.map(|executed| executed.entries),
        log_digest: executed.map(|executed| executed.log_digest.to_string()),
        state_digest: executed.map(|executed| executed.state_digest.to_string()),
        peak_rss_mb: cluster.peak_rss() as f64 / 1e6,
        round_trips,
        deaths: cluster.deaths(),
        byzantine: options.byzantine.clone(),
        equivocators: equivocators.unwrap_or_default(),
        warnings,
        crashes,
        load,
    };
    if let Some(out) = &options.out {
        let path = out.join(REPORT);
        save(&report, &path).map_err(Error::io("write", &path))?;
    }
    Ok(report)
}

async fn certified(cluster: &mut Cluster, height: Height) {
    while cluster.statuses().await.is_ok_and(|all| all.iter().any(|it| it.certified < height)) {
        sleep(Duration::from_millis(50)).await;
    }
}

/// Runs beside the load until it is dropped.
async fn inject_faults(
    cluster: &mut Cluster,
    options: &Options,
    crashes: &mut Vec<Crash>,
) -> std::convert::Infallible {
    let start = Instant::now();
    if options.crash > 0 {
        sleep(options.duration / 3).await;
        let mut victims = cluster.honest();
        let leader = timeout(LEADER_TIME, leader(cluster, &victims)).await.ok().flatten();
        victims.sort_by_key(|&replica| Some(replica) != leader);
        for &replica in victims.iter().take(options.crash) {
            cluster.kill(replica);
            let at_s = start.elapsed().as_secs_f64();
            crashes.push(Crash { replica, at_s, leader: Some(replica) == leader });
        }
    }
    std::future::pending().await
}

/// Views change many times a second, so the first answer is the best: it is the freshest.
async fn leader(cluster: &Cluster, running: &[ReplicaId]) -> Option<ReplicaId> {
    for &replica in running.iter().cycle() {
        match cluster.status(replica).await.ok().and_then(|status| status.leader) {
            Some(leader) => return Some(leader),
            None => sleep(Duration::from_millis(5)).await,
        }
    }
    None
}

fn warnings(
    options: &Options,
    cluster: &Cluster,
    load: &load::Report,
    crashed: usize,
    stubborn: &[ReplicaId],
) -> Vec<String> {
    let mut warnings = Vec::new();
    if options.fsync && is_in_memory(cluster.directory()) {
        warnings.push(
            "the stores were in memory, where fsync is free; give an output directory on a disk"
                .into(),
        );
    }
    let faults = cluster.committee().faults();
    if crashed > faults {
        warnings.push(format!(
            "killed {crashed} replicas where the committee tolerates {faults}, so it had to stall"
        ));
    }
    let liars = options.byzantine.len();
    if liars > 0 && liars + crashed > faults {
        warnings.push(format!(
            "{} replicas were faulty where the committee tolerates {faults}, so nothing is promised",
            liars + crashed
        ));
    }
    if crashed < options.crash {
        warnings.push(format!("killed only {crashed} of the {} replicas asked for", options.crash));
    }
    if load.unsent > 0 {
        warnings.push(format!(
            "the load generator could not keep up: {} transactions were never sent",
            load.unsent
        ));
    }
    warnings.extend(stubborn.iter().map(|replica| {
        format!("replica {replica} did not stop on SIGTERM in time, and was killed")
    }));
    warnings
}

fn save(report: &Report, path: &Path) -> io::Result<()> {
    let mut json = serde_json::to_vec_pretty(report)?;
    json.push(b'\n');
    File::create_new(path)?.write_all(&json)
}
