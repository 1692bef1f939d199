//! Replicas that are killed, fall behind, lose their store, or cannot trust it.

use std::fs;
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::time::Duration;

use flashorder_client::{Client, Fate};
use flashorder_testbed::{Cluster, Options};
use flashorder_types::{Component, ReplicaId, Transaction};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use tokio::task::JoinSet;
use tokio::time::timeout;

use crate::support::{PATIENCE, commit, common_log, options, transactions, until};

/// Snapshots every 100 ms, of a small state.
fn hurried() -> Options {
    let mut options = options("flashorder-strict");
    options.rules.application.options.insert("accounts".into(), "1000".into());
    options.rules.limits.checkpoint_interval = Duration::from_millis(50);
    options.rules.limits.snapshot_interval = Duration::from_millis(100);
    options.tuning.catch_up_delay = Duration::from_millis(500);
    options.tuning.view_timeout = Duration::from_millis(300);
    options
}

fn data_dir(cluster: &Cluster, replica: ReplicaId) -> PathBuf {
    cluster.layout().nodes[replica.index()].config.with_file_name("data")
}

fn log_of(cluster: &Cluster, replica: ReplicaId) -> String {
    fs::read_to_string(cluster.log_path(replica)).unwrap()
}

/// Commits new transactions, a few at a time, until `rounds` snapshots have been certified.
async fn pass_snapshots(cluster: &Cluster, sent: &mut Vec<Transaction>, rounds: usize) {
    for _ in 0..rounds {
        let certified = cluster.status(ReplicaId(0)).await.unwrap().executed.height;
        let since = std::time::SystemTime::now();
        // Snapshots go by block time, which is the wall clock.
        while since.elapsed().unwrap() < Duration::from_millis(100)
            || cluster.status(ReplicaId(0)).await.unwrap().certified <= certified
        {
            let more = transactions(100 + sent.len() as u64, 20);
            commit(cluster, &more, 20).await;
            sent.extend(more);
        }
    }
}

#[tokio::test]
async fn a_replica_that_was_away_beyond_retention_rejoins_from_a_snapshot() {
    let mut options = hurried();
    options.tuning.retain_bytes = 1;
    let mut cluster = Cluster::launch(&options).await.unwrap();
    let (away, mut sent) = (ReplicaId(4), Vec::new());
    pass_snapshots(&cluster, &mut sent, 1).await;
    cluster.kill(away);
    pass_snapshots(&cluster, &mut sent, 6).await;

    cluster.start(away).unwrap();
    until(|| log_of(&cluster, away).contains("reloading")).await;
    cluster.wait_agreement(sent.len() as u64, PATIENCE).await.unwrap();

    // It remembers what it never executed, and the committee needs its votes for the rest.
    cluster.kill(ReplicaId(3));
    let repeat = cluster.connect(away).await.unwrap().submit(sent[sent.len() / 2].clone()).await;
    assert!(
        matches!(repeat, Ok(flashorder_types::client::Verdict::Committed { .. })),
        "{repeat:?}"
    );
    pass_snapshots(&cluster, &mut sent, 1).await;
    assert_eq!(common_log(&mut cluster, sent.len()).await.len(), sent.len());
}

#[tokio::test]
async fn a_wiped_replica_is_stopped_until_it_is_told_to_rejoin_and_then_takes_full_part() {
    let mut cluster = Cluster::launch(&hurried()).await.unwrap();
    let (wiped, mut sent) = (ReplicaId(4), Vec::new());
    pass_snapshots(&cluster, &mut sent, 2).await;
    cluster.kill(wiped);
    fs::remove_dir_all(data_dir(&cluster, wiped)).unwrap();
    assert!(refusal(&cluster, wiped).contains("start it with --rejoin"));

    cluster.start_with(wiped, &["--rejoin"]).unwrap();
    let rejoined = async {
        while cluster.status(wiped).await.map_or(true, |status| status.round.0 == 0) {
            pass_snapshots(&cluster, &mut sent, 1).await;
        }
    };
    timeout(PATIENCE, rejoined).await.unwrap();
    pass_snapshots(&cluster, &mut sent, 3).await;
    cluster.restart(wiped).unwrap();

    // Nothing commits now without its votes, and nothing is ready without its log.
    cluster.kill(ReplicaId(3));
    pass_snapshots(&cluster, &mut sent, 2).await;
    common_log(&mut cluster, sent.len()).await;
    assert!(cluster.statuses().await.unwrap().iter().all(|status| status.equivocators.is_empty()));
}

/// What a replica says when it stops by itself.
fn refusal(cluster: &Cluster, replica: ReplicaId) -> String {
    let mut child = Command::new(env!("CARGO_BIN_EXE_flashorder"))
        .args(["node", "--exit-with-stdin", "--config"])
        .arg(&cluster.layout().nodes[replica.index()].config)
        .stdin(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    let _open = child.stdin.take();
    let output = child.wait_with_output().unwrap();
    assert!(!output.status.success());
    String::from_utf8(output.stderr).unwrap()
}

#[tokio::test]
async fn a_store_that_cannot_be_trusted_stops_the_node_and_says_why() {
    let mut cluster = Cluster::launch(&hurried()).await.unwrap();
    commit(&cluster, &transactions(6, 50), 10).await;
    let replica = ReplicaId(0);
    assert!(refusal(&cluster, replica).contains("another process is using it"));
    cluster.stop().await;

    let mut other = hurried();
    other.rules.application = Component::named("log");
    let other = Cluster::create(&other).unwrap();
    fs::rename(data_dir(&cluster, ReplicaId(1)), data_dir(&other, ReplicaId(1))).unwrap();
    assert!(refusal(&other, ReplicaId(1)).contains("belongs to another replica or committee"));

    for file in fs::read_dir(data_dir(&cluster, replica).join("db")).unwrap().flatten() {
        if file.path().extension().is_some_and(|extension| extension == "jnl") {
            fs::File::options().write(true).open(file.path()).unwrap().set_len(1_000).unwrap();
        }
    }
    assert!(refusal(&cluster, replica).contains("it is damaged"));
}

/// `FLASHORDER_CYCLES` sets how many; every eighth kills the whole committee.
#[tokio::test]
async fn random_kills_under_load_lose_nothing_that_was_confirmed() {
    let cycles = std::env::var("FLASHORDER_CYCLES").map_or(16, |cycles| cycles.parse().unwrap());
    let mut options = hurried();
    options.rules.limits.snapshot_interval = Duration::from_secs(1);
    // A replica that skipped ahead could not show its whole log.
    options.tuning.catch_up_delay = Duration::from_secs(60);
    let mut cluster = Cluster::launch(&options).await.unwrap();
    let client = Client::connect(cluster.committee()).await.unwrap();
    let mut rng = ChaCha8Rng::seed_from_u64(4);
    let (mut waiting, mut confirmed) = (JoinSet::new(), Vec::new());

    for cycle in 0..cycles {
        // Twelve senders, each one transaction after another, so all stages have work at any time.
        for stream in 0..12 {
            let client = client.clone();
            waiting.spawn(async move {
                let mut fates = Vec::new();
                for transaction in
                    transactions(1_000 + cycle * 12 + stream, 1 + stream as usize / 2)
                {
                    fates.push((client.submit(transaction.clone()).await, transaction));
                }
                fates
            });
        }
        for _ in 0..rng.random_range(8..14).min(waiting.len() - 1) {
            confirmed.extend(waiting.join_next().await.unwrap().unwrap());
        }
        let one = ReplicaId(rng.random_range(0..5));
        let victims = if cycle % 8 == 7 { cluster.running() } else { vec![one] };
        victims.iter().for_each(|victim| cluster.kill(*victim));
        victims.iter().for_each(|victim| cluster.start(*victim).unwrap());
    }
    confirmed.extend(waiting.join_all().await.into_iter().flatten());

    let log = common_log(&mut cluster, confirmed.len()).await;
    for (fate, transaction) in confirmed {
        let Fate::Committed { seq, outcome } = fate else { panic!("one ended as {fate:?}") };
        assert_eq!(
            (&log[seq as usize].transaction, log[seq as usize].outcome),
            (&transaction, outcome)
        );
    }
    assert!(cluster.statuses().await.unwrap().iter().all(|status| status.equivocators.is_empty()));
}
