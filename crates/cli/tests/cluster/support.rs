//! Starting clusters, and reading back what they did.

use std::time::Duration;

use flashorder_client::{Fate, Pipeline, expires_in};
use flashorder_execution::smallbank::{Mix, Workload};
use flashorder_ordering::Params;
use flashorder_testbed::{Cluster, Options};
use flashorder_types::{Component, Entry, Rules, Transaction};
use tokio::time::{interval, timeout};

/// Only a broken cluster makes a test wait this long.
pub(crate) const PATIENCE: Duration = Duration::from_secs(50);

pub(crate) fn options(engine: &str) -> Options {
    let rules =
        Rules::new(Params::new(5, 1), Component::named(engine), Component::named("smallbank"));
    Options::new(env!("CARGO_BIN_EXE_flashorder").into(), rules)
}

pub(crate) async fn launch(engine: &str) -> Cluster {
    Cluster::launch(&options(engine)).await.unwrap()
}

/// A cluster in which every replica's receive order is the client's send order, however far a
/// replica falls behind: no peer's batch overtakes the client.
pub(crate) async fn launch_without_relays() -> Cluster {
    let mut options = options("flashorder");
    options.tuning.relay_delay = Duration::from_secs(60);
    Cluster::launch(&options).await.unwrap()
}

/// SmallBank transactions. Those of different seeds are distinct.
pub(crate) fn transactions(seed: u64, count: usize) -> Vec<Transaction> {
    let mut workload = Workload::new(Mix::default(), seed).unwrap().with_nonces_from(seed << 32);
    let next = |_| {
        let mut payload = Vec::new();
        workload.write_payload(&mut payload);
        Transaction::new(payload, expires_in(PATIENCE))
    };
    (0..count).map(next).collect()
}

/// Sends `transactions` to every replica, one after another and `chunk` to a frame, without waiting
/// for any to commit. Returns the position that each was given.
pub(crate) async fn commit(
    cluster: &Cluster,
    transactions: &[Transaction],
    chunk: usize,
) -> Vec<u64> {
    let mut pipeline = Pipeline::connect(cluster.committee()).await.unwrap();
    let mut fates = vec![Fate::Unknown; transactions.len()];
    let numbered: Vec<_> = transactions.iter().cloned().zip(0..).collect();
    for some in numbered.chunks(chunk) {
        pipeline.submit(some.iter().cloned(), |index: usize, fate| fates[index] = fate);
        let settle = pipeline.advance(|index, fate| fates[index] = fate);
        let _ = timeout(Duration::ZERO, settle).await;
    }
    while pipeline.unsettled() > 0 {
        pipeline.advance(|index, fate| fates[index] = fate).await;
    }
    let seq = |fate| match fate {
        Fate::Committed { seq, .. } => seq,
        other => panic!("a transaction ended as {other:?}"),
    };
    fates.into_iter().map(seq).collect()
}

/// The log that every running replica holds, once they agree on one of exactly `length` entries.
pub(crate) async fn common_log(cluster: &mut Cluster, length: usize) -> Vec<Entry> {
    let agreed = cluster.wait_agreement(length as u64, PATIENCE).await.unwrap();
    assert_eq!(agreed.entries, length as u64);
    let mut logs = Vec::new();
    for replica in cluster.running() {
        let mut connection = cluster.connect(replica).await.unwrap();
        let mut log = Vec::new();
        while log.len() < length {
            let page = connection.read(log.len() as u64, u32::MAX).await.unwrap();
            assert!(!page.is_empty(), "replica {replica} has only {} entries", log.len());
            log.extend(page);
        }
        assert!(log.iter().map(|entry| entry.seq).eq(0..length as u64));
        logs.push(log);
    }
    assert!(logs.iter().all(|log| *log == logs[0]), "the replicas' logs differ");
    assert!(cluster.deaths().is_empty());
    logs.swap_remove(0)
}

pub(crate) fn bodies(log: &[Entry]) -> Vec<Transaction> {
    log.iter().map(|entry| entry.transaction.clone()).collect()
}

pub(crate) async fn until(mut condition: impl FnMut() -> bool) {
    let mut ticks = interval(Duration::from_millis(10));
    let wait = async {
        while !condition() {
            ticks.tick().await;
        }
    };
    timeout(PATIENCE, wait).await.expect("the condition never held");
}
