//! Golden files for the wire and stored formats.
//!
//! A failure here means that replicas of two releases could not talk, or that one could not read the
//! other's store. If the change is meant, raise the format's version, name a new file for it, and
//! run these tests once with `UPDATE_GOLDEN=1`.

use std::collections::BTreeSet;
use std::fmt::Debug;
use std::path::Path;
use std::sync::{Arc, Mutex};
use std::{env, fs};

use bytes::Bytes;
use flashorder_faults::Behaviour;
use flashorder_replica::{Rejected, receive};
use flashorder_types::messages::{Block, Equivocation, Message};
use flashorder_types::storage::{Disk, Fences, Key, MemoryDisk, Table, Write};
use flashorder_types::*;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::five::{Five, START, millis, pinned_rules};
use crate::net::{ALL, Net};
use crate::samples;

const TABLES: [Table; 16] = {
    use Table::*;
    [
        Batches,
        Segments,
        Certificates,
        Blocks,
        Candidates,
        HeaderVotes,
        OwnHeader,
        Safety,
        Inbox,
        Certified,
        Log,
        Checkpoints,
        Snapshots,
        Marks,
        Evidence,
        Fences,
    ]
};

type Lines = Vec<(String, Vec<u8>)>;

/// The lines of a golden file, each a name and bytes. `make` writes it if it is new and that is asked for.
fn golden(file: &str, make: impl FnOnce() -> Lines) -> Lines {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("golden").join(file);
    if env::var_os("UPDATE_GOLDEN").is_some() && !path.exists() {
        let lines = make();
        let line = |(name, bytes): &(String, Vec<u8>)| format!("{name} {}\n", hex::encode(bytes));
        fs::write(path, lines.iter().map(line).collect::<String>()).unwrap();
        return lines;
    }
    let text = fs::read_to_string(path).unwrap();
    let lines = text.lines().map(|line| line.rsplit_once(' ').unwrap());
    lines.map(|(name, bytes)| (name.into(), hex::decode(bytes).unwrap())).collect()
}

/// Encodes samples of an enum, which must decode again and leave out none of its variants.
fn encoded<T: Serialize + DeserializeOwned + PartialEq + Debug>(samples: Vec<(&str, T)>) -> Lines {
    let encode = |(name, value): (&str, T)| {
        let bytes = codec::encode(&value);
        assert_eq!(codec::decode::<T>(&bytes).unwrap(), value);
        (name.to_owned(), bytes.to_vec())
    };
    let lines: Lines = samples.into_iter().map(encode).collect();
    let variants = lines.iter().map(|(_, bytes)| bytes[1]).collect::<BTreeSet<_>>().len();
    let beyond = codec::decode::<T>(&[codec::VERSION, 200]).unwrap_err().to_string();
    assert!(beyond.contains(&format!("0 <= i < {variants}")), "a variant has no sample: {beyond}");
    lines
}

/// Encodes the samples that each version added, which together cover an enum.
fn by_version<T: Serialize + DeserializeOwned + PartialEq + Debug>(
    added: [Vec<(&str, T)>; 5],
) -> [Lines; 5] {
    let counts = added.each_ref().map(Vec::len);
    let mut lines = encoded(added.into_iter().flatten().collect()).into_iter();
    counts.map(|count| lines.by_ref().take(count).collect())
}

#[test]
fn the_wire_format_is_pinned() {
    use samples::*;
    let five = Five::new(pinned_rules());
    let digests = vec![
        ("committee-digest".into(), five.committee.digest().0.to_vec()),
        ("transaction-id".into(), transaction().id().0.to_vec()),
    ];
    let outputs = vec![("outputs-digest".into(), page_with_outputs().digest().0.to_vec())];
    let (next, key) = (successor(&five), Table::Segments.of(ReplicaId(4), 300).shifted(1));
    let epochs = vec![
        ("successor-digest".into(), next.digest().0.to_vec()),
        (
            "approval".into(),
            epoch::Approval::transaction(&five.signers[4], &next, 1).payload().to_vec(),
        ),
        ("key-in-epoch".into(), key.to_bytes()),
    ];
    let mut files = [digests, Lines::new(), Lines::new(), outputs, epochs];
    for added in [
        by_version([
            messages(&five),
            second_messages(&five),
            third_messages(&five),
            application_messages(),
            epoch_messages(&five),
        ]),
        by_version([
            requests(),
            revised_requests(&five),
            Vec::new(),
            application_requests(),
            epoch_requests(&five),
        ]),
        by_version([
            replies(),
            revised_replies(),
            Vec::new(),
            application_replies(),
            epoch_replies(&five),
        ]),
    ] {
        files.iter_mut().zip(added).for_each(|(file, lines)| file.extend(lines));
    }
    for (name, lines) in
        ["wire.txt", "wire-2.txt", "wire-3.txt", "wire-applications.txt", "wire-epochs.txt"]
            .into_iter()
            .zip(&files)
    {
        is_pinned(name, lines);
    }
}

fn is_pinned(file: &str, lines: &Lines) {
    let pinned = golden(file, || lines.clone());
    for (ours, theirs) in lines.iter().zip(&pinned) {
        assert_eq!((&ours.0, hex::encode(&ours.1)), (&theirs.0, hex::encode(&theirs.1)));
    }
    assert_eq!(lines.len(), pinned.len());
}

/// Keeps every signature that is made, so that a test can find them in a frame.
#[derive(Debug, Default)]
struct Recorder(Ed25519, Mutex<Vec<Signature>>);

impl Scheme for Recorder {
    fn sign(&self, key: &SigningKey, statement: &Digest) -> Signature {
        let signature = self.0.sign(key, statement);
        self.1.lock().unwrap().push(signature);
        signature
    }

    fn verify(&self, key: &VerifyingKey, statement: &Digest, signature: &Signature) -> bool {
        self.0.verify(key, statement, signature)
    }
}

#[test]
fn one_wrong_signature_anywhere_in_any_message_gets_it_refused() {
    let recorder = Arc::new(Recorder::default());
    let five = Five::signing_with(pinned_rules(), recorder.clone());
    let (messages, mut checked) = (samples::messages(&five), 0);
    let signatures = recorder.1.lock().unwrap();
    for (name, message) in messages {
        let frame = codec::encode(&message);
        assert!(receive(&five.committee, ReplicaId(4), &frame).is_ok(), "{name}");
        for (place, window) in frame.windows(64).enumerate() {
            if signatures.iter().any(|signature| signature.0.as_flattened() == window) {
                let mut forged = frame.to_vec();
                forged[place + 40] ^= 1;
                let outcome = receive(&five.committee, ReplicaId(4), &forged.clone().into());
                assert!(matches!(outcome, Err(Rejected::Invalid(_))), "{name}, byte {place}");
                checked += 1;
            }
        }
    }
    // Five lone signatures, four certificates, and four messages that carry two certificates each,
    // three of them with a signature besides.
    assert_eq!(checked, 5 + 4 * 4 + 4 * 8 + 3);
}

fn records(disk: &MemoryDisk) -> Vec<(Key, Bytes)> {
    let runs = TABLES.iter().flat_map(|table| (0..5).map(|it| table.of(ReplicaId(it), 0)));
    runs.flat_map(|first| disk.scan(first.onwards())).map(Result::unwrap).collect()
}

/// Replica 0's store, in mid-flight, at the first moment when it has a record in every table.
fn capture() -> Lines {
    let mut net = Net::with(pinned_rules(), |net| {
        net.tuning.header_interval = millis(40);
        Behaviour::EquivocateSegments.install(&mut net.nodes[4].plugins);
    });
    for _ in 0..100 {
        let (transaction, end) = (net.transaction(), net.now + millis(20));
        net.submit(&ALL, &transaction);
        while net.step(end) {
            let records = records(&net.nodes[0].disk);
            let count = |table| records.iter().filter(|(key, _)| key.table == table).count();
            if count(Table::Marks) > 1 && TABLES.into_iter().all(|table| count(table) > 0) {
                let size = records.iter().map(|(_, value)| value.len()).sum::<usize>();
                assert_eq!(size, net.nodes[0].disk.bytes(), "a table is missing from TABLES");
                let line = |(key, value): (Key, Bytes)| {
                    (format!("{:?}", key.table), [&key.to_bytes()[..], &value].concat())
                };
                let mut lines: Lines = records.into_iter().map(line).collect();
                lines.push(("log".into(), net.log(0).iter().flat_map(|id| id.0).collect()));
                return lines;
            }
        }
        net.now = end;
    }
    panic!("the tables were never all in use at once");
}

/// A store as an earlier build wrote it, and the ids in its log. It is read, never compared with a
/// new run, so a change of timing or policy does not disturb it.
pub(crate) fn golden_store() -> (MemoryDisk, Vec<TxId>) {
    let (mut lines, mut disk) = (golden("store.txt", capture), MemoryDisk::default());
    let (_, ids) = lines.pop().unwrap();
    for (name, bytes) in lines {
        let table = TABLES.into_iter().find(|table| format!("{table:?}") == name).unwrap();
        let author = ReplicaId(u16::from_be_bytes([bytes[1], bytes[2]]));
        let key = table.of(author, u64::from_be_bytes(bytes[3..11].try_into().unwrap()));
        assert_eq!(key.to_bytes(), bytes[..11], "the key of a record in {name}");
        disk.apply(Write::Put(key, Bytes::copy_from_slice(&bytes[11..])));
    }
    (disk, ids.as_chunks().0.iter().copied().map(TxId).collect())
}

fn again<T: Serialize + DeserializeOwned>(bytes: &[u8]) -> Bytes {
    codec::encode(&codec::decode::<T>(bytes).unwrap())
}

#[test]
fn a_pinned_record_of_each_table_decodes_verifies_and_encodes_the_same() {
    let (five, records) = (Five::new(pinned_rules()), records(&golden_store().0));
    assert!(TABLES.iter().all(|table| records.iter().any(|(key, _)| key.table == *table)));
    for (key, value) in records {
        let encoded = match key.table {
            Table::Candidates => again::<Block>(&value),
            Table::Inbox => again::<Vec<Transaction>>(&value),
            Table::Evidence => again::<Equivocation>(&value),
            Table::Fences => again::<Fences>(&value),
            // Their types are private. Recovery, below, reads them.
            Table::Safety | Table::Marks => continue,
            _ => {
                receive(&five.committee, key.author, &value).unwrap();
                again::<Message>(&value)
            }
        };
        assert_eq!(encoded, value, "{key:?}");
    }
}

#[test]
fn a_replica_recovers_from_the_pinned_store_with_its_log_and_evidence() {
    let (disk, log) = golden_store();
    let mut net = Net::with(pinned_rules(), |net| {
        net.now = START + millis(2_000);
        net.link = Box::new(|_, _, _| false);
        net.nodes[0].disk = disk;
    });
    net.run(millis(10));
    assert_eq!(net.nodes[0].halted, None);
    assert!(!log.is_empty() && net.log(0).starts_with(&log));
    assert_eq!(net.nodes[0].equivocators, [4].into());
}
