//! One sender that tries to fill what replicas remember, beside a newcomer.

use flashorder_checkpointer::snapshot_heights;
use flashorder_types::client::Verdict;
use flashorder_types::storage::{Disk, Table};
use flashorder_types::{ClientId, ReplicaId};

use crate::five::{millis, rules};
use crate::net::{ALL, HONEST, Net};

const LIAR: usize = 4;
const LIGHT: ClientId = ClientId(7);
const HOSTILE: ClientId = ClientId(2);

/// What replicas answer a newcomer that sends one transaction `to` them.
fn refusals_of_a_newcomer(net: &mut Net, to: &[usize]) -> Vec<(usize, Verdict)> {
    let transaction = net.transaction();
    net.submit_as(LIGHT, to, &[transaction]);
    net.run(millis(4_000));
    let answer = |&at: &usize| {
        let mut receipts = net.nodes[at].receipts.iter();
        (at, receipts.find(|(client, _)| *client == LIGHT).unwrap().1.verdict)
    };
    to.iter().map(answer).filter(|(_, it)| !matches!(it, Verdict::Committed { .. })).collect()
}

#[test]
fn one_sender_cannot_use_up_a_replicas_quota_for_all_its_clients() {
    // Each replica may batch 400 bodies. The sender stays below seven eighths of the memory.
    let refusals = [[0, 1, 2, 3], [0, 0, 1, 1]].map(|homes| {
        let mut net = Net::with(rules(), |net| net.tuning.max_remembered = 1_000);
        for (tag, home) in (0..).zip(homes) {
            let bodies = net.homed(tag, home, 200);
            net.submit_as(HOSTILE, &[home], &bodies);
            net.run(millis(1_000));
        }
        assert!(net.log(0).len() >= 700);
        net.run(millis(30_000));
        refusals_of_a_newcomer(&mut net, &[0, 1])
    });
    assert_eq!(refusals, [vec![], vec![]], "with ids spread over four homes, and over two");
}

#[test]
fn one_sender_that_sends_each_replica_other_ids_at_once_leaves_the_last_eighth_to_others() {
    let refusals = [500, 0].map(|gap| {
        let mut net = Net::with(rules(), |net| net.tuning.max_remembered = 1_000);
        for at in ALL {
            let bodies = net.homed(0, at, 200);
            net.submit_as(HOSTILE, &[at], &bodies);
            net.run(millis(gap));
        }
        net.run(millis(30_000));
        refusals_of_a_newcomer(&mut net, &ALL)
    });
    assert_eq!(refusals, [vec![], vec![]], "sent in turn, and at once");
}

#[test]
fn a_liar_and_one_sender_leave_the_last_eighth_to_others() {
    let refusals = [0, 125].map(|liars| {
        let mut net = Net::with(rules(), |net| net.tuning.max_remembered = 1_000);
        // The liar passes no admission, and batches less than a third of its quota.
        net.tuning.max_remembered = 1_000_000;
        net.start(LIAR);
        for at in HONEST {
            let bodies = net.homed(0, at, 250);
            net.submit_as(HOSTILE, &[at], &bodies);
            net.run(millis(500));
        }
        let bodies = net.homed(1, LIAR, liars);
        net.submit_as(HOSTILE, &[LIAR], &bodies);
        net.run(millis(30_000));
        refusals_of_a_newcomer(&mut net, &HONEST)
    });
    assert_eq!(refusals, [vec![], vec![]], "without and with the liar's batch");
}

/// What replica 0 answers a newcomer, after one sender has filled the open part of its quota and
/// this many more have each brought their part of the reserve.
fn answer_to_a_newcomer_after(senders: u64) -> Verdict {
    let mut net = Net::with(rules(), |net| net.tuning.max_remembered = 10_000);
    let bodies = net.homed(0, 0, 3_500);
    net.submit_as(ClientId(100), &[0], &bodies);
    net.run(millis(1_000));
    for sender in 1..=senders {
        let bodies = net.homed(sender, 0, 100);
        net.submit_as(ClientId(100 + sender), &[0], &bodies);
        net.run(millis(200));
    }
    net.run(millis(10_000));
    let transaction = net.transaction();
    net.submit_as(ClientId(7), &[0], &[transaction]);
    net.run(millis(4_000));
    net.nodes[0].receipts.iter().find(|(client, _)| *client == ClientId(7)).unwrap().1.verdict
}

#[test]
fn twenty_senders_leave_a_newcomer_some_of_the_quota() {
    for verdict in [5, 20].map(answer_to_a_newcomer_after) {
        assert!(matches!(verdict, Verdict::Committed { .. }), "{verdict:?}");
    }
}

/// A committee that keeps as little history as it may, and has pruned some.
fn pruned() -> Net {
    let mut rules = rules();
    (rules.limits.checkpoint_interval, rules.limits.snapshot_interval) = (millis(50), millis(100));
    let mut net = Net::with(rules, |net| net.tuning.retain = millis(1));
    net.traffic(60, 30);
    net
}

/// Which replicas hold replica 0's first batch.
fn holders_of_first_batch(net: &Net) -> [bool; 5] {
    ALL.map(|at| net.nodes[at].disk.get(Table::Batches.of(ReplicaId(0), 0)).unwrap().is_some())
}

/// One that forgot them would batch beyond its quota, and peers would not vote for its next header.
#[test]
fn a_replica_keeps_the_batches_that_peers_still_charge_it_for() {
    let mut net = pruned();
    assert_eq!(holders_of_first_batch(&net), [true, false, false, false, false]);
    net.crash(0);
    net.start(0);
    assert_eq!(holders_of_first_batch(&net), [true, false, false, false, false]);
}

#[test]
fn a_replicas_own_batches_go_at_a_snapshot_that_prunes_nothing_else() {
    let mut net = pruned();
    net.run(net.five.committee.limits().memory());
    // The first snapshot after the lull leaves no more than the two that are always kept.
    net.traffic(1, 1_000);
    assert_eq!(holders_of_first_batch(&net), [false; 5]);
}

#[test]
fn a_replica_that_never_stays_up_for_long_still_deletes_its_own_batches() {
    let mut net = pruned();
    for _ in 0..4 {
        net.run(net.five.committee.limits().memory() / 3);
        net.crash(0);
        net.start(0);
    }
    assert_eq!(holders_of_first_batch(&net), [false; 5]);
}

/// Block time jumps after a lull, so two snapshots can follow each other within a moment.
#[test]
fn what_a_snapshot_covers_can_still_be_fetched_just_after_it_also_across_a_restart() {
    let mut rules = rules();
    (rules.limits.checkpoint_interval, rules.limits.snapshot_interval) = (millis(50), millis(100));
    let mut net = Net::with(rules, |net| {
        (net.tuning.retain_bytes, net.tuning.fetch_delay) = (1, millis(400))
    });
    let first = net.homed(0, 0, 1);
    net.submit_as(LIGHT, &ALL, &first);
    net.traffic(15, 30);
    net.start(1);
    net.traffic(15, 30);
    assert!(snapshot_heights(&net.nodes[1].disk).count() > 3);
    assert_eq!(holders_of_first_batch(&net), [true; 5]);
    net.traffic(40, 30);
    assert_eq!(holders_of_first_batch(&net), [true, false, false, false, false]);
}
