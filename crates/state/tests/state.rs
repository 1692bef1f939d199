//! The map against a model, and the conformance check against applications with known faults.

use std::collections::BTreeMap;
use std::io::{self, Read};
use std::sync::atomic::{AtomicU8, Ordering};
use std::sync::{Arc, Mutex};

use flashorder_execution::smallbank::Operation;
use flashorder_execution::{ApplicationError, Applications, Block, BlockApplication, Output, View};
use flashorder_state::{DiskMap, MapView, conformance};
use flashorder_types::state::{Position, Snapshot};
use flashorder_types::{Component, Digest, Height, Outcome};
use rand::{Rng, SeedableRng};

type Model = BTreeMap<Vec<u8>, Vec<u8>>;

fn contents(view: &MapView, first: &[u8]) -> Model {
    view.entries_from(first)
        .map(Result::unwrap)
        .map(|(key, value)| (key.into(), value.into()))
        .collect()
}

fn saved(map: &mut DiskMap) -> Vec<u8> {
    let mut bytes = Vec::new();
    map.snapshot().read_to_end(&mut bytes).unwrap();
    bytes
}

#[test]
fn a_map_follows_its_model_through_late_keeps_restores_and_restarts() {
    let (mut random, directory) =
        (rand_chacha::ChaCha8Rng::seed_from_u64(1), tempfile::tempdir().unwrap());
    let mut map = DiskMap::open(Some(directory.path())).unwrap();
    let (mut model, mut kept, mut waiting) = (Model::new(), (None, Model::new()), Vec::new());
    for step in 0..3_000 {
        let key = vec![random.random_range(0..12); random.random_range(0..4)];
        match random.random_range(0..100) {
            0..55 => {
                let value = vec![random.random(); [0, 9, 300, 70_000][random.random_range(0..4)]];
                map.put(&key, value.clone()).unwrap();
                model.insert(key.clone(), value);
            }
            55..85 => {
                map.delete(&key).unwrap();
                model.remove(&key);
            }
            85..94 => waiting.push((map.snapshot(), map.view().clone(), model.clone())),
            94..98 if !waiting.is_empty() => {
                let (snapshot, view, then) =
                    waiting.drain(..=waiting.len() / 2).next_back().unwrap();
                assert_eq!(contents(&view, &[]), then);
                let position = Position { height: Height(step), entries: step };
                snapshot.keep(position).unwrap();
                kept = (Some(position), then);
            }
            98 => {
                let bytes = saved(&mut map);
                map.restore(&mut &bytes[..]).unwrap();
                assert!(waiting.drain(..).all(|it| it.0.keep(Position::default()).is_err()));
                kept = (None, Model::new());
            }
            _ => {
                waiting.clear();
                drop(map);
                map = DiskMap::open(Some(directory.path())).unwrap();
                assert_eq!(map.kept(), kept.0);
                model.clone_from(&kept.1);
            }
        }
        assert_eq!(map.get(&key).unwrap().map(Vec::from).as_ref(), model.get(&key));
        if step % 20 == 0 {
            assert_eq!(contents(map.view(), &key), model.clone().split_off(&key));
            let mut fresh = DiskMap::open(None).unwrap();
            model.iter().rev().for_each(|(key, value)| fresh.put(key, value.clone()).unwrap());
            assert_eq!((map.digest(), saved(&mut map)), (fresh.digest(), saved(&mut fresh)));
        }
    }
}

#[test]
fn a_saved_map_has_one_encoding_and_others_are_refused() {
    let mut map = DiskMap::open(None).unwrap();
    map.put(b"k", "vv").unwrap();
    let good = saved(&mut map);
    assert_eq!(good, b"\x01\0\0\0\x01\0\0\0\x02kvv");
    assert_eq!(format!("{:.16}", map.digest()), "8a05cd5fe5281aca");
    let twice = [&good[..], &good[1..]].concat();
    for bad in [&b""[..], b"\x02", &good[..good.len() - 1], &twice, b"\x01\xff\xff\xff\xff\0\0\0\0"]
    {
        assert!(map.restore(&mut &bad[..]).is_err(), "{bad:?}");
    }
    assert!(map.put(&[0; DiskMap::MAX_KEY_BYTES + 1], "").is_err());
}

#[derive(Clone, Copy, PartialEq)]
enum Fault {
    None,
    Random,
    SharedView,
    Forgetful,
    WritesEarly,
    HidesItsPosition,
}

/// Counts each payload.
struct Counter {
    map: DiskMap,
    fault: Fault,
    latest: Arc<Mutex<MapView>>,
}

struct Counts(Arc<Mutex<MapView>>);

impl View for Counts {
    fn query(&self, query: &[u8]) -> Result<Vec<u8>, ApplicationError> {
        Ok(self.0.lock().unwrap().get(query)?.unwrap_or_default().into())
    }
}

impl BlockApplication for Counter {
    fn execute(&mut self, block: &Block) -> Result<Vec<Output>, ApplicationError> {
        static CALLS: AtomicU8 = AtomicU8::new(0);
        let mut outputs = Vec::new();
        for key in block.transactions.iter().map(|it| it.payload()) {
            let count = self.map.get(key)?.map_or(1, |it| it[0] + 1);
            self.map.put(key, vec![count])?;
            let noise =
                (self.fault == Fault::Random).then(|| CALLS.fetch_add(1, Ordering::Relaxed));
            outputs.push(Output::new(Outcome::Applied(0), vec![noise.unwrap_or(count)])?);
        }
        *self.latest.lock().unwrap() = self.map.view().clone();
        Ok(outputs)
    }

    fn digest(&self) -> Digest {
        self.map.digest()
    }

    fn snapshot(&mut self) -> Box<dyn Snapshot> {
        if self.fault != Fault::WritesEarly {
            return self.map.snapshot();
        }
        self.map.snapshot().keep(Position { height: Height(99), entries: 99 }).unwrap();
        Box::new(io::Cursor::new(saved(&mut self.map)))
    }

    fn restore(&mut self, saved: &mut dyn Read) -> Result<(), ApplicationError> {
        if self.fault != Fault::Forgetful {
            self.map.restore(saved)?;
        }
        Ok(())
    }

    fn kept(&self) -> Option<Position> {
        self.map.kept().filter(|_| self.fault != Fault::HidesItsPosition)
    }

    fn view(&mut self) -> Option<Arc<dyn View>> {
        let own = Arc::new(Mutex::new(self.map.view().clone()));
        Some(Arc::new(Counts(if self.fault == Fault::SharedView {
            self.latest.clone()
        } else {
            own
        })))
    }
}

fn check(fault: Fault) -> Result<(), ApplicationError> {
    let mut applications = Applications::builtin();
    applications.register_blocks("counter", move |setup| {
        let map = DiskMap::open(setup.directory)?;
        Ok(Counter { latest: Arc::new(Mutex::new(map.view().clone())), map, fault })
    });
    conformance::check(&applications, &Component::named("counter"), &["a", "b", "a"], &[b"a"])
}

#[test]
fn the_conformance_check_names_each_fault() {
    assert_eq!(check(Fault::None), Ok(()));
    for (fault, named) in [
        (Fault::Random, "a second instance gives other outputs"),
        (Fault::SharedView, "read late has another answer"),
        (Fault::Forgetful, "a restored instance has another digest"),
        (Fault::WritesEarly, "which is not what it last kept"),
        (Fault::HidesItsPosition, "an instance that crashed has another digest"),
    ] {
        let problem = check(fault).unwrap_err().to_string();
        assert!(problem.contains(named), "{problem}");
    }
}

#[test]
fn the_built_in_applications_conform() {
    let mut payloads: Vec<_> =
        (0..9).map(|from| Operation::Amalgamate { from, to: 300 }.encode(0)).collect();
    payloads.push(b"nonsense".into());
    let queries: [&[u8]; 4] = [&[0, 0, 0, 1], &[0, 0, 1, 44], &[255; 4], b""];
    for name in ["log", "smallbank"] {
        let checked = conformance::check(
            &Applications::builtin(),
            &Component::named(name),
            &payloads,
            &queries,
        );
        assert_eq!(checked, Ok(()), "{name}");
    }
}
