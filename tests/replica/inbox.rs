//! The disk space that the inbox takes, and that short parts can make a replica take.

use std::iter;

use flashorder_types::messages::*;
use flashorder_types::storage::{Disk, Table};
use flashorder_types::*;

use crate::five::{millis, rules};
use crate::net::{ALL, Net};

/// A committee that takes snapshots often, and whose replicas keep little of the inbox in memory.
fn forgetful() -> Net {
    let mut rules = rules();
    (rules.limits.checkpoint_interval, rules.limits.snapshot_interval) = (millis(100), millis(200));
    (rules.limits.max_lifetime, rules.limits.max_clock_skew) = (millis(2_000), millis(10));
    Net::with(rules, |net| (net.tuning.retain, net.tuning.max_in_flight) = (millis(1), 100))
}

/// Sends 10 kB in ten short-lived transactions, ten times a second.
fn load(net: &mut Net, to: &[usize], seconds: usize) {
    for _ in 0..10 * seconds {
        let body = |salt| Transaction::new(vec![salt; 1_000], net.now.millis() + 900);
        let bodies: Vec<_> = (0..10).map(body).collect();
        net.submit_as(ClientId(1), to, &bodies);
        net.run(millis(100));
    }
}

fn inbox_bytes(net: &Net, at: usize) -> usize {
    net.nodes[at].disk.scan(Table::Inbox.at(0).onwards()).map(|it| it.unwrap().1.len()).sum()
}

#[test]
fn short_batches_let_a_liar_store_no_more_than_clients_have_sent() {
    let mut net = Net::idle();
    let (mut small, expiry) = (Vec::new(), net.now.millis() + 50_000);
    let large = |salt: u8| Transaction::new(vec![salt; 64 << 10], expiry);
    for round in 0..32 {
        small.push(net.transaction());
        let bodies =
            small.last().cloned().into_iter().chain((0..5).map(|it| large(5 * round + it)));
        net.submit_as(ClientId(1), &ALL, &Vec::from_iter(bodies));
        net.run(millis(100));
    }
    net.expect_all_committed(&ALL, millis(1_000));

    // One large body seven times makes the batch big, and the scattered small ones keep it whole.
    let bodies: Vec<_> = iter::repeat_n(large(0), 7).chain(small).collect();
    let references: Vec<_> = bodies.iter().map(|it| reference(it.id())).collect();
    let author = ReplicaId(4);
    let next = net.nodes[0].disk.scan(Table::Batches.of(author, 0).onwards()).count() as u64;
    let (before, from_clients) = (net.nodes[0].disk.bytes(), inbox_bytes(&net, 0));
    for index in next..next + PART_WINDOW {
        let content = Content::Batch(bodies.clone());
        let part = Part { author, index, previous: Digest::default(), content };
        let (digest, rest) = (part.digest(), Remainder::of(&part, |_| true));
        let short = ShortPart { digest, rest, references: references.clone() };
        let frame = codec::encode(&Message::ShortPart(short.into()));
        assert!(net.inject(4, 0, &frame));
    }
    net.run(millis(1));
    let written = net.nodes[0].disk.bytes() - before;
    assert!(written < from_clients, "it wrote {written} bytes, and clients sent {from_clients}");
}

#[test]
fn the_inbox_is_pruned_at_a_replica_that_restarts_often() {
    let mut net = forgetful();
    assert!(net.five.committee.limits().memory() > millis(2_000));
    for _ in 0..15 {
        load(&mut net, &ALL, 2);
        net.crash(0);
        net.start(0);
    }
    let [restarted, steady] = [0, 1].map(|at| inbox_bytes(&net, at));
    assert!(restarted < 2 * steady, "its inbox has {restarted} bytes, and a peer's {steady}");
}
