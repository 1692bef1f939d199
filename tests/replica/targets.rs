//! One function for each decoder and parser. Each takes any bytes, must not panic, and says whether
//! it accepted them. `mutations` runs these on seeded input, and `fuzz/` runs them under libFuzzer.

use std::collections::HashMap;
use std::fmt::{Debug, Display};
use std::fs;
use std::str::FromStr;
use std::sync::{Arc, Mutex};

use flashorder_checkpointer::Snapshot;
use flashorder_execution::Applications;
use flashorder_execution::smallbank::Operation;
use flashorder_faults::Behaviour;
use flashorder_ordering::{Delta, Fraction, Params};
use flashorder_replica::{Plugins, Replay, read_log, receive, wiring};
use flashorder_text::Text;
use flashorder_types::client::{Reply, Request};
use flashorder_types::messages::Message;
use flashorder_types::pipeline::SubDag;
use flashorder_types::*;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::five::{Five, millis, pinned_rules, rules};
use crate::net::{ALL, Net};

/// The value in `bytes`, if any, which must then survive being encoded and decoded.
fn decode<T: Serialize + DeserializeOwned + PartialEq + Debug>(bytes: &[u8]) -> Option<T> {
    let value = codec::decode::<T>(bytes).ok()?;
    assert_eq!(codec::decode::<T>(&codec::encode(&value)).as_ref(), Ok(&value));
    Some(value)
}

/// Takes anything as replica 4's signature. A liar can sign whatever it likes, and without this no
/// altered message would get as far as a stage. The others' signatures count only if they were made
/// in this run: the keys are fixed, so an input could otherwise hold votes that nobody has cast.
#[derive(Debug, Default)]
struct Forgiving {
    liar: [u8; 32],
    real: Ed25519,
    made: Mutex<HashMap<([u8; 32], Digest), Signature>>,
}

impl Scheme for Forgiving {
    fn sign(&self, key: &SigningKey, statement: &Digest) -> Signature {
        let signature = self.real.sign(key, statement);
        self.made.lock().unwrap().insert((key.verifying_key().to_bytes(), *statement), signature);
        signature
    }

    fn verify(&self, key: &VerifyingKey, statement: &Digest, signature: &Signature) -> bool {
        let key = key.to_bytes();
        key == self.liar || self.made.lock().unwrap().get(&(key, *statement)) == Some(signature)
    }
}

/// One frame from a peer, as far as verification.
pub(crate) fn peer_frame(bytes: &[u8]) -> bool {
    thread_local!(static FIVE: Five = Five::new(pinned_rules()));
    decode::<Message>(bytes);
    FIVE.with(|five| receive(&five.committee, ReplicaId(4), &bytes.to_vec().into()).is_ok())
}

/// The cluster that [`peer_session`] begins with.
pub(crate) fn session() -> Net {
    Net::with(rules(), |net| {
        let liar = net.five.signers[4].key().verifying_key().to_bytes();
        net.five =
            Five::signing_with(rules(), Arc::new(Forgiving { liar, ..Forgiving::default() }));
    })
}

/// How many of a session's frames are sent beside each honest transaction.
pub(crate) const FRAMES_PER_TRANSACTION: usize = 40;

/// Frames from replica 4, each after its length in two bytes, into every stage of a working cluster.
/// The others must still agree, commit, and accuse no one else.
pub(crate) fn peer_session(mut bytes: &[u8]) -> bool {
    let (mut net, mut frames, mut accepted) = (session(), 0, false);
    while let Some((length, rest)) = bytes.split_first_chunk() {
        let frame;
        (frame, bytes) = rest.split_at(rest.len().min(u16::from_be_bytes(*length).into()));
        (0..4).for_each(|to| accepted |= net.inject(4, to, frame));
        frames += 1;
        if frames % FRAMES_PER_TRANSACTION == 0 {
            net.traffic(1, 10);
        }
    }
    net.traffic(1, 10);
    net.expect_all_committed(&ALL[..4], millis(30_000));
    assert!(net.nodes.iter().flat_map(|node| &node.equivocators).all(|accused| *accused == 4));
    accepted
}

/// A client's request, carried out by a working cluster.
pub(crate) fn client_request(bytes: &[u8]) -> bool {
    let Some(request) = decode::<Request>(bytes) else { return false };
    let mut net = Net::new(rules());
    if let Request::Submit(submissions) = &request {
        ALL.into_iter()
            .for_each(|at| net.tell(at, wiring::submit(ClientId(2), submissions.clone())));
    }
    net.traffic(1, 10);
    net.expect_all_committed(&ALL, millis(5_000));
    if let Request::Read { from, limit } = request {
        read_log(&net.nodes[0].disk, from, limit as usize).unwrap();
    }
    true
}

/// A replica's reply to a client.
pub(crate) fn client_reply(bytes: &[u8]) -> bool {
    decode::<Reply>(bytes).is_some()
}

/// A snapshot: restored, and then carried through a block by which all that it holds has expired.
pub(crate) fn snapshot(bytes: &[u8]) -> bool {
    thread_local!(static FIVE: Five = Five::new(pinned_rules()));
    let Ok(snapshot) = Snapshot::decode(bytes) else { return false };
    let committee = FIVE.with(|five| five.committee.clone());
    let mut replay = Replay::new(&committee, &Plugins::builtin()).unwrap();
    let Snapshot { block, frontier, saved, .. } = snapshot;
    replay.frontier = frontier;
    let (height, time) = (block.height().next(), block.time + millis(120_000));
    replay.sequencer.restore(&saved.ordering).is_ok()
        && replay.executor.restore(&saved.execution).is_ok()
        && replay
            .apply(&block, &SubDag { height, version: block.version, time, parts: Vec::new() })
            .is_ok()
}

/// A SmallBank payload, and a saved bank.
pub(crate) fn smallbank(bytes: &[u8]) -> bool {
    let mut component = Component::named("smallbank");
    component.options.insert("accounts".into(), "2".into());
    let mut bank = Applications::builtin().start(&component).unwrap();
    if bank.restore(bytes).is_ok() {
        assert_eq!(bank.save(), bytes);
        bank.apply(&Operation::Amalgamate { from: 0, to: 1 }.encode(0));
    }
    bank.inspector().access(bytes);
    let before = bank.digest();
    if matches!(bank.apply(bytes), Outcome::Failed(_)) {
        assert_eq!(bank.digest(), before, "a failed operation changed the state");
    }
    let Ok(operation) = Operation::decode(bytes) else { return false };
    assert_eq!(operation.encode(0)[10..], bytes[10..]);
    true
}

/// The input of `flashorder order`, as far as an order.
pub(crate) fn order_input(bytes: &[u8]) -> bool {
    let rows = Text::decode("rows", bytes.to_vec()).and_then(|text| text.rows());
    let Ok(rows) = rows.map_err(|error| error.to_string()) else { return false };
    let engine = Plugins::builtin().engines.get("flashorder").unwrap();
    if let Ok(order) = engine.order(&rows.window, &Params::new(rows.window.rows().len(), 0)) {
        assert!(order.is_permutation_of(rows.ids.len()));
    }
    true
}

/// A valid committee file, node file and key file, each with its name.
pub(crate) fn valid_files() -> [(&'static str, String); 3] {
    let key = SigningKey::from_bytes(&[1; 32]);
    let (public, secret) = (Digest(key.verifying_key().to_bytes()), Digest(key.to_bytes()));
    let bare = |text: &str| {
        let lines = text.lines().filter(|line| !line.is_empty() && !line.starts_with('#'));
        lines.flat_map(|line| [line, "\n"]).collect::<String>()
    };
    let mut committee = bare(include_str!("../../config/committee.toml"));
    let first = committee.find("public_key = \"").unwrap() + 14;
    committee.replace_range(first..first + 64, &public.to_string());
    [
        ("committee.toml", committee),
        ("node.toml", bare(include_str!("../../config/node.toml"))),
        ("key", format!("version = 1\npublic_key = \"{public}\"\nsecret_key = \"{secret}\"\n")),
    ]
}

/// Each of a replica's three files in turn, beside valid copies of the other two.
pub(crate) fn toml_files(bytes: &[u8]) -> bool {
    let (directory, files) = (tempfile::tempdir().unwrap(), valid_files());
    let write = |name, bytes: &[u8]| fs::write(directory.path().join(name), bytes).unwrap();
    files.iter().for_each(|(name, text)| write(name, text.as_bytes()));
    // A node file names other files, and must not lead out of this directory.
    let may_stray = bytes.iter().any(|byte| b"/\\".contains(byte));
    let mut accepted = false;
    for (name, text) in files.iter().filter(|(name, _)| !(may_stray && *name == "node.toml")) {
        write(name, bytes);
        let loaded = flashorder_config::load_node(&directory.path().join("node.toml"));
        accepted |= loaded.map_err(|error| error.to_string()).is_ok();
        write(name, text.as_bytes());
    }
    accepted
}

/// Fractions, and the other values that people type. Each must read back from how it is shown.
pub(crate) fn typed_value(bytes: &[u8]) -> bool {
    fn parse<T: FromStr + Display + PartialEq + Debug>(text: &str) -> Option<T> {
        let value = text.parse::<T>().ok()?;
        assert_eq!(value.to_string().parse::<T>().ok().as_ref(), Some(&value), "{text:?}");
        Some(value)
    }
    let text = String::from_utf8_lossy(bytes);
    let fraction = parse::<Fraction>(&text);
    if let Some(fraction) = fraction {
        let mut params = Params::new(9, Params::max_faults(9, fraction));
        (params.gamma, params.lambda) = (fraction, fraction);
        drop(params.check());
    }
    fraction.is_some()
        | parse::<Delta>(&text).is_some()
        | parse::<TxId>(&text).is_some()
        | parse::<Behaviour>(&text).is_some()
        | parse::<flashorder_client::Rate>(&text).is_some()
}
