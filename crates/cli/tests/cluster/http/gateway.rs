//! `gateway` and `up`, in front of real replicas.

use std::collections::BTreeSet;
use std::path::Path;
use std::process::Child;

use flashorder_client::smallbank::Operation;

use super::*;

const WAIT: &str = "/v1/transactions?wait=true";

/// A command that has said it is ready. Dropping it kills it.
struct Running {
    child: Child,
    said: Value,
}

impl Running {
    fn start(words: &[&str], path: &Path) -> Self {
        let mut command = Command::new(env!("CARGO_BIN_EXE_flashorder"));
        let mut child =
            command.args(words).arg(path).arg("--json").stdout(Stdio::piped()).spawn().unwrap();
        let line = BufReader::new(child.stdout.as_mut().unwrap()).lines().next().unwrap().unwrap();
        Self { child, said: serde_json::from_str(&line).unwrap() }
    }

    fn gateway(cluster: &Cluster, flags: &[&str]) -> Self {
        Self::start(
            &[&["gateway", "--listen", "0"], flags, &["--committee"]].concat(),
            &cluster.layout().committee,
        )
    }

    fn url(&self) -> &str {
        self.said["gateway"].as_str().unwrap_or_else(|| panic!("{}", self.said))
    }

    /// Checks that it ends well on SIGTERM, and prints nothing more.
    fn stop(mut self) {
        kill_process(Pid::from_child(&self.child), Signal::TERM).unwrap();
        assert_eq!(std::io::read_to_string(self.child.stdout.take().unwrap()).unwrap(), "");
        assert!(self.child.wait().unwrap().success());
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.child.kill();
        self.child.wait().unwrap();
    }
}

fn item(payload: impl AsRef<[u8]>) -> Value {
    json!({ "payload": BASE64_STANDARD.encode(payload) })
}

fn batch(items: impl IntoIterator<Item = Value>) -> String {
    json!({ "transactions": Vec::from_iter(items) }).to_string()
}

#[tokio::test]
async fn a_gateway_uses_every_route_beside_a_silent_replica_and_matches_its_document() {
    let mut options = plain();
    options.byzantine = vec!["4:silent".parse().unwrap()];
    options.tuning.relay_delay = Duration::from_secs(60);
    let cluster = Cluster::launch(&options).await.unwrap();
    let running = Running::gateway(&cluster, &[]);
    let (gateway, replica) = (Api::new(running.url()), api(&cluster, 0));
    let look_up = |api: &Api, sent: &Value| {
        api.get(&format!("/v1/transactions/{}", sent["id"].as_str().unwrap()))
    };

    let (status, first) = gateway.post_to(WAIT, &item("hello").to_string());
    assert_eq!((status, &first["seq"], &first["outcome"]["applied"]), (200, &json!(0), &json!(5)));
    assert_eq!(look_up(&gateway, &first), (200, first.clone()));
    until(|| look_up(&replica, &first).1 == first).await;
    let again = body(b"hello", first["expires_at"].as_u64().unwrap());
    assert_eq!(gateway.post_to(WAIT, &again).1, first);

    let (status, second) = gateway.post(&item("hello").to_string());
    let id = Transaction::new("hello", second["expires_at"].as_u64().unwrap()).id();
    assert_eq!((status, &second["id"]), (202, &json!(id.to_string())));
    until(|| look_up(&gateway, &second).1["status"] != "pending").await;
    assert_eq!(look_up(&gateway, &second).1["seq"], 1);

    let bad = [json!({ "payload": "?" }), json!(7), json!({ "payload": "", "expires_at": 1 })];
    let items = (0..100).map(|number| item([number % 3])).chain(bad);
    let results =
        gateway.post_to("/v1/transactions/batch?wait=true", &batch(items)).1["results"].take();
    let (good, bad) = results.as_array().unwrap().split_at(100);
    assert!(good.iter().map(|it| it["seq"].as_u64().unwrap()).eq(2..102));
    assert_eq!(bad.iter().filter(|it| it["error"].is_string()).count(), 3);
    assert_eq!(gateway.post_to("/v1/query", r#"{"query": ""}"#).1["result"], "AAAAAAAAAGY=");
    assert_eq!(gateway.get("/v1/log?from=101").1["entries"][0]["id"], good[99]["id"]);

    let stream = gateway
        .agent
        .get(format!("{}/v1/log/stream?from=100&limit=4", gateway.base))
        .call()
        .unwrap();
    // Through another gateway, so that this one must find out that the log has grown.
    let other = Running::gateway(&cluster, &[]);
    assert_eq!(
        Api::new(other.url()).post_to("/v1/transactions/batch", &batch([item("a"), item("b")])).0,
        202
    );
    let events = stream.into_body().read_to_string().unwrap();
    assert!(
        events
            .lines()
            .filter_map(|line| line.strip_prefix("id: "))
            .eq(["100", "101", "102", "103"])
    );

    assert_eq!(look_up(&gateway, &json!({ "id": "f".repeat(64) })).0, 404);
    assert_eq!(gateway.post_to("/v1/transactions/batch", &batch(vec![item(""); 4_097])).0, 400);
    assert_eq!(gateway.get("/v1/status").1["entries"], 104);
    for path in ["/v1/log/stream?limit=1", "/healthz", "/v1/openapi.json"] {
        assert_eq!(gateway.get(path).0, 200, "{path}");
    }
    let metrics = gateway.get("/metrics").1.as_str().unwrap().to_owned();
    assert!(
        metrics.contains("flashorder_gateway_transactions_total{fate=\"committed\"} 103"),
        "{metrics}"
    );
    check_with_promtool(&metrics);
    assert_eq!(gateway.unused(), [] as [&String; 0]);
    for schema in ["Entry", "Status", "Outcome"] {
        let [ours, theirs] =
            [&gateway, &replica].map(|api| &api.document["components"]["schemas"][schema]);
        assert!(ours.is_object() && ours == theirs, "{schema}");
    }
    running.stop();
}

#[tokio::test]
async fn a_gateway_outlives_a_replica_and_passes_on_back_pressure_without_losing_what_it_took() {
    let mut options = options("flashorder-majority");
    options.tuning.max_in_flight = 16;
    let mut cluster = Cluster::launch(&options).await.unwrap();
    let running = Running::gateway(&cluster, &[]);
    let gateway = Api::new(running.url());
    let deposit =
        item(Operation::DepositChecking { account: 7, amount: 500 }.encode(0)).to_string();
    let balance = || {
        let answer = gateway.post_to("/v1/query", r#"{"query": "AAAABw=="}"#).1;
        i64::from_be_bytes(
            BASE64_STANDARD.decode(answer["result"].as_str().unwrap()).unwrap()[..8]
                .try_into()
                .unwrap(),
        )
    };
    cluster.kill(ReplicaId(0));
    assert_eq!(gateway.post_to(WAIT, &deposit).1["outcome"]["applied"], 1_000_500);
    assert_eq!(balance(), 1_000_500);
    assert_eq!(gateway.post_to("/v1/query", r#"{"query": "AA=="}"#).0, 400);

    cluster.kill(ReplicaId(1));
    let taken = (0..100).take_while(|_| gateway.post(&deposit).0 == 202).count() as i64;
    assert_eq!((gateway.post(&deposit).0, taken > 0), (429, true));
    cluster.start(ReplicaId(0)).unwrap();
    until(|| balance() == 1_000_500 + 500 * taken).await;

    [0, 2, 3].into_iter().for_each(|replica| cluster.kill(ReplicaId(replica)));
    until(|| gateway.post(&deposit).0 == 503).await;
}

#[tokio::test]
async fn a_gateway_with_tls_and_tokens_serves_only_those_who_have_one() {
    let (cluster, token) = (Cluster::launch(&plain()).await.unwrap(), "0123456789abcdef");
    let file = |name: &str| cluster.directory().join(name).to_str().unwrap().to_owned();
    let [cert, key, tokens] = ["cert.pem", "key.pem", "token"].map(file);
    std::fs::write(&tokens, format!("{token}\r\n")).unwrap();
    let make = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=test -addext subjectAltName=IP:127.0.0.1";
    let made = Command::new("openssl")
        .args(make.split(' '))
        .args(["-out", &cert, "-keyout", &key])
        .output();
    assert!(made.expect("this test needs openssl").status.success());

    let swapped = Running::gateway(&cluster, &["--tls-cert", &key, "--tls-key", &cert]);
    assert!(swapped.said["error"].as_str().unwrap().contains("key.pem holds no certificate"));
    let flags = [
        "--tls-cert",
        &cert,
        "--tls-key",
        &key,
        "--allow-token-file",
        &tokens,
        "--allow-origin",
        "https://app.example",
    ];
    let running = Running::gateway(&cluster, &flags);
    let curl = |path: &str, more: &[&str]| {
        let mut curl = Command::new("curl");
        curl.args([
            "-si",
            "--noproxy",
            "*",
            "--cacert",
            &cert,
            "-H",
            "Origin: https://app.example",
        ]);
        let answer = curl
            .args(more)
            .arg(format!("{}{path}", running.url()))
            .output()
            .expect("this test needs curl");
        let answer = String::from_utf8(answer.stdout).unwrap();
        assert!(answer.contains("access-control-allow-origin: https://app.example"), "{answer}");
        answer[9..12].to_owned()
    };
    let (bearer, hello) = (format!("Authorization: Bearer {token}"), item("hello").to_string());
    assert_eq!(curl(WAIT, &["-H", &bearer, "-d", &hello]), "200");
    assert_eq!(curl(WAIT, &["-H", &format!("{bearer}0"), "-d", &hello]), "401");
    assert_eq!(curl(WAIT, &["-X", "OPTIONS", "-H", "Access-Control-Request-Method: POST"]), "200");
    assert_eq!(
        ["/v1/log", "/metrics", "/healthz"].map(|path| curl(path, &[])),
        ["401", "401", "200"]
    );
}

#[tokio::test]
async fn up_resumes_on_its_data_and_takes_its_replicas_with_it_however_it_ends() {
    let directory = tempfile::tempdir().unwrap();
    let up = |flags: &[&str]| {
        Running::start(&[&["up", "--base-port", "0"], flags, &["--dir"]].concat(), directory.path())
    };
    let send = |running: &Running| {
        Api::new(running.url()).post_to(WAIT, &item("hello").to_string()).1["seq"].take()
    };
    let is_down = |said: &Value| {
        let addresses = said["nodes"]
            .as_array()
            .unwrap()
            .iter()
            .map(|node| &node["http"].as_str().unwrap()[7..]);
        addresses.map(TcpStream::connect).all(|it| it.is_err())
    };
    let first = up(&[]);
    let said = first.said.clone();
    assert_eq!(
        said.as_object().unwrap().keys().map(String::as_str).collect::<BTreeSet<_>>(),
        ["committee", "gateway", "nodes"].into()
    );
    assert_eq!(send(&first), 0);
    first.stop();
    assert!(is_down(&said));

    assert!(up(&["--app", "smallbank"]).said["error"].as_str().unwrap().starts_with("--app: "));
    let second = up(&["--nodes", "5"]);
    assert_eq!((&second.said["nodes"], send(&second)), (&said["nodes"], json!(1)));
    drop(second);
    until(|| is_down(&said)).await;
}
