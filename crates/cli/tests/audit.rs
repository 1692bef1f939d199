//! Bundles from real clusters: exported, verified, explained and tampered with.

#[allow(dead_code, reason = "the cluster tests use the rest")]
#[path = "cluster/support.rs"]
mod support;

use std::fs;
use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

use flashorder::Plugins;
use flashorder_audit::{AuditError, Options};
use flashorder_testbed::Cluster;
use flashorder_types::messages::{Content, Message, Part, Signatures, SignedHeader, Verify};
use flashorder_types::{Committee, Digest, Hasher, Kind, Signer, Transaction, codec};
use serde_json::{Value, json};
use support::{PATIENCE, commit, common_log, options, transactions, until};

const PREAMBLE: &[u8] = b"FOBUNDLE\x02";

/// Runs a command in `directory`, and gives its status and its JSON.
fn run(directory: &Path, line: &str) -> (i32, Value) {
    let mut command = Command::new(env!("CARGO_BIN_EXE_flashorder"));
    command.current_dir(directory).args(line.split(' ')).arg("--json");
    let output = command.output().unwrap();
    (output.status.code().unwrap(), serde_json::from_slice(&output.stdout).unwrap())
}

#[track_caller]
fn succeed(directory: &Path, line: &str) -> Value {
    let (status, result) = run(directory, line);
    assert_eq!(status, 0, "{line}: {result}");
    result
}

#[track_caller]
fn fail(directory: &Path, line: &str, expected: i32, complaint: &str) -> Value {
    let (status, result) = run(directory, line);
    assert_eq!(status, expected, "{line}: {result}");
    assert!(result["error"].as_str().unwrap().contains(complaint), "{line}: {result}");
    result
}

const EXPORT: &str = "export --config node-0/node.toml --out bundle";
const VERIFY: &str = "verify bundle --committee committee.toml";

async fn launch(engine: &str, adjust: impl FnOnce(&mut flashorder_testbed::Options)) -> Cluster {
    let mut options = options(engine);
    options.rules.limits.checkpoint_interval = Duration::from_millis(50);
    options.tuning.relay_delay = Duration::from_secs(60);
    adjust(&mut options);
    Cluster::launch(&options).await.unwrap()
}

/// Commits `rounds` lots of 20 transactions, each certified before the next is sent.
async fn commit_rounds(cluster: &mut Cluster, rounds: std::ops::Range<u64>) {
    for round in rounds {
        commit(cluster, &transactions(round, 20), 5).await;
        common_log(cluster, 20 * (round as usize + 1)).await;
        succeed(cluster.directory(), EXPORT);
    }
}

/// The bodies of a bundle's records.
fn records(bundle: &[u8]) -> Vec<Vec<u8>> {
    let (mut rest, mut bodies) = (bundle.strip_prefix(PREAMBLE).unwrap(), Vec::new());
    while let Some((length, after)) = rest.split_first_chunk() {
        let (body, after) = after.split_at(u32::from_be_bytes(*length) as usize);
        bodies.push(body.to_vec());
        rest = &after[32..];
    }
    bodies
}

/// A bundle with correct checksums, as a forger would write it.
fn frame(bodies: &[Vec<u8>]) -> Vec<u8> {
    let (mut bundle, mut sum) = (PREAMBLE.to_vec(), Digest::default());
    for body in bodies {
        sum = Hasher::new("bundle").bytes(&sum.0).bytes(body).finish();
        bundle.extend([&(body.len() as u32).to_be_bytes()[..], body, &sum.0].concat());
    }
    bundle
}

/// The record, offset and problem for which `bundle` is refused.
#[track_caller]
fn refusal(bundle: &[u8], committee: &Committee) -> (u64, u64, String) {
    let (plugins, options) = (Plugins::builtin(), Options::default());
    match flashorder_audit::verify(&mut &*bundle, committee, &plugins, &options) {
        Err(AuditError::Refused { record, offset, problem }) => (record, offset, problem),
        other => panic!("a damaged bundle gave {other:?}"),
    }
}

#[tokio::test]
async fn a_running_and_a_stopped_replica_export_the_log_that_clients_saw() {
    let mut cluster = launch("flashorder-strict", |_| {}).await;
    let dir = cluster.directory().to_owned();
    succeed(&dir, EXPORT);
    assert_eq!(succeed(&dir, VERIFY)["transactions"], 0);
    commit_rounds(&mut cluster, 0..3).await;
    let log = common_log(&mut cluster, 60).await;

    let running = succeed(&dir, VERIFY);
    assert_eq!((&running["ok"], &running["transactions"]), (&json!(true), &json!(60)));
    assert_eq!(running["two_chain"], true);
    assert_eq!(running["fairness"]["transactions"], 60);
    assert_eq!(running["fairness"]["inverted_protected"]["count"], 0);
    assert!(running["fairness"]["inverted_protected"]["total"].as_u64().unwrap() > 0);
    fail(&dir, &format!("{EXPORT} --to 61"), 2, "has 60 entries");

    cluster.stop().await;
    fail(&dir, &format!("{EXPORT} --from 5 --to 5"), 2, "is empty");
    fail(&dir, "export --config node-0/node.toml --out node-0/key", 2, "is not a bundle");
    assert_eq!(succeed(&dir, VERIFY)["transactions"], 60, "a refusal spoilt the older bundle");
    let mut names = fs::read_dir(&dir).unwrap().map(|entry| entry.unwrap().file_name());
    assert!(!names.any(|name| name.to_string_lossy().starts_with(".flashorder-")));
    assert_eq!(succeed(&dir, EXPORT)["transactions"], 60);
    assert_eq!(succeed(&dir, VERIFY)["log_digest"], running["log_digest"]);

    // Every replica received the transactions in the order in which they were sent.
    let pair = log.windows(2).find(|pair| pair[0].window == pair[1].window).unwrap();
    let (a, b) = (pair[0].transaction.id(), pair[1].seq);
    let within = succeed(&dir, &format!("explain bundle {b} {a} --committee committee.toml"));
    assert_eq!((&within["rule"], &within["dissent"]), (&json!("protected"), &json!(0)));
    assert_eq!(within["earlier"]["seq"], pair[0].seq);
    assert_eq!(within["later"]["id"], pair[1].transaction.id().to_string());
    assert!(within["support"].as_u64().unwrap() >= 4);
    let across = succeed(&dir, "explain bundle 0 59");
    assert_eq!(across["rule"], "release_binding");
    assert_eq!([&within["committee_checked"], &across["committee_checked"]], [true, false]);
    fail(&dir, "explain bundle 0 60", 2, "position 60 is not among the 60");
    fail(&dir, "explain bundle 7 7", 2, "two different");

    let number = pair[0].window;
    let written = succeed(&dir, &format!("{VERIFY} --window {number} --out window.json"));
    let words: Vec<String> = serde_json::from_value(written["order_args"].clone()).unwrap();
    let window = log.iter().filter(|entry| entry.window == number);
    let ids: Vec<_> = window.map(|entry| entry.transaction.id().to_string()).collect();
    assert_eq!(succeed(&dir, &words.join(" "))["order"], json!(ids));
    for engine in ["pompe", "rashnu"] {
        let other = succeed(&dir, &format!("order window.json --engine {engine}"));
        assert_eq!(other["order"].as_array().unwrap().len(), ids.len());
    }
    fail(&dir, &format!("{VERIFY} --window 999 --out window.json"), 2, "not 999");

    let other = Cluster::create(&options("flashorder-strict")).unwrap();
    fs::copy(&other.layout().committee, dir.join("other.toml")).unwrap();
    fail(&dir, "verify bundle --committee other.toml", 1, "same cluster");
}

#[tokio::test]
async fn a_window_of_the_majority_engine_is_written_with_the_salt_that_reproduces_it() {
    let mut cluster = launch("flashorder-majority", |_| {}).await;
    let dir = cluster.directory().to_owned();
    commit_rounds(&mut cluster, 0..2).await;
    let log = common_log(&mut cluster, 40).await;
    assert_eq!(succeed(&dir, VERIFY)["transactions"], 40);

    let salts = [&log[0], &log[39]].map(|first| {
        let written = succeed(&dir, &format!("{VERIFY} --window {} --out w.json", first.window));
        let words: Vec<String> = serde_json::from_value(written["order_args"].clone()).unwrap();
        let window = log.iter().filter(|entry| entry.window == first.window);
        let ids: Vec<_> = window.map(|entry| entry.transaction.id().to_string()).collect();
        assert_eq!(succeed(&dir, &words.join(" "))["order"], json!(ids));
        let file: Value = serde_json::from_slice(&fs::read(dir.join("w.json")).unwrap()).unwrap();
        file["salt"].as_u64().unwrap()
    });
    assert_ne!(salts[0], salts[1]);

    let pair = log.windows(2).find(|pair| pair[0].window == pair[1].window).unwrap();
    let within = succeed(&dir, &format!("explain bundle {} {}", pair[0].seq, pair[1].seq));
    assert_eq!((&within["rule"], &within["dissent"]), (&json!("majority"), &json!(0)));
}

#[tokio::test]
async fn a_range_starts_at_a_snapshot_and_a_pruned_one_names_the_oldest_position() {
    let mut cluster = launch("flashorder", |options| {
        options.rules.limits.snapshot_interval = Duration::from_millis(100);
        options.tuning.retain = Duration::from_secs(2);
    })
    .await;
    let dir = cluster.directory().to_owned();
    let (mut rounds, mut oldest, start) = (0, 0, Instant::now());
    while oldest == 0 {
        assert!(start.elapsed() < PATIENCE, "history was never pruned");
        commit_rounds(&mut cluster, rounds..rounds + 1).await;
        rounds += 1;
        oldest = succeed(&dir, VERIFY)["from"].as_u64().unwrap();
    }
    let end = 20 * rounds;
    let range = format!("{EXPORT} --from {} --to {}", end - 15, end - 10);
    for stopped in [false, true] {
        if stopped {
            cluster.stop().await;
        }
        let (exported, verified) = (succeed(&dir, &range), succeed(&dir, VERIFY));
        let [from, to] = ["from", "to"].map(|field| verified[field].as_u64().unwrap());
        assert!(oldest <= from && from <= end - 15 && to >= end - 10, "{verified}");
        assert_eq!([&exported["from"], &exported["to"]], [from, to]);
        assert_eq!(verified["transactions"], to - from);
        succeed(&dir, &format!("explain bundle {} {}", end - 15, end - 11));
        fail(&dir, &format!("{EXPORT} --to {end}"), 2, "the oldest position kept is");
    }

    // The snapshot and its remembered pages are held to the checkpoint too.
    let bodies = records(&fs::read(dir.join("bundle")).unwrap());
    let mut kinds = [0, 0];
    for (place, body) in bodies.iter().enumerate() {
        match codec::decode(body) {
            Ok(Message::Chunk(_)) => kinds[0] += 1,
            Ok(Message::Page(_)) => kinds[1] += 1,
            _ => continue,
        }
        let mut forged = bodies.clone();
        *forged[place].last_mut().unwrap() ^= 1;
        assert!(refusal(&frame(&forged), cluster.committee()).0 >= place as u64);
    }
    assert!(kinds[0] > 0 && kinds[1] > 0);
}

#[tokio::test]
async fn a_log_without_observations_verifies_and_has_no_fairness_to_report() {
    let mut cluster = launch("none", |_| {}).await;
    commit_rounds(&mut cluster, 0..1).await;
    let verified = succeed(cluster.directory(), VERIFY);
    assert_eq!([&verified["transactions"], &verified["fairness"]["windows"]], [20, 0]);
    assert_eq!(succeed(cluster.directory(), "explain bundle 0 1")["rule"], "actor");
}

/// A stopped cluster, and its bundle of two transactions.
async fn small_bundle(rounds: u64) -> (Cluster, Vec<u8>) {
    let mut cluster = launch("flashorder-strict", |options| {
        options.rules.application = flashorder_types::Component::named("log");
    })
    .await;
    for round in 1..=rounds {
        commit(&cluster, &transactions(round, 2), 2).await;
    }
    until(|| succeed(cluster.directory(), EXPORT)["transactions"] == 2 * rounds).await;
    cluster.stop().await;
    let bundle = fs::read(cluster.directory().join("bundle")).unwrap();
    (cluster, bundle)
}

#[tokio::test]
async fn any_altered_missing_added_or_moved_byte_is_refused_at_its_record() {
    let (cluster, bundle) = small_bundle(1).await;
    let (mut starts, mut next) = (vec![0], PREAMBLE.len());
    for body in records(&bundle) {
        starts.push(next);
        next += 4 + body.len() + 32;
    }
    let committee = cluster.committee();
    for at in 0..bundle.len() {
        let start = starts[starts.partition_point(|&start| start <= at) - 1];
        let mut altered = bundle.clone();
        altered[at] ^= 1 << (at % 8);
        assert_eq!(refusal(&altered, committee).1, start as u64, "byte {at}");

        let mut other = bundle.clone();
        match at % 4 {
            0 => drop(other.remove(at)),
            1 => other.insert(at, 0x5a),
            2 => other.swap(at - 1, at),
            _ => other.truncate(at),
        }
        if other != bundle {
            refusal(&other, committee);
        }
    }

    fs::write(cluster.directory().join("bundle"), [&bundle[..], b"\n"].concat()).unwrap();
    let result = fail(cluster.directory(), VERIFY, 1, "bytes follow");
    assert_eq!((&result["ok"], &result["offset"]), (&json!(false), &json!(bundle.len())));
    fail(cluster.directory(), "explain bundle 0 1", 1, "bytes follow");
}

#[tokio::test]
async fn forgeries_with_correct_checksums_are_refused_even_when_f_replicas_sign_them() {
    // The first headers have certificates, and the later ones are tips.
    let (cluster, bundle) = small_bundle(6).await;
    let (committee, bodies) = (cluster.committee(), records(&bundle));
    assert_eq!(frame(&bodies), bundle);
    let load = |node: &flashorder_config::NodeLayout| flashorder_config::load_node(&node.config);
    let signers: Vec<Signer> =
        cluster.layout().nodes.iter().map(|node| load(node).unwrap().signer).collect();
    let refuse = |place: usize, message: Message| {
        let mut forged = bodies.clone();
        forged[place] = codec::encode(&message).to_vec();
        refusal(&frame(&forged), committee)
    };
    // The f liars sign alone, sign in the others' names, and add to the others' old signatures.
    let resign = |old: &Signatures, kind, digest: Digest| {
        let liar = &signers[old.0[0].0.index()];
        let own = (liar.id(), liar.sign(kind, &digest));
        let impersonated = old.signers().map(|id| (id, own.1)).collect();
        [vec![own], vec![own; 4], impersonated, [&[own], &old.0[1..]].concat()].map(Signatures)
    };

    let mut tried = [0; 6];
    for (place, body) in bodies.iter().enumerate() {
        let Ok(message) = codec::decode::<Message>(body) else { continue };
        let mut forgeries = Vec::new();
        match &message {
            Message::Block(it) => {
                let mut it = (**it).clone();
                it.block.time.0 += 1;
                for signatures in resign(&it.signatures, Kind::Block, it.digest()) {
                    it.signatures = signatures;
                    forgeries.push(Message::Block(it.clone().into()));
                }
                tried[0] += 1;
            }
            Message::Certificate(it) => {
                let mut it = (**it).clone();
                it.header.round.0 += 1;
                for signatures in resign(&it.signatures, Kind::Header, it.digest()) {
                    it.signatures = signatures;
                    forgeries.push(Message::Certificate(it.clone().into()));
                }
                tried[1] += 1;
            }
            Message::Tip(it) => {
                // A liar replaces its own header, under its own valid signature.
                let mut header = it.header.clone();
                header.round.0 += 1;
                let signer = &signers[header.author.index()];
                forgeries.push(Message::Tip(SignedHeader::new(header, signer).share()));
                tried[5] += 1;
            }
            Message::Checkpoint(it) => {
                let mut it = (**it).clone();
                it.checkpoint.log_digest.0[0] ^= 1;
                let digest = it.digest();
                for signatures in resign(&it.signatures, Kind::Checkpoint, digest) {
                    it.signatures = signatures;
                    forgeries.push(Message::Checkpoint(it.clone().into()));
                }
                // Not even a whole quorum can certify a log that the evidence does not give.
                let sign = |signer: &Signer| (signer.id(), signer.sign(Kind::Checkpoint, &digest));
                it.signatures = Signatures(signers[..4].iter().map(sign).collect());
                let problem = refuse(place, Message::Checkpoint(it.into())).2;
                assert!(problem.contains("does not give the certified log"), "{problem}");
                tried[2] += 1;
            }
            Message::Part(it) => {
                let forged = match it.observations() {
                    // A liar rewrites its own log, under its own valid signature.
                    Some(seen) => {
                        let mut changed = seen.clone();
                        let (id, time) = seen.iter().next().unwrap();
                        changed.push(id, time);
                        tried[3] += 1;
                        Part::segment(&signers[it.author.index()], it.index, it.previous, changed)
                            .share()
                    }
                    None => {
                        let content = Content::Batch(vec![Transaction::new("forged", 1)]);
                        tried[4] += 1;
                        Part { content, ..(**it).clone() }.into()
                    }
                };
                forgeries.push(Message::Part(forged));
            }
            other => panic!("a bundle from genesis holds {other:?}"),
        }
        for forgery in forgeries {
            assert_eq!(refuse(place, forgery).0, place as u64);
        }

        let mut repeated = bodies.clone();
        repeated.insert(place, body.clone());
        refusal(&frame(&repeated), committee);
        if matches!(message, Message::Part(_) | Message::Certificate(_) | Message::Tip(_)) {
            let (mut dropped, mut moved) = (bodies.clone(), bodies.clone());
            dropped.remove(place);
            moved.swap(place - 1, place);
            refusal(&frame(&dropped), committee);
            refusal(&frame(&moved), committee);
        }
    }
    assert!(tried.iter().all(|&count| count > 0), "{tried:?}");

    let is_checkpoint = |body: &Vec<u8>| matches!(codec::decode(body), Ok(Message::Checkpoint(_)));
    let uncertified: Vec<_> = bodies.iter().filter(|it| !is_checkpoint(it)).cloned().collect();
    assert!(refusal(&frame(&uncertified), committee).2.contains("no certified checkpoint"));
}
