//! Doing what the timeline says to this host's replicas.

use std::time::Duration;

use flashorder_types::ReplicaId;
use tokio::time::{Instant, sleep, sleep_until, timeout};

use super::Played;
use crate::figures::Injected;
use crate::script::{Action, Fault, Part};
use crate::{Cluster, Crash, Error, Liar, Signal};

const LEADER_TIME: Duration = Duration::from_secs(1);

/// Completes after the last fault.
pub(super) async fn inject(
    cluster: &mut Cluster,
    here: &[ReplicaId],
    part: &Part,
    start: Instant,
    played: &mut Played,
) {
    let crash_at = (part.crash > 0).then(|| part.duration / 3);
    let split = part.faults.partition_point(|fault| crash_at.is_some_and(|at| fault.at < at));
    let (before, after) = part.faults.split_at(split);
    follow(cluster, here, before, start, played).await;
    if let Some(at) = crash_at {
        sleep_until(start + at).await;
        crash(cluster, part.crash, start, played).await;
    }
    follow(cluster, here, after, start, played).await;
}

/// Ends partitions and pauses, so that every running replica can be compared.
pub(super) fn relent(cluster: &mut Cluster) {
    cluster.heal();
    for replica in cluster.running() {
        // It fails only if the replica has just died, which is reported as that.
        let _ = cluster.signal(replica, Signal::Resume);
    }
}

async fn follow(
    cluster: &mut Cluster,
    here: &[ReplicaId],
    faults: &[Fault],
    start: Instant,
    played: &mut Played,
) {
    for fault in faults {
        sleep_until(start + fault.at).await;
        let ours: Vec<_> = fault.replicas.iter().copied().filter(|it| here.contains(it)).collect();
        // Every host takes part in a partition or a handover, and the one with replica 0 reports it.
        let (replicas, reports) = match fault.action {
            Action::Partition | Action::Heal | Action::Handover => {
                (&fault.replicas, here.contains(&ReplicaId(0)))
            }
            _ => (&ours, !ours.is_empty()),
        };
        let (at_s, action) = (start.elapsed().as_secs_f64(), fault.action.name());
        match apply(cluster, fault, replicas).await {
            Ok(()) if reports => {
                let killed = replicas.iter().filter(|_| fault.action == Action::Kill);
                played.crashes.extend(killed.map(|&replica| Crash {
                    replica,
                    at_s,
                    leader: false,
                }));
                played.injected.push(Injected { at_s, action, replicas: replicas.clone() })
            }
            Ok(()) => {}
            Err(error) => {
                played.warnings.push(format!("the {action} at {:?} failed: {error}", fault.at))
            }
        }
    }
}

async fn apply(cluster: &mut Cluster, fault: &Fault, replicas: &[ReplicaId]) -> Result<(), Error> {
    match fault.action {
        Action::Partition => cluster.partition(replicas),
        Action::Heal => cluster.heal(),
        Action::Handover => cluster.hand_over(replicas, fault.engine.as_deref()).await?,
        Action::Kill => replicas.iter().for_each(|&replica| cluster.kill(replica)),
        Action::Pause => replicas.iter().try_for_each(|&it| cluster.signal(it, Signal::Pause))?,
        Action::Resume => replicas.iter().try_for_each(|&it| cluster.signal(it, Signal::Resume))?,
        Action::Restart | Action::Byzantine => {
            for &replica in replicas {
                if let Some(behaviour) = fault.behaviour {
                    cluster.corrupt(Liar { replica, behaviour });
                }
                cluster.restart(replica)?;
            }
        }
    }
    Ok(())
}

async fn crash(cluster: &mut Cluster, count: usize, start: Instant, played: &mut Played) {
    let mut victims = cluster.honest();
    let leader = timeout(LEADER_TIME, leader(cluster, &victims)).await.ok().flatten();
    victims.sort_by_key(|&replica| Some(replica) != leader);
    if victims.len() < count {
        played
            .warnings
            .push(format!("killed only {} of the {count} replicas asked for", victims.len()));
    }
    victims.truncate(count);
    let at_s = start.elapsed().as_secs_f64();
    for &replica in &victims {
        cluster.kill(replica);
        played.crashes.push(Crash { replica, at_s, leader: Some(replica) == leader });
    }
    played.injected.push(Injected { at_s, action: Action::Kill.name(), replicas: victims });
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
