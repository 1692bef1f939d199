//! How replicas and the testbed end.

use std::fs;
use std::path::Path;
use std::process::{Command, Stdio};

use flashorder_testbed::Signal;
use flashorder_types::ReplicaId;

use crate::support::{bodies, commit, common_log, launch_without_relays, transactions, until};

#[tokio::test]
async fn replicas_stop_cleanly_on_either_signal_and_resume_with_their_log() {
    let mut cluster = launch_without_relays().await;
    let sent = transactions(5, 200);
    commit(&cluster, &sent[..100], 10).await;

    cluster.signal(ReplicaId(0), Signal::Interrupt).unwrap();
    until(|| cluster.pid(ReplicaId(0)).is_none()).await;
    assert_eq!(cluster.stop().await, [], "these had to be killed");
    for replica in cluster.committee().replicas() {
        let log = fs::read_to_string(cluster.log_path(replica)).unwrap();
        assert!(log.trim_end().ends_with("stopped"), "{log}");
        cluster.start(replica).unwrap();
    }

    cluster.wait_ready().await.unwrap();
    commit(&cluster, &sent, 10).await;
    assert_eq!(bodies(&common_log(&mut cluster, 200).await), sent);
}

/// How many processes were given a path under `directory`.
#[cfg(target_os = "linux")]
fn processes_using(directory: &Path) -> usize {
    let wanted = directory.join("cluster");
    let uses = |process: &fs::DirEntry| {
        let arguments = fs::read(process.path().join("cmdline")).unwrap_or_default();
        String::from_utf8_lossy(&arguments).contains(wanted.to_str().unwrap())
    };
    fs::read_dir("/proc").unwrap().flatten().filter(uses).count()
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn no_replica_outlives_a_testbed_that_is_killed() {
    let directory = tempfile::tempdir().unwrap();
    let out = directory.path().join("run");
    let mut testbed = Command::new(env!("CARGO_BIN_EXE_flashorder"))
        .args(["testbed", "--rate", "100", "--duration", "60s", "--out"])
        .arg(&out)
        .stderr(Stdio::null())
        .spawn()
        .unwrap();
    until(|| processes_using(&out) == 5).await;
    testbed.kill().unwrap();
    testbed.wait().unwrap();
    until(|| processes_using(&out) == 0).await;
}

#[test]
fn the_testbed_reports_a_run_that_survives_a_crash() {
    let output = Command::new(env!("CARGO_BIN_EXE_flashorder"))
        .args(["testbed", "--rate", "300", "--duration", "2s", "--crash", "1", "--json"])
        .output()
        .unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let report: serde_json::Value = serde_json::from_slice(&output.stdout).unwrap();
    assert_eq!(report["agreement"], true);
    assert_eq!(report["nodes"], 5);
    assert_eq!(report["submitted"], 600);
    assert_eq!(report["committed"], 600);
}
