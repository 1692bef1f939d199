//! The fuzz targets, on seeded mutations of valid input.

use std::panic;

use flashorder_execution::smallbank::Operation;
use flashorder_types::codec;
use flashorder_types::messages::{Chunk, Stored};
use flashorder_types::storage::Table;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use serde::Serialize;

use crate::five::{Five, pinned_rules};
use crate::formats::golden_store;
use crate::{samples, targets};

/// The edges of bincode's integers, and of what people type.
const TOKENS: [&[u8]; 16] = [
    &[0],
    &[250],
    &[251, 255, 255],
    &[252, 255, 255, 255, 255],
    &[253, 255, 255, 255, 255, 255, 255, 255, 255],
    &[253, 254, 255, 255, 255, 255, 255, 255, 255],
    &[253, 0, 0, 0, 0, 0, 0, 0, 128],
    b"0",
    b"-",
    b"18446744073709551615",
    b"4294967295",
    b"\"",
    b"\n",
    b"/",
    b"[",
    "é".as_bytes(),
];

fn mutate(valid: &[u8], rng: &mut impl Rng) -> Vec<u8> {
    let mut bytes = valid.to_vec();
    for _ in 0..*[1, 1, 1, 2, 4].choose(rng).unwrap() {
        // Counts and indices come early in a frame, and signatures fill the rest.
        let reach = if rng.random() { bytes.len() } else { bytes.len().min(24) };
        let start = rng.random_range(0..=reach);
        let (one, some) =
            (bytes.len().min(start + 1), bytes.len().min(start + rng.random_range(1..40)));
        let (end, with) = match rng.random_range(0..8) {
            0 => (bytes.len(), Vec::new()),
            1 => (some, Vec::new()),
            2 => (start, bytes[start..some].to_vec()),
            3 => (one, vec![rng.random()]),
            4 | 5 => {
                (one, bytes[start..one].iter().map(|it| it ^ 1 << rng.random_range(0..3)).collect())
            }
            _ => (one, TOKENS.choose(rng).unwrap().to_vec()),
        };
        bytes.splice(start..end, with);
    }
    bytes
}

/// With `FUZZ_CORPUS` set to a directory, saves `input` there for the fuzz target `name` to start from.
fn offer(name: &str, input: &[u8]) {
    if let Some(corpora) = std::env::var_os("FUZZ_CORPUS") {
        let corpus = std::path::Path::new(&corpora).join(name);
        std::fs::create_dir_all(&corpus).unwrap();
        std::fs::write(
            corpus.join(flashorder_types::Transaction::new(input.to_vec(), 0).id().to_string()),
            input,
        )
        .unwrap();
    }
}

/// Runs `target` on each seed, which it must accept, and on `cases` mutations. Unless some of those
/// are accepted and some refused, they did not test much.
fn survives(name: &str, target: fn(&[u8]) -> bool, seeds: &[Vec<u8>], cases: usize) {
    for seed in seeds {
        offer(name, seed);
        assert!(target(seed), "refused {}", String::from_utf8_lossy(seed));
    }
    let (mut rng, mut accepted) = (ChaCha8Rng::seed_from_u64(1), 0);
    for seed in seeds.iter().cycle().take(cases) {
        let input = mutate(seed, &mut rng);
        let outcome = panic::catch_unwind(|| target(&input));
        accepted += usize::from(outcome.unwrap_or_else(|_| panic!("on {}", hex::encode(&input))));
    }
    assert!(0 < accepted && accepted < cases, "{accepted} of {cases} were accepted");
}

fn frames<T: Serialize>(samples: Vec<(&str, T)>) -> Vec<Vec<u8>> {
    samples.iter().map(|(_, value)| codec::encode(value).to_vec()).collect()
}

fn texts(texts: &[&str]) -> Vec<Vec<u8>> {
    texts.iter().map(|text| text.as_bytes().to_vec()).collect()
}

#[test]
fn no_altered_frame_panics_the_codec_or_verification() {
    survives(
        "peer_frame",
        targets::peer_frame,
        &frames(samples::messages(&Five::new(pinned_rules()))),
        20_000,
    );
}

#[test]
fn no_altered_frame_from_a_liar_panics_splits_or_stalls_the_stages() {
    // The samples are under other rules, so only what replica 4 signs alone is valid here. What it
    // has just said, or is about to say, is what comes closest to being believed.
    let fixed = frames(samples::messages(&Five::new(pinned_rules())));
    let mut rehearsal = targets::session();
    let next_frames = |_| {
        rehearsal.traffic(1, 10);
        let own = rehearsal.sent.drain(..).filter(|(from, _)| *from == 4);
        own.map(|(_, packet)| packet.frame.to_vec()).collect::<Vec<_>>()
    };
    let timely: Vec<_> = [Vec::new()].into_iter().chain((0..12).map(next_frames)).collect();
    for seed in 0..30 {
        let (mut rng, mut input) = (ChaCha8Rng::seed_from_u64(seed), Vec::new());
        for pair in timely.windows(2) {
            let own = &pair.concat();
            for _ in 0..targets::FRAMES_PER_TRANSACTION {
                let source = if own.is_empty() || rng.random() { &fixed } else { own };
                let frame = mutate(source.choose(&mut rng).unwrap(), &mut rng);
                input.extend(u16::try_from(frame.len()).unwrap().to_be_bytes());
                input.extend(frame);
            }
        }
        offer("peer_session", &input);
        let outcome = panic::catch_unwind(|| targets::peer_session(&input));
        assert!(outcome.unwrap_or(false), "seed {seed}");
    }
}

#[test]
fn no_altered_request_panics_or_stalls_a_replica() {
    survives(
        "client_request",
        targets::client_request,
        &frames([samples::requests(), samples::application_requests()].concat()),
        450,
    );
}

#[test]
fn no_altered_reply_panics_the_codec() {
    survives(
        "client_reply",
        targets::client_reply,
        &frames([samples::replies(), samples::application_replies()].concat()),
        20_000,
    );
}

#[test]
fn no_altered_snapshot_panics_a_restore() {
    let (disk, _) = golden_store();
    let chunks = Chunk::load_from(&disk, Table::Snapshots.at(0));
    let seeds: Vec<_> = chunks.map(|chunk| chunk.unwrap().bytes.to_vec()).collect();
    survives("snapshot", targets::snapshot, &seeds, 20_000);
}

#[test]
fn no_altered_operation_panics_smallbank() {
    let operations = [
        Operation::Balance { account: 1 },
        Operation::DepositChecking { account: 0, amount: u32::MAX },
        Operation::TransactSavings { account: 1, amount: i32::MIN },
        Operation::Amalgamate { from: 0, to: 1 },
        Operation::WriteCheck { account: 0, amount: 7 },
        Operation::SendPayment { from: 1, to: 0, amount: 7 },
    ];
    survives(
        "smallbank",
        targets::smallbank,
        &operations.map(|operation| operation.encode(3)),
        20_000,
    );
}

#[test]
fn no_altered_order_input_panics_its_parser_or_the_engine() {
    let mut seeds = texts(&[
        "# rows\nr0: a b c\nr1: \"a\",c,b,,\r\nr2: b; a # late\nr3:\n",
        "c a b\nc a b\nb a c\n",
        r#"[["a", "b"], ["b"]]"#,
        r#"{"rows": [["a", "b"], ["b", "a"]], "times": [[1, 2], [3, 4]],
            "access": {"a": {"reads": ["x"], "writes": []}, "b": {"reads": [], "writes": ["x"]}}}"#,
    ]);
    seeds.push("\u{feff}a b\r\nb a\r\n".encode_utf16().flat_map(u16::to_le_bytes).collect());
    survives("order_input", targets::order_input, &seeds, 10_000);
}

#[test]
fn no_altered_committee_node_or_key_file_panics_its_loader() {
    survives(
        "toml_files",
        targets::toml_files,
        &targets::valid_files().map(|(_, text)| text.into_bytes()),
        450,
    );
}

#[test]
fn no_altered_fraction_or_other_typed_value_panics_its_parser() {
    let id = samples::transaction().id().to_string();
    let seeds =
        texts(&["0.8", "2/3", "1.500", "65535/65534", "auto", "max", "20000", "flood", &id]);
    survives("typed_value", targets::typed_value, &seeds, 20_000);
}
