//! Clients that make Condorcet cycles. The replicas are dealt into three groups, a cycle's
//! transactions are cut into parts A, B and C, and the groups are sent ABC, BCA and CAB. Two thirds
//! of the replicas then see A before B, B before C, and C before A.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use flashorder_client::{Connection, Link};
use flashorder_types::{Committee, ReplicaId, Transaction};
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, sleep_until};

use super::forgery::Forgery;
use crate::Error;
use crate::script::Part;

const GROUPS: usize = 3;
/// A replica that is this many parts behind misses the next.
const QUEUED_PARTS: usize = 64;
const REDIAL: Duration = Duration::from_millis(200);

/// Gives the number of cycles sent.
pub(super) async fn attack(
    committee: &Committee,
    part: &Part,
    links: &[Link],
    start: Instant,
) -> Result<u64, Error> {
    let Some(plan) = part.attackers.condorcet.filter(|plan| plan.length > 0) else { return Ok(0) };
    let (mut forgery, mut tasks) = (Forgery::new(committee, 0)?, JoinSet::new());
    let shared = Arc::new(committee.clone());
    let dial = |replica: ReplicaId| {
        let (sender, parts) = mpsc::channel(QUEUED_PARTS);
        let link = links.get(replica.index()).copied().unwrap_or_default();
        tasks.spawn(feed(shared.clone(), replica, link, parts));
        sender
    };
    let replicas: Vec<_> = committee.replicas().map(dial).collect();

    let (mut cycles, mut due) = (0, start);
    while due.max(Instant::now()) + plan.spread < start + part.duration {
        sleep_until(due).await;
        let transaction = |_| {
            let (payload, expires_at) = forgery.next();
            Transaction::new(payload, expires_at)
        };
        let cycle: Vec<_> = (0..plan.length).map(transaction).collect();
        for step in 0..GROUPS {
            if step > 0 {
                sleep(plan.spread / 2).await;
            }
            for (replica, sender) in replicas.iter().enumerate() {
                let _ = sender.try_send(cycle[share(plan.length, replica, step)].to_vec());
            }
        }
        cycles += 1;
        due += Duration::from_secs(1) / plan.per_second;
    }
    Ok(cycles)
}

/// Which of a cycle's transactions a replica is sent at a step.
fn share(length: usize, replica: usize, step: usize) -> Range<usize> {
    let part = (replica + step) % GROUPS;
    part * length / GROUPS..(part + 1) * length / GROUPS
}

async fn feed(
    committee: Arc<Committee>,
    replica: ReplicaId,
    link: Link,
    mut parts: mpsc::Receiver<Vec<Transaction>>,
) {
    loop {
        if let Ok(mut connection) = Connection::open_with(&committee, replica, link).await {
            let mut owed = 0;
            loop {
                tokio::select! {
                    Some(part) = parts.recv() => match connection.send(&part).await {
                        Ok(_) => owed += part.len(),
                        Err(_) => break,
                    },
                    receipt = connection.receipt(), if owed > 0 => match receipt {
                        Ok(_) => owed -= 1,
                        Err(_) => break,
                    },
                    else => return,
                }
            }
        }
        sleep(REDIAL).await;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_majority_sees_each_transaction_before_the_next_and_the_last_before_the_first() {
        for length in [3, 10, 20] {
            let row = |replica| (0..GROUPS).flat_map(|step| share(length, replica, step)).collect();
            let rows: Vec<Vec<usize>> = (0..5).map(row).collect();
            for tx in 0..length {
                let place = |row: &[usize], tx| row.iter().position(|&it| it == tx).unwrap();
                let agree =
                    rows.iter().filter(|row| place(row, tx) < place(row, (tx + 1) % length));
                assert!(agree.count() >= 3, "{tx} of {length}");
            }
        }
    }
}
