//! Faults that other BFT implementations have shipped, against whole replicas. Those that concern
//! one stage alone are in `voting`.

use std::cell::Cell;
use std::collections::BTreeSet;
use std::rc::Rc;

use flashorder_replica::wiring::Input;
use flashorder_replica::{find_in_log, read_log};
use flashorder_sequencing::CommitOrder;
use flashorder_types::client::Reply;
use flashorder_types::machine::Recipient;
use flashorder_types::messages::{Lane, Message, Stored, Vertex};
use flashorder_types::storage::{Disk, MemoryDisk, Table, Write};
use flashorder_types::{Digest, Height, Outcome, Page, ReplicaId, Transaction, codec};

use crate::five::{START, millis, rules};
use crate::net::{ALL, Net, message, offered};
use crate::versions::not_upgraded;

/// A new transaction that `home` is meant to batch.
fn homed_at(net: &mut Net, home: u16) -> Transaction {
    let next = net.transaction();
    let mut variants = (0..).map(|it| Transaction::copied(next.payload(), next.expires_at() - it));
    let found = variants.find(|it| it.id().home(5) == ReplicaId(home)).unwrap();
    *net.made.last_mut().unwrap() = found.clone();
    found
}

/// The replicas that have put `wanted` in a batch.
fn batchers(net: &Net, wanted: &Transaction) -> BTreeSet<u16> {
    let author = |message| match message {
        Message::Part(part) => part.transactions().contains(wanted).then_some(part.author.0),
        _ => None,
    };
    net.sent.iter().filter_map(|(_, packet)| author(message(packet))).collect()
}

fn heights(net: &Net, at: usize) -> Vec<u64> {
    net.nodes[at].delivered.iter().map(|sub_dag| sub_dag.height.0).collect()
}

#[test]
fn a_repeated_header_vote_is_counted_once_and_does_not_block_the_certificate() {
    let mut net = Net::new(rules());
    net.link = Box::new(|_, to, packet| match message(packet) {
        Message::HeaderVote(_) => to != 0,
        other => !matches!(other, Message::Proposal(_)),
    });
    net.traffic(1, 100);
    let certified = |net: &Net| net.said_by(0).any(|it| matches!(it, Message::Certificate(_)));
    for voter in 1..=3 {
        assert!(!certified(&net), "certified with {voter} signers");
        let vote = net.sent.iter().find(|(from, packet)| {
            *from == voter
                && packet.to == Recipient::One(ReplicaId(0))
                && matches!(message(packet), Message::HeaderVote(_))
        });
        let frame = vote.unwrap().1.frame.clone();
        (0..4).for_each(|_| assert!(net.inject(voter, 0, &frame)));
        net.run(millis(1));
    }
    assert!(certified(&net));
}

#[test]
fn catch_up_finishes_through_full_queues_while_the_others_keep_committing() {
    let mut rules = rules();
    // No snapshot, so the whole gap must be fetched.
    rules.limits.snapshot_interval = millis(600_000);
    let mut net = Net::new(rules);
    net.traffic(5, 10);
    net.crash(4);
    net.traffic(400, 10);
    net.run(millis(1_500));
    let ours =
        |net: &Net, at: usize| net.nodes[at].disk.scan(Table::Blocks.at(0).onwards()).count();
    assert!(ours(&net, 0) > ours(&net, 4) + 256, "the gap is inside the windows");

    // Its sync lane takes 48 frames in each 20 ms, and drops the rest.
    let (room, dropped) = (Rc::new(Cell::new(0)), Rc::new(Cell::new(0)));
    let (left, lost) = (room.clone(), dropped.clone());
    net.link = Box::new(move |_, to, packet| {
        let limited = to == 4 && packet.lane == Lane::Sync;
        let arrives = !limited || left.replace(left.get().max(1) - 1) > 0;
        lost.set(lost.get() + usize::from(!arrives));
        arrives
    });
    net.start(4);
    let caught_up = (0..1_500).any(|tick| {
        room.set(48);
        if tick % 10 == 0 {
            net.traffic(1, 20)
        } else {
            net.run(millis(20))
        }
        tick % 10 == 9 && net.log(4).len() == net.made.len()
    });
    let request = |it| if let Message::Fetch(it) = it { Some((it.run, it.from)) } else { None };
    let asked: Vec<_> = net.said_by(4).filter_map(request).collect();
    let (has, last) = (net.log(4).len(), &asked[asked.len().saturating_sub(10)..]);
    assert!(caught_up, "it has {has} of {}, and last asked for {last:?}", net.made.len());
    assert!(dropped.get() > 0, "the lane was never full");
    net.expect_all_committed(&ALL, millis(0));
}

#[test]
fn the_log_is_not_called_pruned_while_a_download_may_yet_fill_the_gap() {
    let mut rules = rules();
    (rules.limits.checkpoint_interval, rules.limits.snapshot_interval) = (millis(50), millis(100));
    let mut net = Net::with(rules, |net| net.tuning.retain = millis(1));
    net.traffic(3, 100);
    net.crash(4);
    net.traffic(40, 50);
    net.start(4);
    let end = net.now + millis(10_000);
    let mut had_gap = false;
    while net.log(4).len() < 43 {
        assert!(net.step(end), "it did not catch up");
        let Reply::Entries(entries) = read_log(&net.nodes[4].disk, 3, 100).unwrap() else {
            panic!("entries that are on their way were called pruned");
        };
        had_gap |= entries.is_empty() && net.log(4).len() > 3;
    }
    assert!(had_gap, "no snapshot was downloaded");
}

#[test]
fn the_batches_of_a_header_that_missed_its_round_still_commit() {
    for restart in [false, true] {
        let mut net = Net::new(rules());
        net.traffic(3, 10);
        net.link = Box::new(|from, _, _| from != 4);
        let stranded = homed_at(&mut net, 4);
        net.submit(&[4], &stranded);
        net.traffic(60, 50);
        assert!(net.log(0).len() > 30 && !net.log(0).contains(&stranded.id()));
        if restart {
            net.start(4);
        }
        net.heal();
        net.expect_all_committed(&ALL, millis(10_000));
    }
}

#[test]
fn old_certificates_sent_again_are_not_sequenced_again() {
    let mut net = Net::new(rules());
    net.traffic(20, 10);
    net.expect_all_committed(&ALL, millis(1_000));
    let mut parts: Vec<_> = net.nodes[0].delivered.drain(..).flat_map(|it| it.parts).collect();
    let (old, before) = (net.sent.clone(), parts.len());
    assert!(old.iter().any(|(_, packet)| matches!(message(packet), Message::Certificate(_))));

    for restart in [false, true] {
        if restart {
            net.start(0);
        }
        for (from, packet) in &old {
            ALL.iter().filter(|to| *to != from).for_each(|&to| {
                net.inject(*from, to, &packet.frame);
            });
        }
        net.traffic(5, 10);
        net.expect_all_committed(&ALL, millis(1_000));
        parts.extend(net.nodes[0].delivered.drain(..).flat_map(|it| it.parts));
    }
    let distinct: BTreeSet<_> = parts.iter().map(|part| part.key()).collect();
    assert!(parts.len() > before);
    assert_eq!(distinct.len(), parts.len(), "ordering was given a part twice");
}

#[test]
fn the_cluster_resumes_after_more_than_f_replicas_restart_at_any_step() {
    for (case, steps) in (0..900).step_by(23).enumerate() {
        let mut net = Net::new(rules());
        net.traffic(2, 10);
        let interrupted = net.transaction();
        net.submit(&ALL, &interrupted);
        let end = net.now + millis(100);
        (0..steps).all(|_| net.step(end));

        let victims: Vec<_> = (0..2 + case % 4).map(|place| (case + place) % 5).collect();
        victims.iter().for_each(|&at| net.crash(at));
        net.run(millis([0, 300, 3_000][case % 3]));
        victims.iter().for_each(|&at| net.start(at));
        net.submit(&ALL, &interrupted);
        net.traffic(2, 10);
        net.expect_all_committed(&ALL, millis(15_000));
        assert!(net.nodes.iter().all(|node| node.equivocators.is_empty()), "at step {steps}");
    }
}

#[test]
fn a_slow_executor_skips_no_commit_and_its_queue_stays_bounded() {
    let mut net = Net::new(rules());
    net.nodes[0].backlog = Some(Vec::new());
    net.traffic(60, 10);
    net.expect_all_committed(&ALL[1..], millis(3_000));
    let is_block = |input: &&Input| {
        matches!(input, Input::Executor(flashorder_execution::executor::Input::Ordered(..)))
    };
    assert!(heights(&net, 1).len() > 50);
    assert_eq!(net.nodes[0].backlog.iter().flatten().filter(is_block).count(), 16);

    net.release_executor(0);
    net.expect_all_committed(&ALL, millis(3_000));
    let seen = heights(&net, 0);
    assert!(seen.iter().copied().eq(1..=seen.len() as u64), "{seen:?}");
}

#[test]
fn a_replica_that_executes_nothing_signs_no_header_whose_certificate_it_has_no_room_for() {
    let mut rules = rules();
    // Catching up by a snapshot would move its window.
    rules.limits.snapshot_interval = millis(600_000);
    // Tips would stop sooner, with the blocks that certify them.
    let mut net = Net::with(rules, |net| net.link = Box::new(not_upgraded(5)));
    net.nodes[0].backlog = Some(Vec::new());
    net.traffic(400, 20);
    let header = |it| offered(it).map(|header| (header.index(), header.round));
    let mut signed: BTreeSet<_> = net.said_by(0).filter_map(header).collect();
    let by_peer = net.said_by(1).filter_map(header).count();
    assert!((256..by_peer - 50).contains(&signed.len()), "{} beside {by_peer}", signed.len());

    // It does not get its own headers back, as it would if it had dropped one.
    net.link = Box::new(|_, to, packet| {
        let vertex = Vertex::unwrap(message(packet));
        to != 0 || vertex.is_none_or(|it| it.header().author.0 != 0)
    });
    net.release_executor(0);
    net.traffic(20, 20);
    signed.extend(net.said_by(0).filter_map(header));
    let positions: BTreeSet<_> = signed.iter().map(|(index, _)| index).collect();
    assert_eq!(positions.len(), signed.len(), "it signed two headers for one position");
    net.expect_all_committed(&ALL, millis(10_000));
}

#[test]
fn a_transaction_is_found_in_a_block_that_its_leader_dated_long_before() {
    let (mut net, mut disk) = (Net::new(rules()), MemoryDisk::default());
    net.run(millis(600_000));
    let times = [START, START + millis(1), START + millis(2), net.now];
    for (seq, time) in (0..).zip(times) {
        let page = Page {
            window: seq,
            height: Height(seq + 1),
            time,
            first_seq: seq,
            previous: Digest::default(),
            transactions: vec![net.transaction()],
            outcomes: vec![Outcome::Applied(0)],
            outputs: Vec::new(),
        };
        disk.apply(Write::Put(page.key(), codec::encode(&Message::Page(page.into()))));
    }
    for (seq, made) in (0..).zip(&net.made) {
        let found = find_in_log(&disk, &net.five.committee, made.id()).unwrap();
        assert_eq!(found.map(|entry| entry.seq), Some(seq));
    }
}

#[test]
fn store_snapshot_and_messages_per_commit_stay_flat_over_a_long_run() {
    let mut rules = rules();
    (rules.limits.max_lifetime, rules.limits.max_clock_skew) = (millis(2_000), millis(100));
    rules.limits.snapshot_interval = millis(2_000);
    let mut net = Net::with(rules, |net| net.tuning.retain = millis(4_000));
    let mut lap = || {
        net.sent.clear();
        net.nodes[0].delivered.clear();
        net.traffic(200, 100);
        assert!(net.log(0).contains(&net.made[net.made.len() - 2].id()), "commits have stopped");
        let disk = &net.nodes[0].disk;
        let newest = disk.scan(Table::Snapshots.at(0).onwards()).next_back();
        let snapshot = newest.unwrap().unwrap().1.len();
        [disk.bytes(), snapshot, net.sent.len() / net.nodes[0].delivered.len()]
    };
    let [_, early, _, late] = [lap(), lap(), lap(), lap()];
    for (what, place) in [("store bytes", 0), ("snapshot bytes", 1), ("messages a commit", 2)] {
        let (early, late) = (early[place], late[place]);
        assert!(early > 0 && late <= early + early / 10, "{what} went from {early} to {late}");
    }
}

#[test]
fn transactions_that_only_some_replicas_see_do_not_freeze_ordering() {
    // A dead replica leaves no slack: each transaction needs every remaining log.
    for live in [&ALL[..], &ALL[..4]] {
        let mut net = Net::new(rules());
        ALL[live.len()..].iter().for_each(|&at| net.crash(at));
        for subset in 1..31 {
            let chosen: Vec<_> = live.iter().copied().filter(|at| subset >> at & 1 == 1).collect();
            if !chosen.is_empty() {
                let partial = net.transaction();
                net.submit(&chosen, &partial);
            }
            // This one expires before its body can spread.
            let fleeting = Transaction::new(vec![subset as u8], net.now.millis() + 5);
            net.submit(&chosen, &fleeting);
            net.traffic(1, 10);
        }
        // Far less than a transaction's lifetime, so expiry is not what frees the queue.
        net.expect_all_committed(live, millis(4_000));
    }
}

#[test]
fn the_successor_is_the_first_to_step_in_for_a_mute_home_and_only_after_three_rounds() {
    let mut net = Net::new(rules());
    let (first, delay) = (homed_at(&mut net, 2), net.tuning.step_in_delay);
    net.submit(&ALL, &first);
    net.run(10 * delay);
    assert_eq!(batchers(&net, &first), [2].into(), "a working home needs no help");

    net.link = Box::new(|from, _, _| from != 2);
    let second = homed_at(&mut net, 2);
    net.submit(&ALL, &second);
    net.run(3 * net.tuning.header_interval - millis(1));
    assert_eq!(batchers(&net, &second), [2].into());
    let end = net.now + delay;
    while batchers(&net, &second).len() == 1 {
        assert!(net.step(end), "nobody steps in");
    }
    assert_eq!(batchers(&net, &second), [2, 3].into());
    net.expect_all_committed(&[0, 1, 3, 4], millis(3_000));
}

#[test]
fn the_successor_of_a_disconnected_home_steps_in_at_once() {
    let mut net = Net::new(rules());
    net.crash(2);
    let transaction = homed_at(&mut net, 2);
    net.submit(&ALL, &transaction);
    net.run(millis(20));
    assert_eq!(batchers(&net, &transaction), [3].into());
}

#[test]
fn a_dead_leader_costs_one_timeout_and_leads_again_after_it_returns() {
    let mut net = Net::new(rules());
    net.crash(2);
    net.traffic(200, 20);
    net.expect_all_committed(&[0, 1, 3, 4], millis(1_000));
    assert!(heights(&net, 0).len() > 100);
    assert_eq!(net.nodes[0].timeouts, 1);

    net.start(2);
    net.traffic(100, 20);
    net.expect_all_committed(&ALL, millis(1_000));
    assert!(net.said_by(2).any(|it| matches!(it, Message::Proposal(_))));
}

#[test]
fn a_replica_whose_engine_diverges_halts_and_the_rest_go_on() {
    let mut net = Net::with(rules(), |net| {
        let name = net.five.committee.rules().engine.name.clone();
        net.nodes[3].plugins.actors.register(name, |_| Ok(CommitOrder));
    });
    net.traffic(600, 3);
    net.expect_all_committed(&[0, 1, 2, 4], millis(5_000));
    let reason = net.nodes[3].halted.clone().expect("it is still running");
    assert!(reason.contains("disagrees with the checkpoint"), "{reason}");
    assert!(reason.contains("flashorder-strict"), "{reason}");
}
