//! Handling of processes and files, with scripts in place of replicas.

use std::fs;
use std::future::{pending, ready};
use std::path::Path;
use std::time::Duration;

use flashorder_ordering::Params;
use flashorder_testbed::{Cluster, Error, Options, Rate, Signal, run};
use flashorder_types::{Component, ReplicaId, Rules};
use rustix::process::{Pid, test_kill_process};

const STARTED: &str = "started with node --config --exit-with-stdin\n";

fn options(script: &str, nodes: usize) -> Options {
    let binary = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures").join(script);
    let (engine, application) = (Component::named("flashorder"), Component::named("smallbank"));
    Options::new(binary, Rules::new(Params::new(nodes, 1), engine, application))
}

async fn until(mut condition: impl FnMut() -> bool) {
    let wait = async {
        while !condition() {
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    };
    tokio::time::timeout(Duration::from_secs(30), wait).await.unwrap();
}

async fn idle_cluster() -> Cluster {
    let mut cluster = Cluster::create(&options("idle", 5)).unwrap();
    for replica in cluster.committee().replicas() {
        cluster.start(replica).unwrap();
        until(|| fs::read_to_string(cluster.log_path(replica)).unwrap() == STARTED).await;
    }
    cluster
}

#[tokio::test]
async fn dropping_a_cluster_leaves_no_process_or_file() {
    let mut cluster = idle_cluster().await;
    cluster.signal(ReplicaId(1), Signal::Pause).unwrap();
    let pids = (0..5).map(|replica| cluster.pid(ReplicaId(replica)).unwrap());
    let pids: Vec<_> = pids.map(|pid| Pid::from_raw(pid.cast_signed()).unwrap()).collect();
    let directory = cluster.directory().to_owned();
    assert!(directory.exists() && pids.iter().all(|&pid| test_kill_process(pid).is_ok()));
    drop(cluster);
    assert!(!directory.exists() && pids.iter().all(|&pid| test_kill_process(pid).is_err()));
}

#[tokio::test]
async fn killed_and_stopped_replicas_are_not_deaths() {
    let mut cluster = idle_cluster().await;
    assert!(cluster.start(ReplicaId(0)).unwrap_err().is_usage());
    cluster.kill(ReplicaId(0));
    assert!(cluster.signal(ReplicaId(0), Signal::Resume).unwrap_err().is_usage());
    cluster.restart(ReplicaId(1)).unwrap();
    until(|| fs::read_to_string(cluster.log_path(ReplicaId(1))).unwrap() == STARTED.repeat(2))
        .await;
    cluster.signal(ReplicaId(2), Signal::Pause).unwrap();
    assert_eq!(cluster.running(), [1, 2, 3, 4].map(ReplicaId));

    assert_eq!(cluster.stop().await, []);
    assert_eq!((cluster.running(), cluster.deaths()), (vec![], vec![]));
    assert!(cluster.peak_rss() > 100_000);
}

#[tokio::test]
async fn a_taken_port_is_retried_a_death_shows_its_log_and_the_run_is_not_overwritten() {
    let (out, mut options) = (tempfile::tempdir().unwrap(), options("unlucky", 5));
    options.out = Some(out.path().into());
    let error = run(options.clone(), |_| {}, pending()).await.unwrap_err();
    assert_eq!(
        error.to_string(),
        "replica 0 died (exit status: 1); its log ends:\nthe disk is full"
    );
    assert!(!error.is_usage());

    let again = run(options, |_| {}, pending()).await.unwrap_err();
    assert!(matches!(again, Error::Occupied(_)) && again.is_usage());
    let log = fs::read_to_string(out.path().join("cluster/node-0.log")).unwrap();
    assert_eq!(log, "the disk is full\n");
}

#[tokio::test]
async fn bad_options_are_refused_before_anything_is_written() {
    let parent = tempfile::tempdir().unwrap();
    let spoilers: [fn(&mut Options); 6] = [
        |options| options.rules.params.nodes = 4,
        |options| options.rules.params.nodes = usize::MAX,
        |options| options.crash = 5,
        |options| options.duration = Duration::ZERO,
        |options| options.tuning.max_in_flight = 0,
        |options| drop(options.rules.application.options.insert("accounts".into(), "0".into())),
    ];
    for spoil in spoilers {
        let mut options = options("idle", 5);
        options.out = Some(parent.path().join("out"));
        spoil(&mut options);
        let error = run(options, |_| {}, pending()).await.unwrap_err();
        assert!(error.is_usage() && !parent.path().join("out").exists(), "{error}");
    }
}

#[tokio::test]
async fn a_run_can_be_cancelled_while_it_starts_and_from_another_thread() {
    let outcome = tokio::spawn(run(options("idle", 5), |_| {}, ready(()))).await.unwrap();
    assert!(matches!(outcome, Err(Error::Cancelled)));
}

#[test]
fn the_default_rate_falls_as_the_committee_grows() {
    let rates = [5, 9, 21, 101].map(|nodes| options("idle", nodes).rate);
    assert_eq!(rates, [20_000, 6_100, 1_100, 100].map(Rate::PerSecond));
}
