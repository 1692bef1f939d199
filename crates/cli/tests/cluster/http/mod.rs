//! Real processes, driven with plain HTTP.

mod callers;
mod contract;
mod gateway;

use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;
use std::process::{Command, Stdio};
use std::time::Duration;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use flashorder_client::expires_in;
use flashorder_testbed::{Cluster, Options};
use flashorder_types::{Component, ReplicaId, Transaction};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::{Value, json};

use crate::support::{PATIENCE, commit, options, transactions, until};
use contract::Api;

fn plain() -> Options {
    let mut options = options("flashorder-strict");
    options.rules.application = Component::named("log");
    options
}

fn api(cluster: &Cluster, replica: usize) -> Api {
    Api::new(&cluster.layout().nodes[replica].http)
}

fn body(payload: &[u8], expires_at: u64) -> String {
    json!({ "payload": BASE64_STANDARD.encode(payload), "expires_at": expires_at }).to_string()
}

#[tokio::test]
async fn a_round_trip_uses_every_route_and_matches_the_document() {
    let cluster = Cluster::launch(&plain()).await.unwrap();
    let apis: Vec<_> = (0..5).map(|replica| api(&cluster, replica)).collect();
    let (expires_at, api) = (expires_in(PATIENCE), &apis[0]);
    let id = Transaction::new("hello", expires_at).id().to_string();
    let look_up = || api.get(&format!("/v1/transactions/{id}"));
    assert_eq!(look_up().0, 404);
    for api in apis.iter().chain(&apis) {
        assert_eq!(api.post(&body(b"hello", expires_at)), (202, json!({ "id": id })));
    }
    until(|| look_up().1["status"] != "pending").await;
    let outcome = json!({ "applied": 5 });
    let status = look_up().1;
    let (height, time) = (&status["height"], status["time"].as_u64().unwrap());
    assert!(height.as_u64() > Some(0) && (expires_at - 60_000..expires_at).contains(&time));
    let committed = json!({
        "id": id, "status": "committed", "seq": 0, "expires_at": expires_at, "outcome": outcome,
        "height": height, "time": time, "output": "",
    });
    assert_eq!(status, committed);
    assert_eq!(api.post_to("/v1/query", r#"{"query": ""}"#).1["result"], "AAAAAAAAAAE=");

    let entry = json!({
        "seq": 0, "id": id, "window": 0, "payload": "aGVsbG8=", "expires_at": expires_at,
        "outcome": outcome, "height": height, "time": time, "output": "",
    });
    assert_eq!(api.get("/v1/log").1, json!({ "entries": [entry], "next": 1 }));
    assert_eq!(api.get("/v1/log?from=7&limit=3").1, json!({ "entries": [], "next": 7 }));
    assert_eq!(api.get("/v1/log/stream?limit=1").1, format!("id: 0\ndata: {entry}\n\n"));

    until(|| api.get("/v1/status").1["certified_entries"] == 1).await;
    assert_eq!(api.get("/v1/status").1["problem"], Value::Null);
    for path in ["/v1/bundle", "/healthz", "/v1/openapi.json"] {
        assert_eq!(api.get(path).0, 200, "{path}");
    }
    let metrics = api.get("/metrics").1.as_str().unwrap().to_owned();
    for line in [
        "accepted_total 2",
        "executed_total 1",
        "window_size_count 1",
        "peer_connected{peer=\"4\"} 1",
    ] {
        assert!(metrics.contains(&format!("\nflashorder_{line}\n")), "{line}\n{metrics}");
    }
    assert_eq!(api.unused(), [] as [&String; 0]);

    check_with_promtool(&metrics);
}

fn check_with_promtool(metrics: &str) {
    let promtool =
        Command::new("promtool").args(["check", "metrics"]).stdin(Stdio::piped()).spawn();
    match promtool {
        Ok(mut promtool) => {
            promtool.stdin.take().unwrap().write_all(metrics.as_bytes()).unwrap();
            assert!(promtool.wait().unwrap().success());
        }
        Err(error) => assert!(std::env::var_os("CI").is_none(), "CI needs promtool: {error}"),
    }
}

#[tokio::test]
async fn bad_requests_are_refused_with_their_cause() {
    let mut options = plain();
    options.tuning.max_in_flight = 4;
    let mut cluster = Cluster::launch(&options).await.unwrap();
    let (api, soon) = (api(&cluster, 0), expires_in(PATIENCE));
    let largest = cluster.committee().limits().max_payload_bytes;
    for (request, status, cause) in [
        ("".into(), 400, "UNIX_MS"),
        (r#"{"payload": "AA=="}"#.into(), 400, "expires_at"),
        (r#"{"payload": "AA==", "expires_at": -1}"#.into(), 400, "-1"),
        (r#"{"payload": "?", "expires_at": 1}"#.into(), 400, "base64"),
        (body(b"x", 1), 400, "in the past"),
        (body(b"x", u64::MAX), 400, "further ahead"),
        (body(&vec![0; largest + 1], soon), 413, "max_payload_bytes"),
        (body(&vec![0; 20 * largest], soon), 413, "max_payload_bytes"),
    ] {
        let answer = api.post(&request);
        assert!(
            answer.0 == status && answer.1["error"].as_str().unwrap().contains(cause),
            "{answer:?}"
        );
    }
    for path in
        ["/v1/transactions/xyz", "/v1/log?from=-1", "/v1/log?form=1", "/v1/log/stream?from=x"]
    {
        assert_eq!(api.get(path).0, 400, "{path}");
    }
    assert_eq!(api.get(&format!("/v1/transactions/{}", "0".repeat(64))).0, 404);

    // Without a quorum nothing leaves, so the replica fills up, and says why.
    cluster.kill(ReplicaId(3));
    cluster.kill(ReplicaId(4));
    let statuses: Vec<_> = (0..5).map(|byte| api.post(&body(&[byte], soon)).0).collect();
    assert_eq!(statuses, [202, 202, 202, 429, 429]);
    let problem = || api.get("/v1/status").1["problem"].as_str().unwrap_or_default().to_owned();
    until(|| problem() == "no quorum: it takes 4 replicas, and 3, 4 cannot be reached").await;
}

#[tokio::test]
async fn a_stream_resumed_on_another_replica_gives_each_entry_once_beside_a_reader_that_never_reads()
 {
    let mut cluster = Cluster::launch(&plain()).await.unwrap();
    let mut asleep = connect(&cluster, 1);
    asleep.write_all(b"GET /v1/log/stream HTTP/1.1\r\nhost: x\r\n\r\n").unwrap();
    // More than the sockets between it and the replica can hold.
    let large = |byte| Transaction::new(vec![byte; 64 << 10], expires_in(PATIENCE));
    let sent: Vec<_> = (0..150).map(large).chain(transactions(9, 100)).collect();
    commit(&cluster, &sent, 8).await;

    let mut seen: Vec<u64> = Vec::new();
    for (replica, until) in [(0, 170), (1, 250)] {
        let api = api(&cluster, replica);
        let mut request = api.agent.get(format!("{}/v1/log/stream?from=0", api.base));
        if let Some(last) = seen.last() {
            request = request.header("Last-Event-ID", last.to_string());
        }
        let lines = BufReader::new(request.call().unwrap().into_body().into_reader()).lines();
        let seq = |line: String| {
            serde_json::from_str::<Value>(line.strip_prefix("data: ")?).ok()?["seq"].as_u64()
        };
        let count = until - seen.len();
        seen.extend(lines.map(Result::unwrap).filter_map(seq).take(count));
        cluster.kill(ReplicaId(0));
    }
    assert!(seen.into_iter().eq(0..250));
}

#[tokio::test]
async fn an_old_transaction_is_found_in_the_log_until_that_is_pruned() {
    let mut options = plain();
    options.rules.limits.snapshot_interval = Duration::from_millis(100);
    let mut cluster = Cluster::launch(&options).await.unwrap();
    let old = Transaction::new("old", expires_in(Duration::from_secs(3)));
    commit(&cluster, std::slice::from_ref(&old), 1).await;
    let path = format!("/v1/transactions/{}", old.id());

    // A replica forgets it five seconds after its expiry, by block time.
    let mut seed = 10..;
    while expires_in(Duration::ZERO) < old.id().expiry().millis() + 5_500 {
        commit(&cluster, &transactions(seed.next().unwrap(), 1), 1).await;
    }
    assert_eq!(api(&cluster, 0).get(&path).1["seq"], 0);

    let config = cluster.layout().nodes[0].config.clone();
    let settings = std::fs::read_to_string(&config).unwrap();
    let top = settings.split("[tuning]").next().unwrap();
    std::fs::write(&config, format!("{top}\n[tuning]\nretain_bytes = 1\n")).unwrap();
    cluster.restart(ReplicaId(0)).unwrap();
    cluster.wait_ready().await.unwrap();
    let api = api(&cluster, 0);
    while api.get("/v1/log").0 == 200 {
        commit(&cluster, &transactions(seed.next().unwrap(), 1), 1).await;
    }
    for route in ["/v1/log", "/v1/log/stream"] {
        let (status, answer) = api.get(route);
        assert_eq!((status, &answer["oldest"]), (410, &json!(1)));
    }
    assert_eq!(api.get(&path).0, 404);
}

fn connect(cluster: &Cluster, replica: usize) -> TcpStream {
    TcpStream::connect(cluster.layout().nodes[replica].http.trim_start_matches("http://")).unwrap()
}

fn status_line(socket: &TcpStream, request: &str) -> String {
    let (mut socket, mut line) = (BufReader::new(socket), String::new());
    socket.get_mut().write_all(request.as_bytes()).unwrap();
    socket.read_line(&mut line).unwrap();
    line
}

#[tokio::test]
async fn a_chunked_body_is_too_large_only_if_it_is_and_connections_are_limited() {
    let cluster = Cluster::launch(&plain()).await.unwrap();
    let head = "POST /v1/transactions HTTP/1.1\r\nhost: x\r\ntransfer-encoding: chunked\r\n\r\n";
    let long = 2 * cluster.committee().limits().max_payload_bytes + 1_025;
    let long = format!("{long:x}\r\n{}", "A".repeat(long));
    for (chunks, status) in [("zz\r\n", " 400 "), (&long, " 413 ")] {
        let line = status_line(&connect(&cluster, 0), &format!("{head}{chunks}"));
        assert!(line.contains(status), "{line}");
    }

    let health = "GET /healthz HTTP/1.1\r\nhost: x\r\n\r\n";
    let held: Vec<_> = (0..512).map(|_| connect(&cluster, 1)).collect();
    assert!(status_line(&connect(&cluster, 1), "").contains(" 429 "));
    assert!(status_line(&held[511], health).contains(" 200 "));
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn requests_are_served_away_from_the_threads_that_carry_the_votes() {
    let mut cluster = Cluster::launch(&plain()).await.unwrap();
    let tasks = format!("/proc/{}/task", cluster.pid(ReplicaId(0)).unwrap());
    let read = |task: &std::path::Path, file| std::fs::read_to_string(task.join(file)).unwrap();
    let api = api(&cluster, 0);
    assert_eq!(api.get("/healthz").0, 200);
    let mut threads = std::fs::read_dir(tasks).unwrap().map(|task| task.unwrap().path());
    let http = threads.find(|task| read(task, "comm") == "http\n").unwrap();
    let switches = || -> u64 {
        let count = |line: &str| line.split_once("ctxt_switches:")?.1.trim().parse::<u64>().ok();
        read(&http, "status").lines().filter_map(count).sum()
    };
    let before = switches();
    (0..200).for_each(|_| assert_eq!(api.get("/healthz").0, 200));
    assert!(switches() > before, "the HTTP thread slept through the requests");
}

#[tokio::test]
async fn an_interrupted_submit_prints_the_ids_of_what_it_has_sent() {
    let mut cluster = Cluster::launch(&plain()).await.unwrap();
    cluster.kill(ReplicaId(3));
    cluster.kill(ReplicaId(4));
    let mut command = Command::new(env!("CARGO_BIN_EXE_flashorder"));
    command.args(["submit", "--json", "hello", "--committee"]).arg(&cluster.layout().committee);
    let submit = command.stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
    let api = api(&cluster, 0);
    until(|| api.get("/metrics").1.as_str().unwrap().contains("flashorder_accepted_total 1")).await;
    kill_process(Pid::from_child(&submit), Signal::INT).unwrap();

    let ended = submit.wait_with_output().unwrap();
    let report: Value = serde_json::from_slice(&ended.stdout).unwrap();
    let sent = &report["transactions"][0];
    assert_eq!((ended.status.code(), &sent["status"]), (Some(1), &json!("unknown")));
    let path = format!("/v1/transactions/{}", sent["id"].as_str().unwrap());
    assert_eq!(api.get(&path).1["status"], "pending");
}
