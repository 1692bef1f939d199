//! `flashorder status`, and the metrics that explain a replica's latency.

use std::sync::{Arc, OnceLock};
use std::thread;
use std::time::Duration;

use flashorder::Plugins;
use flashorder_config::load_node;
use flashorder_execution::{Application, ApplicationError, Log};
use flashorder_testbed::Cluster;
use flashorder_types::{Component, Outcome, ReplicaId};
use serde_json::{Value, json};
use tokio::sync::oneshot;

use crate::operator::Operator;
use crate::support::{commit, launch, options, transactions};

#[tokio::test(flavor = "multi_thread")]
async fn the_status_shows_every_replica_and_names_those_that_a_quorum_lacks() {
    let mut cluster = launch("flashorder-majority").await;
    let operator = Operator::of(&cluster);
    commit(&cluster, &transactions(0, 10), 10).await;
    let sound =
        operator.status_when(|it| it["causes"] == json!([]) && it["replicas"][4]["entries"] == 10);
    let row = &sound["replicas"][4];
    assert_eq!((&row["version"], &row["epoch"]), (&env!("CARGO_PKG_VERSION").into(), &0.into()));
    assert!(
        row["clock_offset_ms"].is_number()
            && row["lag"].is_number()
            && row["equivocators"] == json!([])
    );

    cluster.kill(ReplicaId(1));
    let status = operator.run("status --committee committee.toml");
    assert!(
        status["causes"][0].as_str().unwrap().starts_with("replica 1 cannot be reached"),
        "{status}"
    );
    cluster.kill(ReplicaId(3));
    let (code, status) = operator.attempt("status --committee committee.toml");
    assert_eq!(
        (code, &status["causes"]),
        (Some(1), &json!(["no quorum: it takes 4 replicas, and 1, 3 cannot be reached"]))
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_sampled_transaction_is_timed_in_every_stage() {
    let cluster = launch("flashorder-majority").await;
    let agent = ureq::Agent::config_builder().proxy(None).build().new_agent();
    let url = format!("{}/metrics", cluster.layout().nodes[0].http);
    for seed in 0.. {
        commit(&cluster, &transactions(seed, 1), 1).await;
        let metrics = agent.get(&url).call().unwrap().into_body().read_to_string().unwrap();
        let timed = metrics.lines().filter_map(|line| {
            line.strip_prefix("flashorder_stage_latency_seconds_count{stage=\"")
        });
        let mut stages: Vec<_> = timed.filter_map(|rest| rest.split('"').next()).collect();
        stages.sort_unstable();
        if stages
            == ["consensus", "depot", "execution", "observer", "ordering", "primary", "worker"]
        {
            return;
        }
        assert!(seed < 500, "only {stages:?} were timed");
    }
}

/// The `log` application, which waits in its first transaction until a gate is opened.
struct Gated(Log, Arc<OnceLock<()>>);

impl Application for Gated {
    fn apply(&mut self, payload: &[u8]) -> Outcome {
        self.1.wait();
        self.0.apply(payload)
    }

    fn save(&self) -> Vec<u8> {
        self.0.save()
    }

    fn restore(&mut self, saved: &[u8]) -> Result<(), ApplicationError> {
        self.0.restore(saved)
    }
}

fn names(status: &Value, cause: &str) -> bool {
    status["causes"].as_array().unwrap().iter().any(|it| it.as_str().unwrap().contains(cause))
}

#[tokio::test(flavor = "multi_thread")]
async fn a_slow_application_is_named_until_it_goes_on() {
    let mut options = options("flashorder-majority");
    options.rules.application = Component::named("log");
    let mut cluster = Cluster::launch(&options).await.unwrap();
    let (operator, gate) = (Operator::of(&cluster), Arc::new(OnceLock::new()));
    let (opener, mut plugins) = (gate.clone(), Plugins::builtin());
    plugins.applications.register("log", move |_| Ok(Gated(Log::default(), gate.clone())));
    cluster.kill(ReplicaId(2));
    let config = load_node(&cluster.layout().nodes[2].config).unwrap();
    let (stop, stopped) = oneshot::channel::<()>();
    let node = thread::spawn(move || {
        let run = flashorder_node::run(config, plugins, None, async { drop(stopped.await) });
        flashorder_node::runtime().unwrap().block_on(run).unwrap()
    });

    commit(&cluster, &transactions(0, 1), 1).await;
    operator.status_when(|it| names(it, "replica 2: a slow application"));
    opener.set(()).unwrap();
    operator.status_when(|it| it["causes"] == json!([]) && it["replicas"][2]["entries"] == 1);
    drop(stop);
    node.join().unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_transaction_that_holds_another_up_is_named() {
    let mut options = options("flashorder-majority");
    options.tuning.relay_delay = Duration::from_secs(60);
    let cluster = Cluster::launch(&options).await.unwrap();
    let (sent, mut connections) = (transactions(0, 2), Vec::new());
    // The first reaches too many replicas to be overtaken, and too few to be ordered.
    for replica in cluster.committee().replicas() {
        let mut connection = cluster.connect(replica).await.unwrap();
        connection.send(&sent[usize::from(replica.0 >= 3)..]).await.unwrap();
        connections.push(connection);
    }
    let cause = format!("held behind {}, which is in 3 committed logs of the 4", sent[0].id());
    Operator::of(&cluster).status_when(|it| names(it, &cause));
}
