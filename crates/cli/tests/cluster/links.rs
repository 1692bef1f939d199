//! Injected network conditions.

use std::process::Command;
use std::time::Duration;

use flashorder_testbed::Cluster;
use flashorder_types::{LinkRule, ReplicaId};
use serde_json::Value;

use crate::support::{commit, common_log, options, transactions};

fn testbed(latency: &str) -> (Option<i32>, Value) {
    let mut command = Command::new(env!("CARGO_BIN_EXE_flashorder"));
    command.args(["testbed", "--rate", "100", "--duration", "1s", "--json", "--latency", latency]);
    let output = command.output().unwrap();
    (output.status.code(), serde_json::from_slice(&output.stdout).unwrap())
}

#[test]
fn latency_is_injected_on_every_link_and_reported() {
    let (code, report) = testbed("20ms");
    assert_eq!((code, &report["committed"]), (Some(0), &100.into()), "{report}");
    let trips = report["round_trips"].as_array().unwrap();
    assert_eq!(trips.len(), 10);
    // A busy machine can only lengthen these.
    for trip in trips {
        assert_eq!(trip["configured_ms"], 40.0);
        assert!(trip["measured_ms"].as_f64().unwrap() > 36.0, "{trip}");
    }
    assert!(report["latency_ms"]["p50"].as_f64().unwrap() > 5.0 * 20.0);
}

#[test]
fn a_delay_that_would_break_the_links_is_refused() {
    let (code, report) = testbed("3s");
    assert_eq!(code, Some(2));
    assert!(report["error"].as_str().unwrap().contains("at most 500ms"), "{report}");
}

#[tokio::test]
async fn a_cluster_agrees_over_lossy_links_and_a_later_rule_overrides_an_earlier() {
    let mut rough = LinkRule::default();
    (rough.delay, rough.jitter) = (Duration::from_millis(4), Duration::from_millis(3));
    (rough.loss_ppm, rough.bandwidth_kbps) = (20_000, 20_000);
    let mut far = LinkRule::default();
    (far.from, far.to, far.delay) =
        (vec![ReplicaId(4)], vec![ReplicaId(0)], Duration::from_millis(150));
    let mut options = options("flashorder-strict");
    options.tuning.links = vec![rough, far];

    let mut cluster = Cluster::launch(&options).await.unwrap();
    commit(&cluster, &transactions(11, 500), 10).await;
    common_log(&mut cluster, 500).await;
    let trips = cluster.status(ReplicaId(0)).await.unwrap().round_trips_us;
    assert!(trips[4] > 135_000, "{trips:?}");
}
