//! Replicas that have lost their stores, or run on old copies of them.

use flashorder_mempool::primary;
use flashorder_replica::wiring::Occupation;
use flashorder_replica::{Replica, StartError};
use flashorder_types::ClientId;
use flashorder_types::machine::KEY_IN_USE;
use flashorder_types::messages::Message;
use flashorder_types::storage::MemoryDisk;

use crate::five::{millis, rules};
use crate::net::{ALL, HONEST, Net, message, offered};

pub(crate) fn wipe(net: &mut Net, at: usize) {
    net.crash(at);
    (net.nodes[at].disk, net.tuning.rejoin) = (MemoryDisk::default(), true);
    net.start(at);
}

/// Every replica must count: the committee commits with `spare` stopped, and accuses nobody.
#[track_caller]
fn expect_full_strength(net: &mut Net, spare: usize) {
    assert!(net.nodes.iter().all(|node| node.occupied.is_none() && node.equivocators.is_empty()));
    net.crash(spare);
    net.traffic(10, 30);
    let others: Vec<_> = ALL.into_iter().filter(|at| *at != spare).collect();
    net.expect_all_committed(&others, millis(2_000));
}

#[test]
fn two_disks_replaced_in_turn_rejoin_an_idle_committee_and_say_so_meanwhile() {
    let mut net = Net::idle();
    for at in [1, 2] {
        wipe(&mut net, at);
        net.run(millis(10));
        assert_eq!(net.nodes[at].occupied, Some(Occupation::Rejoin));
        net.run(millis(2_000));
        assert_eq!(net.nodes[at].occupied, None);
    }
    let sent = net.sent.len();
    net.run(millis(2_000));
    let is_round = |(_, packet): &(_, _)| offered(message(packet)).is_some();
    assert!(!net.sent[sent..].iter().any(is_round), "the committee is idle again");
    expect_full_strength(&mut net, 0);
}

#[test]
fn a_second_disk_replaced_during_a_rejoin_does_not_halt_the_committee() {
    for pause in [0, 5, 30, 110, 130, 170] {
        for busy in [false, true] {
            let mut net = Net::idle();
            net.traffic(if busy { 7 } else { 0 }, 7);
            wipe(&mut net, 1);
            net.run(millis(pause));
            wipe(&mut net, 2);
            net.run(millis(20_000));
            expect_full_strength(&mut net, 0);
        }
    }
}

#[test]
fn a_replaced_disk_is_not_charged_for_the_batches_that_it_skips() {
    // Each replica may batch 400 bodies, which is less than it does in its two lives together.
    let mut net = Net::with(rules(), |net| net.tuning.max_remembered = 1_000);
    net.traffic(10, 30);
    net.link = Box::new(|from, _, packet| from != 1 || offered(message(packet)).is_none());
    let lost = net.homed(0, 1, 340);
    net.submit_as(ClientId(2), &[1], &lost);
    net.run(millis(1_000));
    net.heal();
    wipe(&mut net, 1);
    net.run(millis(2_000));
    for tag in 1..=3 {
        let bodies = net.homed(tag, 1, 80);
        net.submit_as(ClientId(2), &[1], &bodies);
        net.made.extend(bodies);
        net.expect_all_committed(&ALL, millis(1_000));
    }
}

/// Starts replica 2 on a copy of its store from before some traffic.
fn restore_backup(net: &mut Net) -> usize {
    let backup = net.nodes[2].disk.clone();
    net.traffic(10, 30);
    net.crash(2);
    net.nodes[2].disk = backup;
    let sent = net.sent.len();
    net.start(2);
    net.traffic(3, 30);
    sent
}

#[test]
fn a_store_from_a_backup_signs_nothing_and_stays_refused_until_it_rejoins() {
    let mut net = Net::idle();
    let sent = restore_backup(&mut net);
    assert_eq!(net.nodes[2].halted.take().as_deref(), Some(KEY_IN_USE));
    net.sent.drain(..sent);
    assert!(net.said_by(2).all(|it| matches!(it, Message::Fetch(_) | Message::Checkpoint(_))));

    let node = &net.nodes[2];
    let again =
        Replica::recover(&net.five.signers[2], &net.tuning, &node.plugins, &node.disk, net.now);
    assert!(matches!(again, Err(StartError::KeyInUse)));

    net.tuning.rejoin = true;
    net.start(2);
    net.run(millis(2_000));
    expect_full_strength(&mut net, 0);
}

#[test]
fn rejoin_is_not_ignored_on_a_store_from_a_backup() {
    let mut net = Net::idle();
    net.tuning.rejoin = true;
    restore_backup(&mut net);
    net.run(millis(2_000));
    expect_full_strength(&mut net, 0);
}

/// Whether `replicas` order one more transaction within half a minute.
fn orders_one(net: &mut Net, replicas: &[usize]) -> bool {
    let transaction = net.transaction();
    net.submit(replicas, &transaction);
    net.run(millis(30_000));
    replicas.iter().all(|&at| net.log(at).contains(&transaction.id()))
}

#[test]
fn a_header_that_came_during_a_roll_call_gets_no_vote_after_its_author_has_been_answered() {
    let outcomes = [false, true].map(|has_header| {
        let mut net = Net::idle();
        // Four replicas lose power, and two come back. That is too few to pass their roll calls.
        [0, 1, 3, 4].into_iter().for_each(|at| net.crash(at));
        [0, 1].into_iter().for_each(|at| net.start(at));
        if has_header {
            net.tell(2, primary::Input::Pending.into());
        }
        net.run(millis(100));
        // Replica 2 loses its disk, and then the other two come back.
        net.crash(2);
        (net.nodes[2].disk, net.tuning.rejoin) = (MemoryDisk::default(), true);
        for (at, wait) in [(2, 1_000), (3, 10), (4, 60_000)] {
            net.start(at);
            net.run(millis(wait));
        }
        let occupied = net.nodes[2].occupied;
        net.crash(4);
        (occupied, orders_one(&mut net, &HONEST))
    });
    assert_eq!(outcomes, [(None, true); 2], "still rejoining, and whether four replicas suffice");
}

#[test]
fn a_start_on_a_backup_that_the_roll_call_refuses_does_the_true_store_no_harm() {
    let outcomes = [0, 4].map(|batches| {
        let mut net = Net::idle();
        let backup = net.nodes[2].disk.clone();
        let bodies = net.homed(99, 2, 1);
        net.submit_as(ClientId(7), &ALL, &bodies);
        net.run(millis(5_000));
        net.crash(2);
        let current = std::mem::replace(&mut net.nodes[2].disk, backup);

        // Clients reach it while the answers to its roll call are late.
        net.link = Box::new(|_, _, packet| !matches!(message(packet), Message::Attendance(_)));
        net.start(2);
        for tag in 0..batches {
            let bodies = net.homed(tag, 2, 1);
            net.submit_as(ClientId(7), &[2], &bodies);
            net.run(millis(450));
        }
        net.heal();
        net.run(millis(2_000));
        assert_eq!(net.nodes[2].halted.take().as_deref(), Some(KEY_IN_USE));

        // The operator sees the mistake, and starts it on the right store.
        net.nodes[2].disk = current;
        net.start(2);
        let bodies = net.homed(100, 2, 1);
        net.submit_as(ClientId(7), &ALL, &bodies);
        net.run(millis(120_000));
        net.crash(4);
        orders_one(&mut net, &HONEST)
    });
    assert_eq!(outcomes, [true; 2], "whether four replicas suffice, without and with clients");
}
