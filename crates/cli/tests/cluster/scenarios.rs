//! Scenario files, through the command line.

use std::fs;
use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Command, Stdio};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::{Value, json};

fn command(dir: &Path, text: &str) -> Command {
    fs::write(dir.join("s.toml"), format!("version = 1\n{text}")).unwrap();
    let mut command = Command::new(env!("CARGO_BIN_EXE_flashorder"));
    command.current_dir(dir).args(["testbed", "--scenario", "s.toml", "--json"]);
    command
}

fn finish(command: &mut Command, status: i32) -> Value {
    let output = command.output().unwrap();
    assert_eq!(output.status.code(), Some(status), "{}", String::from_utf8_lossy(&output.stderr));
    serde_json::from_slice(&output.stdout).unwrap()
}

fn runs(text: &str) -> Vec<Value> {
    let dir = tempfile::tempdir().unwrap();
    finish(&mut command(dir.path(), text), 0)["runs"].as_array().unwrap().clone()
}

#[test]
fn an_interrupted_sweep_resumes_and_other_results_are_not_overwritten() {
    const SWEEP: &str = "committee = { nodes = 1, faults = 0 }\nworkload.rate = 100
        [[sweep]]\nkey = 'workload.duration'\nvalues = ['200ms', '3s']";
    let dir = tempfile::tempdir().unwrap();
    let out = dir.path().join("results/s");
    let mut first =
        command(dir.path(), SWEEP).stderr(Stdio::piped()).stdout(Stdio::null()).spawn().unwrap();
    let mut lines = BufReader::new(first.stderr.take().unwrap()).lines().map(Result::unwrap);
    assert!(lines.any(|line| line.starts_with("run 2 of 2: ")));
    assert!(out.join("manifest.json").exists() && !out.join("results.json").exists());
    kill_process(Pid::from_child(&first), Signal::INT).unwrap();
    assert!(lines.any(|line| line.contains("1 runs to go")));
    assert_eq!(first.wait().unwrap().code(), Some(1));
    let kept: Value = serde_json::from_slice(&fs::read(out.join("runs/0.json")).unwrap()).unwrap();

    let results = finish(&mut command(dir.path(), SWEEP), 0);
    assert_eq!(results["runs"][0]["log_digest"], kept["log_digest"]);
    assert_eq!(results["runs"][1]["committed"], 300);
    assert_eq!(fs::read_to_string(out.join("results.csv")).unwrap().lines().count(), 3);

    let refusal = finish(command(dir.path(), SWEEP).args(["--rate", "101"]), 2);
    assert!(refusal["error"].as_str().unwrap().contains("other settings"), "{refusal}");
}

#[test]
fn a_partition_without_a_quorum_stops_commits_until_it_heals() {
    let run = &runs(
        "workload = { rate = 100, duration = '4s', drain = '30s' }
        fault = [
            { at = '0s', action = 'partition', replicas = [3, 4] },
            { at = '2500ms', action = 'heal' },
        ]",
    )[0];
    assert_eq!((&run["timeline"][1]["committed"], &run["committed"]), (&0.into(), &400.into()));
    assert_eq!(run["injected"][0]["replicas"], json!([3, 4]));
    assert_eq!(run["injected"][1]["action"], "heal");
}

#[test]
fn a_partition_that_never_heals_is_named_as_why_transactions_are_pending() {
    let run = &runs(
        "workload = { rate = 100, duration = '4s', drain = '100ms' }
        fault = [{ at = '3s', action = 'partition', replicas = [3, 4] }]",
    )[0];
    let warnings = run["warnings"].to_string();
    assert!(warnings.contains("neither side a quorum") && warnings.contains("pending"), "{run}");
}

#[test]
fn a_handover_replaces_a_member_and_the_engine_and_loses_nothing() {
    let run = &runs(
        "workload = { rate = 100, duration = '3s', drain = '30s' }
        fault = [
            { at = '500ms', action = 'handover', replicas = [1], engine = 'flashorder-strict' },
            { at = '2500ms', action = 'kill', replicas = [0] },
        ]",
    )[0];
    assert_eq!(
        (&run["injected"][0]["action"], &run["committed"]),
        (&"handover".into(), &300.into())
    );
    // Four or five approvals are in the log as well.
    assert!(run["agreement"] == true && run["entries"].as_u64().unwrap() >= 304, "{run}");

    let unknown = "fault = [{ at = '1s', action = 'handover', engine = 'absent' }]";
    let refusal = finish(&mut command(tempfile::tempdir().unwrap().path(), unknown), 2);
    assert!(refusal["error"].as_str().unwrap().contains("no engine named"), "{refusal}");
}

#[test]
fn clients_in_regions_meet_their_delays_and_their_loads_add_up() {
    let run = &runs(
        "workload = { rate = 101, duration = '2s', clients = 2 }
        links = { regions = ['a', 'b'], delay_ms = [[0, 10], [30, 0]] }",
    )[0];
    assert_eq!((&run["rate"], &run["committed"]), (&101.into(), &202.into()));
    let trips = run["round_trips"].as_array().unwrap();
    assert_eq!((trips.len(), trips.iter().filter(|it| it["client"] == true).count()), (11, 5));
    // A busy machine can only lengthen these.
    assert!(trips.iter().all(|it| it["measured_ms"].as_f64().unwrap() > 36.0), "{trips:?}");
    assert!(run["costs"]["sent_bytes"].as_f64().unwrap() > 0.0);
    assert!(run["fairness"]["windows"].as_u64().unwrap() > 0);
}

#[test]
fn attackers_make_cycles_and_a_leader_wins_races_without_fair_ordering() {
    let cycles =
        &runs("workload = { rate = 100, duration = '1s' }\n[attack.condorcet]\nlength = 10")[0];
    assert!(cycles["attacks"]["cycles"].as_u64().unwrap() > 0);
    // Only a cycle of majorities keeps every order below the ceiling.
    let [rps, ceiling] =
        ["rps", "rps_ceiling"].map(|key| cycles["fairness"][key].as_f64().unwrap());
    assert!(rps < ceiling, "{rps} of {ceiling}");
    assert_eq!(cycles["fairness"]["inverted_protected"], 0);

    let race = &runs(
        "engines = ['none']\nworkload = { rate = 200, duration = '2s', drain = '30s' }
        links = { delay = '10ms', client_delay = '10ms' }\n[attack.race]",
    )[0]["attacks"];
    assert_eq!(race["races"], race["races_decided"]);
    assert!(race["races_won"].as_u64().unwrap() > 0, "{race}");
}

/// Only Linux has a second loopback address without being asked.
#[cfg(target_os = "linux")]
#[test]
fn a_light_client_loses_nothing_beside_a_hostile_one() {
    let runs = runs(
        "workload = { rate = 50, duration = '1s', drain = '30s' }
        tuning = { max_clients = 24, max_in_flight = 2048 }
        sweep = [{ key = 'attack.hostile.kind', values = ['flood', 'shuffle', 'crowd', 'pull'] }]",
    );
    assert!(runs.iter().all(|run| run["committed"] == 50), "{runs:?}");
    assert!(runs[..2].iter().all(|run| run["entries"].as_u64().unwrap() > 500), "{runs:?}");
    // The crowd had every place, and the light client displaced one at each replica.
    let held = runs[2]["attacks"]["hostile_connections"].as_u64().unwrap();
    assert!((5 * 20..=5 * 23).contains(&held), "{held}");
    assert!(runs[3]["attacks"]["hostile_pulled"].as_u64().unwrap() > 0, "{runs:?}");
}
