//! The follower against mock replicas that lie, stall and prune.

#[path = "mock/listeners.rs"]
mod listeners;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use flashorder_client::{Error, Follower};
use flashorder_types::client::{Reply, Request};
use flashorder_types::{Committee, Entry, Outcome, Transaction, codec};
use tokio::time::{Instant, timeout};

const LENGTH: u64 = 300;
const PATIENCE: Duration = Duration::from_secs(30);

enum Act {
    Say(Reply),
    HangUp,
    Stall,
}

fn entry(seq: u64, window: u64, payload: &'static str, outcome: Outcome) -> Entry {
    codec::decode(&codec::encode(&(seq, window, Transaction::new(payload, seq), outcome))).unwrap()
}

fn truth(seq: u64) -> Entry {
    entry(seq, 0, "true", Outcome::Applied(1))
}

/// Each replica has its own page size, so that no two replies are equal.
fn honest(replica: usize, from: u64) -> Act {
    Act::Say(Reply::Entries((from..LENGTH).take(7 + replica).map(truth).collect()))
}

fn pruned(oldest: u64) -> Act {
    Act::Say(Reply::Pruned { oldest })
}

/// Five replicas with f = 1 that follow `script`, given the replica and the position asked for.
fn committee(script: impl Fn(usize, u64) -> Act + Send + Sync + 'static) -> Committee {
    let script = Arc::new(script);
    listeners::committee(move |replica, (mut writer, mut reader)| {
        let script = script.clone();
        async move {
            loop {
                let frame = reader.next().await.ok()??;
                let Ok(Request::Read { from, .. }) = codec::decode(&frame) else { return None };
                match script(replica, from) {
                    Act::Say(reply) => writer.send(codec::encode(&reply)).await.ok()?,
                    Act::HangUp => return None,
                    Act::Stall => std::future::pending().await,
                }
            }
        }
    })
}

async fn assert_reads_the_truth(committee: &Committee, from: u64) {
    let (mut follower, mut log) = (Follower::connect(committee, from).await.unwrap(), Vec::new());
    while follower.position() < LENGTH {
        log.extend(timeout(PATIENCE, follower.next_batch()).await.unwrap().unwrap());
    }
    assert_eq!(log, (from..LENGTH).map(truth).collect::<Vec<_>>());
}

#[tokio::test]
async fn one_replica_neither_fools_nor_stalls_the_follower() {
    fn page(from: u64, forge: fn(u64) -> Entry) -> Act {
        Act::Say(Reply::Entries((from..from + 500).map(forge).collect()))
    }
    let lies: [fn(u64) -> Act; 8] = [
        |from| page(from, |seq| entry(seq, 0, "false", Outcome::Applied(1))),
        |from| page(from, |seq| entry(seq, 1, "true", Outcome::Applied(1))),
        |from| page(from, |seq| entry(seq, 0, "true", Outcome::Failed(1))),
        |from| page(from + 1, truth),
        |_| Act::Say(Reply::Entries(Vec::new())),
        |_| pruned(u64::MAX),
        |_| Act::HangUp,
        |_| Act::Stall,
    ];
    for lie in lies {
        let script =
            move |replica, from| if replica == 0 { lie(from) } else { honest(replica, from) };
        assert_reads_the_truth(&committee(script), 11).await;
    }
}

#[tokio::test]
async fn the_follower_moves_between_replicas_that_hold_different_parts() {
    let committee = committee(|replica, from| match (replica, from) {
        (0 | 1, ..150) | (2 | 3, 150..) => honest(replica, from),
        (0 | 1, _) => Act::HangUp,
        _ => pruned(150),
    });
    assert_reads_the_truth(&committee, 0).await;
}

#[tokio::test]
async fn a_pruned_position_names_one_that_is_kept_whatever_a_liar_claims() {
    for claim in [1, u64::MAX] {
        let committee = committee(move |replica, from| match (replica, from) {
            (0, _) => pruned(claim),
            (_, ..40) => pruned(40),
            _ => honest(replica, from),
        });
        let mut follower = Follower::connect(&committee, 0).await.unwrap();
        assert!(matches!(follower.next_batch().await, Err(Error::Pruned { oldest: 40 })));
        assert_reads_the_truth(&committee, 40).await;
    }
}

#[tokio::test]
async fn a_liar_cannot_hide_that_the_last_honest_replica_has_pruned_the_position() {
    let reads = AtomicU64::new(0);
    let committee = committee(move |replica, from| match replica {
        0 => Act::Say(Reply::Entries(vec![entry(from, 0, "false", Outcome::Applied(1))])),
        1 if reads.fetch_add(1, Relaxed) == 0 => honest(replica, from),
        _ => pruned(40),
    });
    let mut follower = Follower::connect(&committee, 0).await.unwrap();
    let next = timeout(PATIENCE, follower.next_batch()).await.unwrap();
    assert!(matches!(next, Err(Error::Pruned { oldest: 40 })));
}

#[tokio::test]
async fn an_entry_that_one_replica_alone_gives_is_not_yielded_and_the_wait_is_gentle() {
    let reads = Arc::new(AtomicU64::new(0));
    let counter = reads.clone();
    let committee = committee(move |replica, from| {
        counter.fetch_add(1, Relaxed);
        if replica == 0 { honest(0, from) } else { Act::Say(Reply::Entries(Vec::new())) }
    });
    let start = Instant::now();
    let mut follower = Follower::connect(&committee, 0).await.unwrap();
    assert!(timeout(Duration::from_millis(500), follower.next_batch()).await.is_err());
    let most = 5 * (8 + start.elapsed().as_millis() as u64 / 200);
    assert!(reads.load(Relaxed) <= most, "{reads:?} reads");
}

#[tokio::test]
async fn connecting_fails_when_too_few_answer() {
    let committee =
        committee(|replica, from| if replica == 0 { honest(0, from) } else { Act::HangUp });
    let refused = Follower::connect(&committee, 0).await;
    assert!(matches!(refused, Err(Error::Unreachable { reached: 1, needed: 2, .. })));
}
