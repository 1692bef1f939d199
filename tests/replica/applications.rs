//! A block application with its state on disk, through restarts, losses and long absences.

use std::io::Read;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use flashorder_checkpointer::snapshot_heights;
use flashorder_execution::{ApplicationError, Block, BlockApplication, Output};
use flashorder_replica::{Replica, StartError};
use flashorder_state::DiskMap;
use flashorder_types::messages::{Message, Stored};
use flashorder_types::state::{Position, Snapshot};
use flashorder_types::storage::{MemoryDisk, Table};
use flashorder_types::{Component, Digest, Outcome, Page};
use tempfile::TempDir;

use crate::five::{millis, rules};
use crate::net::{ALL, HONEST, Net};

/// How often one replica's application has been given a transaction, and a saved state.
#[derive(Default)]
struct Calls {
    executed: AtomicUsize,
    restored: AtomicUsize,
}

/// Stores each payload with its position. Its first state takes three chunks.
struct Ledger(DiskMap, Arc<Calls>);

impl BlockApplication for Ledger {
    fn execute(&mut self, block: &Block) -> Result<Vec<Output>, ApplicationError> {
        self.1.executed.fetch_add(block.transactions.len(), Relaxed);
        let outputs = (block.first_seq..).zip(block.transactions).map(|(seq, it)| {
            let output = format!("{seq} {} {}", block.height, block.time.0);
            self.0.put(it.payload(), output.clone())?;
            Output::new(Outcome::Applied(0), output)
        });
        outputs.collect()
    }

    fn digest(&self) -> Digest {
        self.0.digest()
    }

    fn snapshot(&mut self) -> Box<dyn Snapshot> {
        self.0.snapshot()
    }

    fn restore(&mut self, saved: &mut dyn Read) -> Result<(), ApplicationError> {
        self.1.restored.fetch_add(1, Relaxed);
        Ok(self.0.restore(saved)?)
    }

    fn kept(&self) -> Option<Position> {
        self.0.kept()
    }
}

/// Gives a replica's application a new, empty directory.
fn install(net: &mut Net, at: usize) -> (TempDir, Arc<Calls>) {
    let (directory, calls) = (tempfile::tempdir().unwrap(), Arc::<Calls>::default());
    let (applications, counted) = (&mut net.nodes[at].plugins.applications, calls.clone());
    applications.set_directory(Some(directory.path().into()));
    applications.register_blocks("ledger", move |setup| {
        let mut map = DiskMap::open(setup.directory)?;
        if map.kept().is_none() {
            map.put(b"ballast", vec![7; 5 << 19])?;
        }
        Ok(Ledger(map, counted.clone()))
    });
    (directory, calls)
}

/// A committee that has run forty transactions over several snapshots, and keeps `retain` ms of history.
fn running(retain: u64) -> (Net, Vec<(TempDir, Arc<Calls>)>) {
    let (mut rules, mut homes) = (rules(), Vec::new());
    rules.application = Component::named("ledger");
    (rules.limits.checkpoint_interval, rules.limits.snapshot_interval) =
        (millis(200), millis(1_000));
    rules.limits.max_lifetime = millis(3_000);
    let mut net = Net::with(rules, |net| {
        net.tuning.retain = millis(retain);
        homes.extend(ALL.map(|at| install(net, at)));
    });
    net.traffic(40, 100);
    net.expect_all_committed(&ALL, millis(5_000));
    (net, homes)
}

fn last_page(net: &Net, at: usize) -> Page {
    Page::clone(
        &Page::load_from(&net.nodes[at].disk, Table::Log.at(0)).next_back().unwrap().unwrap(),
    )
}

/// A replica whose state was wrong would halt at a checkpoint.
fn expect_level(net: &mut Net) {
    net.traffic(25, 100);
    net.run(millis(5_000));
    for at in ALL {
        assert_eq!((&net.nodes[at].halted, last_page(net, at)), (&None, last_page(net, 1)));
    }
    assert_eq!(last_page(net, 1).end_seq(), net.made.len() as u64);
}

#[test]
fn a_restart_executes_only_what_follows_the_kept_state() {
    let (mut net, homes) = running(1_000);
    let entry = last_page(&net, 0).into_entries().last().unwrap();
    assert_eq!(entry.output, format!("39 {} {}", entry.height, entry.time.0));
    net.crash(0);
    net.start(0);
    let calls = &homes[0].1;
    assert!(calls.executed.load(Relaxed) - 40 <= 12 && calls.restored.load(Relaxed) == 0);
    expect_level(&mut net);
}

#[test]
fn a_state_that_is_lost_or_wrong_is_built_again_from_the_base() {
    let (mut net, homes) = running(1_000);
    net.crash(0);
    let (_directory, calls) = install(&mut net, 0);
    net.start(0);

    net.crash(2);
    let mut map = DiskMap::open(Some(homes[2].0.path())).unwrap();
    map.put(b"stray", "write").unwrap();
    map.snapshot().keep(map.kept().unwrap()).unwrap();
    drop(map);
    net.start(2);
    assert_eq!([&calls, &homes[2].1].map(|it| it.restored.load(Relaxed)), [1, 1]);
    expect_level(&mut net);
}

#[test]
fn a_replica_that_lost_everything_downloads_the_state_in_chunks() {
    let (mut net, _homes) = running(1_000);
    net.crash(4);
    net.traffic(150, 100);
    net.nodes[4].disk = MemoryDisk::default();
    let (_directory, calls) = install(&mut net, 4);
    net.tuning.rejoin = true;
    net.start(4);
    net.traffic(80, 100);
    expect_level(&mut net);
    assert!(calls.restored.load(Relaxed) > 0);
    let sent = HONEST.into_iter().flat_map(|at| net.said_by(at));
    assert!(sent.filter(|it| matches!(it, Message::Chunk(_))).count() >= 4);
}

#[test]
fn a_replica_that_catches_up_by_executing_has_old_snapshots_certified_on_the_way() {
    let (mut net, _homes) = running(600_000);
    net.crash(4);
    net.traffic(150, 100);
    net.start(4);
    expect_level(&mut net);
    let [stayed, returned] = [0, 4].map(|at| snapshot_heights(&net.nodes[at].disk).count());
    assert!(
        stayed > 15 && returned + 2 >= stayed,
        "{returned} of {stayed} snapshots are certified"
    );
}

#[test]
fn a_state_without_its_store_is_refused() {
    let (mut net, _homes) = running(1_000);
    net.crash(0);
    let (signer, plugins) = (&net.five.signers[0], &net.nodes[0].plugins);
    let started = Replica::recover(signer, &net.tuning, plugins, &MemoryDisk::default(), net.now);
    assert!(matches!(started, Err(StartError::ApplicationAhead(_))));
}
