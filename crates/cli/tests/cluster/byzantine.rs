//! Replica processes that lie.

use std::process::{Command, Output};

use flashorder_testbed::Cluster;
use serde_json::{Value, json};

use crate::support::{PATIENCE, commit, options, transactions};

fn flashorder(arguments: &[&str]) -> Output {
    Command::new(env!("CARGO_BIN_EXE_flashorder")).args(arguments).output().unwrap()
}

fn assert_refused(arguments: &[&str], reason: &str) {
    let output = flashorder(arguments);
    let message = String::from_utf8_lossy(&output.stderr);
    assert_eq!(output.status.code(), Some(2), "{arguments:?}: {message}");
    assert!(message.contains(reason), "{arguments:?}: {message}");
}

#[tokio::test]
async fn honest_processes_commit_everything_and_agree_beside_a_liar() {
    for liar in ["0:silent", "2:withhold-batches", "3:invent-ids", "4:flood"] {
        let mut options = options("flashorder-strict");
        options.byzantine.push(liar.parse().unwrap());
        let mut cluster = Cluster::launch(&options).await.unwrap();
        commit(&cluster, &transactions(6, 200), 10).await;
        assert_eq!(cluster.wait_agreement(200, PATIENCE).await.unwrap().entries, 200, "{liar}");
        assert_eq!(cluster.equivocators().await.unwrap(), [], "{liar}");
        assert_eq!(cluster.deaths(), [], "{liar}");
    }
}

#[test]
fn the_testbed_names_the_equivocator_that_honest_replicas_found() {
    let run = "testbed --rate 200 --duration 1s --byzantine 3:equivocate-segments --json";
    let output = flashorder(&run.split(' ').collect::<Vec<_>>());
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let report: Value = serde_json::from_slice(&output.stdout).unwrap();
    assert_eq!(report["agreement"], true);
    assert_eq!(report["committed"], 200);
    assert_eq!(report["byzantine"], json!([{ "replica": 3, "behaviour": "equivocate-segments" }]));
    assert_eq!(report["equivocators"], json!([3]));
}

#[test]
fn an_ordinary_committee_refuses_the_flag_and_the_help_hides_it() {
    let cluster = Cluster::create(&options("flashorder-strict")).unwrap();
    let config = &cluster.layout().nodes[0].config;
    let node = ["node", "--exit-with-stdin", "--config", config.to_str().unwrap()];
    assert_refused(&[&node[..], &["--byzantine", "silent"]].concat(), "allow_byzantine = true");
    assert!(!config.with_file_name("data").exists(), "the store was created");

    let help = String::from_utf8(flashorder(&["node", "--help"]).stdout).unwrap();
    assert!(help.contains("--rejoin") && !help.contains("--byzantine"), "{help}");
}

#[test]
fn the_testbed_refuses_liars_that_it_cannot_run() {
    for (flags, reason) in [
        ("--byzantine silent", "such as 4:silent"),
        ("--byzantine 1:quiet", "choose one of: silent, equivocate-headers"),
        ("--byzantine 5:silent", "numbered 0 to 4"),
        ("--byzantine 1:silent --byzantine 1:flood", "twice"),
        ("--byzantine 1:silent --crash 4", "is left to check"),
    ] {
        assert_refused(&format!("testbed {flags}").split(' ').collect::<Vec<_>>(), reason);
    }
}
