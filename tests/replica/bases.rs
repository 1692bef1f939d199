//! Block applications' bases: what the store keeps, and what a download fetches.

use std::collections::BTreeSet;
use std::io::{Cursor, Read};

use flashorder_checkpointer::snapshot_heights;
use flashorder_execution::{ApplicationError, Block, BlockApplication, Output, Setup};
use flashorder_types::messages::{Fetch, Message, Run, Stored};
use flashorder_types::state::Snapshot;
use flashorder_types::storage::{Disk, Table};
use flashorder_types::{Component, Digest, Outcome, Page, Tuning};

use crate::five::{millis, rules};
use crate::net::{Net, message};

/// Counts transactions. Its saved state, and each output, has a fixed size.
struct Counter {
    count: u64,
    state_bytes: usize,
    output_bytes: usize,
}

impl BlockApplication for Counter {
    fn execute(&mut self, block: &Block) -> Result<Vec<Output>, ApplicationError> {
        self.count += block.transactions.len() as u64;
        let output = |_| Output::new(Outcome::Applied(0), vec![1; self.output_bytes]);
        block.transactions.iter().map(output).collect()
    }

    fn digest(&self) -> Digest {
        Digest::of("counter", &self.count)
    }

    fn snapshot(&mut self) -> Box<dyn Snapshot> {
        let mut saved = self.count.to_be_bytes().to_vec();
        saved.resize(self.state_bytes, 0);
        Box::new(Cursor::new(saved))
    }

    fn restore(&mut self, saved: &mut dyn Read) -> Result<(), ApplicationError> {
        let mut count = [0; 8];
        saved.read_exact(&mut count)?;
        self.count = u64::from_be_bytes(count);
        Ok(())
    }
}

fn counters(state_bytes: usize, output_bytes: usize, tune: impl FnOnce(&mut Tuning)) -> Net {
    let mut rules = rules();
    rules.application = Component::named("counter");
    let limits = &mut rules.limits;
    (limits.checkpoint_interval, limits.snapshot_interval) = (millis(200), millis(500));
    limits.max_lifetime = millis(3_000);
    Net::with(rules, |net| {
        tune(&mut net.tuning);
        for node in &mut net.nodes {
            let start = move |_: Setup| Ok(Counter { count: 0, state_bytes, output_bytes });
            node.plugins.applications.register_blocks("counter", start);
        }
    })
}

/// The heights at which a replica stores any chunk.
fn heights_with_chunks(net: &Net, at: usize) -> BTreeSet<u64> {
    let chunks = net.nodes[at].disk.scan(Table::Snapshots.at(0).onwards());
    chunks.map(|it| it.unwrap().0.index >> 16).collect()
}

fn log_bytes(net: &Net, at: usize) -> usize {
    net.nodes[at].disk.scan(Table::Log.at(0).onwards()).map(|it| it.unwrap().1.len()).sum()
}

#[test]
fn a_pruned_snapshot_loses_its_chunks_while_its_base_lives() {
    let mut net = counters(100_000, 0, |tuning| tuning.retain = millis(1_000));
    net.traffic(40, 400);
    let kept = snapshot_heights(&net.nodes[0].disk).count();
    let stored = heights_with_chunks(&net, 0);
    // Besides those: the base, and one that waits for its certificate.
    assert!(stored.len() <= kept + 2, "{kept} snapshots are kept, with chunks at {stored:?}");
}

#[test]
fn an_abandoned_snapshot_loses_a_base_that_nothing_rests_on() {
    let mut net = counters(8, 0, |_| {});
    net.link = Box::new(|_, _, packet| !matches!(message(packet), Message::CheckpointVote(_)));
    net.traffic(30, 400);
    let stored = heights_with_chunks(&net, 0);
    // Four wait for certificates, and the oldest may rest on an earlier base.
    assert!(stored.len() <= 6, "there are chunks at {stored:?}");
}

#[test]
fn outputs_count_towards_retain_bytes() {
    let mut net = counters(8, Output::MAX_BYTES, |tuning| tuning.retain_bytes = 1 << 20);
    // So slowly that the pages which must be remembered take less than that.
    net.traffic(50, 1_000);
    let stored = log_bytes(&net, 0);
    assert!(stored <= 2 << 20, "with a limit of 1 MiB, the log alone takes {stored} bytes");
}

#[test]
fn the_log_that_a_base_pins_is_not_many_times_its_size() {
    let mut net = counters(100_000, Output::MAX_BYTES, |tuning| tuning.retain = millis(1_000));
    net.traffic(50, 1_000);
    let stored = log_bytes(&net, 0);
    assert!(stored <= 1 << 20, "a base of 100,000 bytes pins {stored} bytes of the log");
}

fn log_end(net: &Net, at: usize) -> u64 {
    let last = Page::load_from(&net.nodes[at].disk, Table::Log.at(0)).next_back();
    last.unwrap().unwrap().end_seq()
}

/// Replica 4 has just come back, with the first 100 entries of 130. Its peers keep three seconds of
/// blocks, and each of their answers brings it one page, as when pages are large.
fn returned() -> Net {
    let mut net = counters(500_000, 0, |tuning| tuning.retain = millis(3_000));
    net.traffic(100, 200);
    net.run(millis(1_000));
    net.crash(4);
    net.traffic(30, 500);
    net.sent.clear();
    let mut is_owed = false;
    net.link = Box::new(move |_, _, packet| match message(packet) {
        Message::Page(_) => std::mem::take(&mut is_owed),
        other => {
            is_owed |= matches!(other, Message::Fetch(it) if it.run == Run::Log);
            true
        }
    });
    assert_eq!(log_end(&net, 4), 100);
    net.start(4);
    net
}

#[test]
fn a_download_does_not_fetch_the_pages_that_the_replica_has() {
    let mut net = returned();
    net.run(millis(40_000));
    assert_eq!(log_end(&net, 4), 130);
    let is_held =
        |it: &Message| matches!(it, Message::Fetch(it) if it.run == Run::Log && it.from < 100);
    assert_eq!(net.said_by(4).filter(is_held).count(), 0, "requests for pages that it had");
}

#[test]
fn a_replica_that_downloads_five_times_faster_than_the_log_grows_catches_up() {
    let mut net = returned();
    net.traffic(400, 500);
    assert_eq!(net.nodes[4].halted, None);
    let snapshots: BTreeSet<_> = (net.said_by(4))
        .filter_map(|it| match it {
            Message::Fetch(Fetch { run: Run::Snapshot(height), .. }) => Some(height),
            _ => None,
        })
        .collect();
    assert!(!net.nodes[4].delivered.is_empty(), "no block follows downloads at {snapshots:?}");
}

/// The snapshots that replica 0 has had certified, and replica 4 has not once it is level.
fn snapshots_missed(mut net: Net) -> usize {
    net.traffic(10, 300);
    net.run(millis(30_000));
    assert_eq!((&net.nodes[4].halted, net.log(4)), (&None, net.log(0)));
    let [stayed, returned] = [0, 4].map(|at| snapshot_heights(&net.nodes[at].disk).count());
    stayed.saturating_sub(returned)
}

#[test]
fn a_liar_that_repeats_new_certificates_does_not_keep_a_laggard_from_its_old_ones() {
    let [alone, with_liar] = [0, 256].map(|repeated| {
        let mut net = counters(8, 0, |_| {});
        net.crash(4);
        net.traffic(330, 300);
        let stored = net.nodes[3].disk.scan(Table::Checkpoints.at(0).onwards());
        let newest: Vec<_> = stored.rev().take(repeated).map(|it| it.unwrap().1).collect();
        net.start(4);
        newest.iter().for_each(|frame| assert!(net.inject(3, 4, frame)));
        snapshots_missed(net)
    });
    assert!(with_liar <= alone + 2, "it misses {alone} snapshots, and {with_liar} with the liar");
}

#[test]
fn a_laggard_has_old_snapshots_certified_however_long_it_has_been_behind() {
    // The pause stands for a long catch-up, which makes progress and so starts no download.
    let mut net = counters(8, 0, |tuning| tuning.catch_up_delay = millis(200_000));
    net.nodes[4].backlog = Some(Vec::new());
    net.traffic(330, 300);
    net.release_executor(4);
    let missed = snapshots_missed(net);
    assert!(missed <= 2, "it misses {missed} snapshots");
}
