//! Learners beside a running committee.

use std::time::Duration;

use flashorder_testbed::Cluster;
use serde_json::{Value, json};

use crate::operator::{Operator, eventually, http};
use crate::support::{PATIENCE, commit, launch, options, transactions};

const LEARNER: &str = "learner --committee committee.toml --listen 0";

/// The status of the learner at `url`, once it has the log and state that the members agree on.
async fn level(url: &str, cluster: &mut Cluster, entries: u64) -> Value {
    let agreed = cluster.wait_agreement(entries, PATIENCE).await.unwrap();
    let status = eventually(
        || http(&format!("{url}/v1/status"), None),
        |it| it["log_digest"] == agreed.log_digest.to_string(),
    );
    assert_eq!(
        (&status["state_digest"], &status["replica"]),
        (&agreed.state_digest.to_string().into(), &Value::Null)
    );
    status
}

#[tokio::test(flavor = "multi_thread")]
async fn a_learner_derives_the_log_feeds_another_and_follows_a_handover() {
    let mut cluster = launch("flashorder-majority").await;
    let (operator, sent) = (Operator::of(&cluster), transactions(0, 300));
    commit(&cluster, &sent[..100], 10).await;
    let (_first, first) = operator.serve("first", &format!("{LEARNER} --dir first"), "http");
    let fed = format!("{LEARNER} --dir second --source {first}");
    let (running, second) = operator.serve("second", &fed, "http");
    level(&second, &mut cluster, 100).await;

    drop(running);
    commit(&cluster, &sent[100..200], 10).await;
    operator.run("committee next --committee committee.toml --out next.toml --engine themis");
    operator.approve("next.toml", &["node-0", "node-1", "node-2", "node-3"]);
    operator.await_epoch(1);
    let positions = commit(&cluster, &sent[200..], 10).await;
    let (_second, second) = operator.serve("second", &fed, "http");
    assert_eq!(level(&second, &mut cluster, 304).await["epoch"], 1);

    let member = &cluster.layout().nodes[0].http;
    for (route, body) in
        [("log?from=0&limit=1000".into(), None), (format!("transactions/{}", sent[299].id()), None)]
    {
        let [ours, theirs] =
            [&second, member].map(|url| http(&format!("{url}/v1/{route}"), body.clone()));
        assert!(ours == theirs && ours["error"].is_null(), "{ours} is not {theirs}");
    }
    let balance = Some(json!({ "query": "AAAAAQ==" }));
    let [ours, theirs] =
        [&second, member].map(|url| http(&format!("{url}/v1/query"), balance.clone()));
    assert!(
        ours["result"] == theirs["result"] && ours["result"].is_string(),
        "{ours} is not {theirs}"
    );
    let refusal =
        http(&format!("{second}/v1/transactions"), Some(json!({ "payload": "", "expires_at": 0 })));
    assert!(refusal["error"].as_str().unwrap().contains("does not vote"));

    eventually(|| http(&format!("{second}/v1/status"), None), |it| it["certified_entries"] == 304);
    let agent = ureq::Agent::config_builder().proxy(None).build().new_agent();
    let bundle = agent.get(format!("{second}/v1/bundle")).call().unwrap().into_body().read_to_vec();
    std::fs::write(operator.0.join("learnt.bundle"), bundle.unwrap()).unwrap();
    let report = operator.run("verify learnt.bundle --committee committee.toml");
    assert_eq!((&report["from"], &report["to"]), (&0.into(), &(positions[99] + 1).into()));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_late_learner_starts_from_a_snapshot_and_one_that_keeps_history_outlasts_the_members() {
    let mut options = options("flashorder-majority");
    options.rules.limits.snapshot_interval = Duration::from_millis(500);
    options.tuning.retain = Duration::from_secs(2);
    let mut cluster = Cluster::launch(&options).await.unwrap();
    let operator = Operator::of(&cluster);
    let (_archive, archive) =
        operator.serve("archive", &format!("{LEARNER} --dir archive --keep-history"), "http");
    let is_pruned =
        |url: &str| !http(&format!("{url}/v1/bundle?from=0&to=1"), None)["oldest"].is_null();
    let mut entries = 0;
    while entries == 0 || !cluster.layout().nodes.iter().all(|node| is_pruned(&node.http)) {
        commit(&cluster, &transactions(entries, 5), 5).await;
        entries += 5;
        level(&archive, &mut cluster, entries).await;
    }
    assert!(!is_pruned(&archive));

    let (_late, late) = operator.serve("late", &format!("{LEARNER} --dir late"), "http");
    level(&late, &mut cluster, entries).await;
    assert!(is_pruned(&late));
    let line = format!("{LEARNER} --dir copy --keep-history --source {archive}");
    let (_copy, copy) = operator.serve("copy", &line, "http");
    level(&copy, &mut cluster, entries).await;
    assert!(!is_pruned(&copy));
}
