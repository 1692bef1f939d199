//! Changing a running committee.

use std::fs;
use std::time::Duration;

use flashorder_client::{Fate, Follower, Pipeline, expires_in, load_committee};
use flashorder_testbed::Cluster;
use flashorder_types::{Committee, Component, ReplicaId, Transaction};
use serde_json::json;
use tokio::sync::oneshot;
use tokio::task::JoinHandle;
use tokio::time::{interval, timeout};

use crate::operator::{Operator, http};
use crate::support::{PATIENCE, options};

const FIRST: [&str; 5] = ["node-0", "node-1", "node-2", "node-3", "node-4"];

/// A cluster whose replicas log a client's transactions in the order in which it sends them, if they
/// are connected to it by the time that they see a peer's batch.
async fn launch(engine: &str) -> (Cluster, Operator) {
    let mut options = options(engine);
    options.rules.application = Component::named("log");
    options.tuning.catch_up_delay = Duration::from_millis(500);
    let cluster = Cluster::launch(&options).await.unwrap();
    let operator = Operator::of(&cluster);
    (cluster, operator)
}

/// One client that knows only the first committee, and sends numbered transactions without a pause.
struct Traffic(oneshot::Sender<()>, JoinHandle<Vec<u64>>);

impl Traffic {
    async fn start(committee: &Committee) -> Self {
        let (mut pipeline, (stop, mut stopped)) =
            (Pipeline::connect(committee).await.unwrap(), oneshot::channel());
        let send = async move {
            let (mut positions, mut ticks, mut is_sending) =
                (Vec::new(), interval(Duration::from_millis(4)), true);
            while is_sending || pipeline.unsettled() > 0 {
                let number = positions.len();
                let mut settle = |number: usize, fate| match fate {
                    Fate::Committed { seq, .. } => positions[number] = seq,
                    other => panic!("transaction {number} ended as {other:?}"),
                };
                tokio::select! {
                    _ = &mut stopped, if is_sending => is_sending = false,
                    () = pipeline.advance(&mut settle) => {}
                    _ = ticks.tick(), if is_sending => {
                        let transaction = Transaction::new(format!("number {number}"), expires_in(PATIENCE));
                        pipeline.submit([(transaction, number)], settle);
                        positions.push(u64::MAX);
                    }
                }
            }
            positions
        };
        Self(stop, tokio::spawn(send))
    }

    /// Stops sending, and checks that all that was sent is in the log once, where its receipts said.
    async fn check(self, committee: &Committee) -> Vec<u64> {
        self.0.send(()).unwrap();
        let positions = self.1.await.unwrap();
        let (mut follower, mut log) = (Follower::connect(committee, 0).await.unwrap(), Vec::new());
        while log.len() as u64 <= *positions.iter().max().unwrap() {
            log.extend(timeout(PATIENCE, follower.next_batch()).await.unwrap().unwrap());
        }
        assert!(log.iter().map(|entry| entry.seq).eq(0..log.len() as u64));
        for (number, &seq) in positions.iter().enumerate() {
            assert_eq!(
                log[seq as usize].transaction.payload(),
                format!("number {number}").as_bytes()
            );
        }
        let numbered =
            log.iter().filter(|entry| entry.transaction.payload().starts_with(b"number"));
        assert_eq!(numbered.count(), positions.len());
        positions
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_member_and_the_engine_are_replaced_under_load_and_everything_follows() {
    let (mut cluster, operator) = launch("flashorder-strict").await;
    let (_gateway, url) =
        operator.serve("gateway", "gateway --committee committee.toml --listen 0", "gateway");
    let member = operator.recruit("new", "next.toml");
    operator.run(&format!(
        "committee next --committee committee.toml --out next.toml --replace 2={member} \
         --engine flashorder-majority --limit max_window=512"
    ));
    let _new = operator.start_node("new");
    cluster.kill(ReplicaId(2));
    let mut removed = operator.start_node("node-2");
    operator.await_epoch(0);
    let traffic = Traffic::start(cluster.committee()).await;

    operator.approve("next.toml", &FIRST[..3]);
    operator
        .status_when(|it| it["epoch"] == 0 && it["approvals"][0]["replicas"] == json!([0, 1, 2]));
    // The last of these is one more than it takes.
    operator.approve("next.toml", &FIRST[3..]);
    operator.await_epoch(1);
    assert!(removed.said()["retired"].as_str().unwrap().contains("epoch 1"));
    assert!(removed.0.wait().unwrap().success());

    // The new member counts, and an old one restarts with no change to its files.
    cluster.kill(ReplicaId(0));
    cluster.restart(ReplicaId(1)).unwrap();
    let positions = traffic.check(cluster.committee()).await;
    assert!(positions.is_sorted(), "a transaction overtook another");
    let entry =
        http(&format!("{url}/v1/transactions?wait=true"), Some(json!({ "payload": "aGk=" })));
    assert_eq!(
        (&entry["status"], &http(&format!("{url}/v1/status"), None)["epoch"]),
        (&"committed".into(), &1.into())
    );

    operator.run("export --config node-3/node.toml --out all.bundle");
    for file in ["committee.toml", "next.toml"] {
        let report = operator.run(&format!("verify all.bundle --committee {file}"));
        assert_eq!((&report["from"], &report["epoch"]), (&0.into(), &1.into()));
        assert!(report["transactions"].as_u64().unwrap() > positions.len() as u64);
    }
    for (pair, engine) in [
        (&positions[..2], "flashorder-strict"),
        (&positions[positions.len() - 2..], "flashorder-majority"),
    ] {
        let line = format!("explain all.bundle {} {} --committee committee.toml", pair[0], pair[1]);
        assert_eq!(operator.run(&line)["engine"], engine);
    }
    // Whoever holds the later file does not take the retired committee's word alone.
    operator.run("export --config node-3/node.toml --out early.bundle --to 1");
    let (status, refusal) = operator.attempt("verify early.bundle --committee next.toml");
    assert!(
        status == Some(1) && refusal["error"].as_str().unwrap().contains("retired"),
        "{refusal}"
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn every_member_is_replaced_at_once_by_some_that_start_before_and_some_after() {
    let (cluster, operator) = launch("flashorder-majority").await;
    let names = ["a", "b", "c", "d", "e"];
    let flag =
        |(index, name)| format!(" --replace {index}={}", operator.recruit(name, "next.toml"));
    let flags: String = names.into_iter().enumerate().map(flag).collect();
    operator.run(&format!("committee next --committee committee.toml --out next.toml{flags}"));
    let _early = [0, 1, 2].map(|index| operator.start_node(names[index]));
    let traffic = Traffic::start(cluster.committee()).await;
    operator.approve("next.toml", &FIRST[..4]);
    let _late = [3, 4].map(|index| operator.start_node(names[index]));
    operator.await_epoch(1);
    let positions = traffic.check(&load_committee(&operator.0.join("next.toml")).unwrap()).await;
    assert!(positions.is_sorted(), "a transaction overtook another");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_member_that_slept_through_three_handovers_comes_back_by_itself() {
    let (mut cluster, operator) = launch("flashorder-majority").await;
    let traffic = Traffic::start(cluster.committee()).await;
    cluster.kill(ReplicaId(4));
    let added = operator.recruit("new", "1.toml");
    let changes =
        [format!("--add {added}"), "--engine none".into(), "--remove 0 --engine flashorder".into()];
    let (mut file, mut new) = ("committee.toml".to_owned(), None);
    for (epoch, change) in (1..).zip(changes) {
        operator.run(&format!("committee next --committee {file} --out {epoch}.toml {change}"));
        file = format!("{epoch}.toml");
        new.get_or_insert_with(|| operator.start_node("new"));
        operator.approve(&file, &FIRST[..4]);
        operator.approve(&file, &["new"][..usize::from(epoch > 1)]);
        operator.status_when(|it| it["epoch"] == epoch);
    }
    cluster.start(ReplicaId(4)).unwrap();
    operator.await_epoch(3);
    cluster.kill(ReplicaId(1));
    // An operator may also switch to the newest file.
    let config = operator.0.join("node-2/node.toml");
    fs::write(
        &config,
        fs::read_to_string(&config).unwrap().replace("../committee.toml", "../3.toml"),
    )
    .unwrap();
    cluster.restart(ReplicaId(2)).unwrap();
    traffic.check(cluster.committee()).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_bad_proposal_is_refused_with_its_reason_and_only_one_of_two_takes_effect() {
    let (_cluster, operator) = launch("flashorder-majority").await;
    let next = "committee next --committee committee.toml --out";
    for (flags, reason) in [
        ("--remove 0", "too few"),
        ("--remove 5", "no replica 5"),
        ("--faults 2", "refused"),
        ("--engine absent", "no engine named"),
        ("--app smallbank", "cannot change"),
        ("--limit max_window=0", "max_window must be"),
        ("--limit window=1", "unknown field"),
    ] {
        operator.is_refused(&format!("{next} bad.toml {flags}"), reason);
    }
    assert!(!operator.0.join("bad.toml").exists());

    operator.run(&format!("{next} a.toml --engine flashorder"));
    operator.run(&format!("{next} b.toml --gamma 0.95"));
    operator.run("committee next --committee b.toml --out after-b.toml");
    operator.run("keygen --out stranger/key");
    let text = fs::read_to_string(operator.0.join("a.toml")).unwrap();
    fs::write(
        operator.0.join("edited.toml"),
        text.replace("name = \"flashorder\"", "name = \"absent\""),
    )
    .unwrap();
    let approve = |file, member| {
        format!("committee approve --committee committee.toml --next {file} --key {member}/key")
    };
    operator.is_refused(&approve("edited.toml", "node-0"), "no engine named");
    operator.is_refused(&approve("after-b.toml", "node-0"), "predecessor");
    operator.is_refused(&approve("a.toml", "stranger"), "not the key of a member");

    operator.approve("b.toml", &FIRST[..3]);
    operator.approve("a.toml", &FIRST[2..]);
    let status = operator.status_when(|it| it["approvals"][1]["replicas"] == json!([2, 3, 4]));
    assert_eq!(
        (&status["epoch"], &status["approvals"][0]["replicas"]),
        (&0.into(), &json!([0, 1]))
    );
    operator.approve("a.toml", &FIRST[..1]);
    operator.await_epoch(1);
    operator.run("committee approve --committee a.toml --next a.toml --key node-1/key");
    operator.is_refused(&approve("b.toml", "node-1"), "predecessor");
    operator.is_refused(&approve("after-b.toml", "node-1"), "predecessor");
}
