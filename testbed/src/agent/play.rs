//! The load: this host's clients, attackers and faults, from an agreed instant on.

use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, SystemTime};

use flashorder_client::{Connection, load};
use flashorder_types::{Committee, ReplicaId};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, sleep_until};

use super::hostile::Attacker;
use super::meters::Reading;
use super::{Cast, Played, Watcher, blame, condorcet, faults, race};
use crate::figures::Attacks;
use crate::script::{Action, ClientPart, Fault, Part};
use crate::{Cluster, Error, Phase, RoundTrip};

const PROGRESS_EVERY: Duration = Duration::from_millis(100);
/// Starting later than this puts a host's faults and seconds visibly out of step with the others'.
const LATE: Duration = Duration::from_millis(250);
const PINGS: usize = 5;
/// The clients on one host whose links are measured. Each link takes a socket.
const MAX_PINGERS: usize = 64;

pub(super) async fn play(
    cluster: &mut Cluster,
    here: &[ReplicaId],
    at_ms: u64,
    Cast { part, generators, mut hostile }: Cast,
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
    for (place, generator) in generators.into_iter().enumerate() {
        let samples = samples.clone();
        let note =
            move |sample| samples.lock().unwrap_or_else(PoisonError::into_inner)[place] = sample;
        clients.spawn(generator.run(start, note, watcher.cancelled()));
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
                tokio::join!(attack(&committee, &part, hostile.as_mut(), start), direct(cluster, here, &part, start, &mut played))
            } => attacks,
            () = watcher.cancelled() => Ok(Attacks::default()),
        }
    };
    let loads = async { Ok(clients.join_all().await) };
    let outcome = tokio::select! {
        outcome = async { tokio::try_join!(loads, others) } => outcome,
        never = show => never,
    };
    drop(hostile);
    faults::relent(cluster);
    (played.loads, played.attacks) = outcome.map_err(|error| blame(cluster, error))?;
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
    let spares = |fault: &Fault, replica: &ReplicaId| {
        fault.action != Action::Handover && !fault.replicas.contains(replica)
    };
    steady.retain(|replica| part.faults.iter().all(|fault| spares(fault, replica)));
    sleep_until(start).await;
    let before = Reading::take(cluster, &steady).await;
    faults::inject(cluster, here, part, start, played).await;
    sleep_until(start + part.duration).await;
    let after = Reading::take(cluster, &steady).await;
    played.load = after.load_since(&before, part.clients.len());
    played.costs = after.costs_since(&before);
}

async fn attack(
    committee: &Committee,
    part: &Part,
    hostile: Option<&mut Attacker>,
    start: Instant,
) -> Result<Attacks, Error> {
    let Some(ClientPart { links, seed, .. }) =
        part.clients.iter().find(|client| client.number == 0)
    else {
        return Ok(Attacks::default());
    };
    let hostile = async {
        let Some(attacker) = hostile else { return Ok(Attacks::default()) };
        Ok(attacker.run(*seed, start, start + part.duration).await)
    };
    let (hostile, cycles, races) = tokio::try_join!(
        hostile,
        condorcet::attack(committee, part, links, start),
        race::run(committee, part, links, start),
    )?;
    let Attacks { hostile_sent, hostile_connections, hostile_pulled, .. } = hostile;
    Ok(Attacks { cycles, hostile_sent, hostile_connections, hostile_pulled, ..races })
}

/// Measures each client's delayed links afresh, now that they are idle.
async fn round_trips(
    cluster: &mut Cluster,
    here: &[ReplicaId],
    clients: &[ClientPart],
) -> Vec<RoundTrip> {
    let (mut pings, committee) = (JoinSet::new(), Arc::new(cluster.committee().clone()));
    for client in clients.iter().take(MAX_PINGERS) {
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
