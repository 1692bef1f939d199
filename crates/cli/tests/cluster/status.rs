//! `flashorder status`, and the metrics that explain a replica's latency.

use flashorder_types::ReplicaId;
use serde_json::json;

use crate::operator::Operator;
use crate::support::{commit, launch, transactions};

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
