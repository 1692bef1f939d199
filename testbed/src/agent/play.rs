//! The load: this host's clients, attackers and faults, from an agreed instant on.

use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, SystemTime};

use flashorder_client::{Connection, load};
use flashorder_types::{Committee, ReplicaId};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, sleep_until};

use super::meters::Reading;
use super::{Played, Watcher, condorcet, faults, race};
use crate::figures::Attacks;
use crate::script::{ClientPart, Part};
use crate::{Cluster, Error, Phase, RoundTrip};

const PROGRESS_EVERY: Duration = Duration::from_millis(100);
/// Starting later than this puts a host's faults and seconds visibly out of step with the others'.
const LATE: Duration = Duration::from_millis(250);
const PINGS: usize = 5;

pub(super) async fn play(
    cluster: &mut Cluster,
    here: &[ReplicaId],
    at_ms: u64,
    part: Part,
    watcher: &Watcher<'_>,
) -> Result<Played, Error> {
    let (mut played, committee) = (Played::default(), cluster.committee().clone());
    let wait =
        (SystemTime::UNIX_EPOCH + Duration::from_millis(at_ms)).duration_since(SystemTime::now());
    if wait.as_ref().is_err_and(|late| late.duration() > LATE) {
        played.warnings.push("a host began its load or faults over 250 ms late".into());
    }
    let start = Instant::now() + wait.unwrap_or_default();

    let samples = Arc::new(Mutex::new(vec![load::Progress::default(); part.clients.len()]));
    let mut clients = JoinSet::new();
    for (place, client) in part.clients.iter().enumerate() {
        let mut options = load::Options::new(client.rate, part.duration);
        (options.drain, options.links) = (part.drain, client.links.clone());
        options.start = Some(start.into_std());
        let payloads = part.workload.payloads(committee.rules(), client.seed)?;
        let (committee, samples, cancel) =
            (committee.clone(), samples.clone(), watcher.cancelled());
        let note =
            move |sample| samples.lock().unwrap_or_else(PoisonError::into_inner)[place] = sample;
        clients.spawn(async move { load::run(&committee, &options, payloads, note, cancel).await });
    }
    let show = async {
        sleep_until(start).await;
        loop {
            sleep(PROGRESS_EVERY).await;
            let samples = samples.lock().unwrap_or_else(PoisonError::into_inner).clone();
            watcher.update(|now| {
                let draining = samples.iter().any(|it| it.draining);
                now.phase = if draining { Phase::Draining } else { Phase::Loading };
                now.elapsed = start.elapsed();
                now.committed = samples.iter().map(|it| it.committed).sum();
                now.current_tps = samples.iter().map(|it| it.current_tps).sum();
            });
        }
    };
    let others = async {
        tokio::select! {
            (attacks, ()) = async {
                tokio::join!(attack(&committee, &part, start), direct(cluster, here, &part, start, &mut played))
            } => attacks,
            () = watcher.cancelled() => Ok(Attacks::default()),
        }
    };
    let loads = async {
        clients
            .join_all()
            .await
            .into_iter()
            .map(|load| Ok(load?))
            .collect::<Result<Vec<_>, Error>>()
    };
    let outcome = tokio::select! {
        outcome = async { tokio::try_join!(loads, others) } => outcome,
        never = show => never,
    };
    faults::relent(cluster);
    // A dead replica says more about a failure to connect than the client can.
    (played.loads, played.attacks) =
        outcome.map_err(|error| cluster.deaths().pop().map_or(error, Error::Died))?;
    played.honest = cluster.honest();
    if !watcher.is_cancelled() {
        played.round_trips = round_trips(cluster, here, &part.clients).await;
    }
    Ok(played)
}

/// Injects the faults, between two readings of the meters.
async fn direct(
    cluster: &mut Cluster,
    here: &[ReplicaId],
    part: &Part,
    start: Instant,
    played: &mut Played,
) {
    let mut steady = cluster.honest();
    steady.retain(|replica| part.faults.iter().all(|fault| !fault.replicas.contains(replica)));
    sleep_until(start).await;
    let before = Reading::take(cluster, &steady).await;
    faults::inject(cluster, here, part, start, played).await;
    sleep_until(start + part.duration).await;
    let after = Reading::take(cluster, &steady).await;
    played.load = after.load_since(&before, part.clients.len());
    played.costs = after.costs_since(&before);
}

async fn attack(committee: &Committee, part: &Part, start: Instant) -> Result<Attacks, Error> {
    let Some(ClientPart { links, .. }) = part.clients.iter().find(|client| client.number == 0)
    else {
        return Ok(Attacks::default());
    };
    let (cycles, mut attacks) = tokio::try_join!(
        condorcet::attack(committee, part, links, start),
        race::run(committee, part, links, start),
    )?;
    attacks.cycles = cycles;
    Ok(attacks)
}

/// Measures each client's delayed links afresh, now that they are idle.
async fn round_trips(
    cluster: &mut Cluster,
    here: &[ReplicaId],
    clients: &[ClientPart],
) -> Vec<RoundTrip> {
    let (mut pings, committee) = (JoinSet::new(), Arc::new(cluster.committee().clone()));
    for client in clients {
        for (to, &link) in committee.replicas().zip(&client.links) {
            let (from, configured) = (ReplicaId(client.number), link[0].delay + link[1].delay);
            if configured.is_zero() || here.contains(&to) && cluster.pid(to).is_none() {
                continue;
            }
            let committee = committee.clone();
            pings.spawn(async move {
                let mut connection = Connection::open_with(&committee, to, link).await.ok()?;
                let mut times = [Duration::ZERO; PINGS];
                for time in &mut times {
                    let sent = Instant::now();
                    connection.status().await.ok()?;
                    *time = sent.elapsed();
                }
                times.sort();
                let trip = RoundTrip::new(from, to, configured, times[PINGS / 2])?;
                Some(RoundTrip { client: true, ..trip })
            });
        }
    }
    let mut trips: Vec<_> = pings.join_all().await.into_iter().flatten().collect();
    trips.sort_by_key(|trip| (trip.from, trip.to));
    trips
}
