//! Liars and clients that try to stall or slow a committee. Links take no time here, so a latency is
//! made of rounds and of waits for timers alone, and no timer but the round's may be in it.

use std::collections::BTreeMap;

use flashorder_replica::wiring;
use flashorder_types::client::{Submission, Verdict};
use flashorder_types::messages::*;
use flashorder_types::*;

use crate::five::{millis, rules};
use crate::net::{ALL, HONEST, Net, message, offered};

const LIGHT: ClientId = ClientId(7);
const HOSTILE: ClientId = ClientId(2);

/// A transaction that `home` is meant to batch.
fn homed(tag: u64, home: u16, expires_at: u64) -> Transaction {
    let make = |salt: u64| Transaction::new([tag, salt].map(u64::to_be_bytes).concat(), expires_at);
    (0..).map(make).find(|it| it.id().home(5) == ReplicaId(home)).unwrap()
}

/// Sends `count` transactions 20 ms apart, and calls `attack` every 5 ms. Gives each one's time to
/// the last honest replica's confirmation, in milliseconds and in the order sent.
fn latencies(net: &mut Net, count: u64, mut attack: impl FnMut(&mut Net)) -> Vec<u64> {
    let (start, mut done) = (net.now, BTreeMap::<u64, Vec<u64>>::new());
    for step in 0..4 * (count + 100) {
        attack(net);
        if step % 4 == 0 && step / 4 < count {
            let submission = Submission { ticket: step / 4, transaction: net.transaction() };
            ALL.into_iter()
                .for_each(|at| net.tell(at, wiring::submit(LIGHT, vec![submission.clone()])));
        }
        net.run(millis(5));
        for (client, receipt) in
            HONEST.into_iter().flat_map(|at| net.nodes[at].receipts.split_off(0))
        {
            if client == LIGHT && matches!(receipt.verdict, Verdict::Committed { .. }) {
                let waited = net.now.since(start).as_millis() as u64 - 20 * receipt.ticket;
                done.entry(receipt.ticket).or_default().push(waited);
            }
        }
    }
    let confirmed: Vec<_> = done.values().filter_map(|waits| waits.get(3).copied()).collect();
    assert_eq!(confirmed.len() as u64, count, "some were never confirmed");
    confirmed
}

#[track_caller]
fn assert_within(latencies: &[u64], bound: u64) {
    let worst = latencies.iter().max().unwrap();
    assert!(*worst <= bound, "the worst latency is {worst} ms: {latencies:?}");
}

/// A committee in which anything that waits for a timer other than the round's takes seconds.
fn with_long_timers(rules: Rules) -> Net {
    let mut net = Net::with(rules, |net| {
        let Tuning { fetch_delay, step_in_delay, view_timeout, .. } = &mut net.tuning;
        (*fetch_delay, *step_in_delay, *view_timeout) =
            (millis(2_000), millis(2_000), millis(9_000));
    });
    net.traffic(10, 30);
    net.expect_all_committed(&ALL, millis(100));
    net
}

#[test]
fn an_author_that_keeps_changing_its_header_cannot_put_off_the_fetch_of_its_batch() {
    let mut net = with_long_timers(rules());
    // Replica 4 keeps one batch from replica 0, and gets it certified by the others.
    net.link = Box::new(|from, to, packet| {
        (from, to) != (4, 0) || !matches!(message(packet), Message::Part(_))
    });
    let body = homed(1, 4, net.now.millis() + 59_000);
    net.submit_as(HOSTILE, &ALL, std::slice::from_ref(&body));
    let end = net.now + millis(100);
    while !net.log(1).contains(&body.id()) {
        assert!(net.step(end), "the batch is never committed");
    }
    net.crash(4);
    let newest = net.newest_headers(1);
    let (last, parents) = (&newest[4], Cut(newest.iter().map(|it| it.index() + 1).collect()));
    let mut turn = 0;
    let measured = latencies(&mut net, 50, |net| {
        turn += 1;
        let mut spans = last.spans.each_ref().map(Span::after);
        spans[turn % 2].digests.push(Digest([9; 32]));
        let header =
            Header { round: last.round.next(), parents: parents.clone(), spans, ..last.clone() };
        let signed = SignedHeader::new(header, &net.five.signers[4]);
        assert!(net.inject(4, 0, &codec::encode(&Message::Header(signed.share()))));
    });
    assert_within(&measured, 200);
}

#[test]
fn a_short_lived_transaction_that_its_home_never_sees_holds_traffic_for_a_few_rounds_only() {
    let (mut net, mut last) = (with_long_timers(rules()), 0);
    let measured = latencies(&mut net, 150, |net| {
        let second = (net.now.millis() + 20) / 1_000;
        if std::mem::replace(&mut last, second) != second {
            // Its body expires 1 ms into a second, and its id at the end of that second.
            net.submit_as(HOSTILE, &HONEST, &[homed(second, 4, second * 1_000 + 1)]);
        }
    });
    assert_within(&measured, 120);
}

#[test]
fn a_flood_to_one_replica_costs_its_log_no_entry() {
    let mut rules = rules();
    rules.limits.max_unready = 1_024;
    let mut net = with_long_timers(rules);
    // With replica 4 down, a transaction needs all four logs.
    net.crash(4);
    let expiry = net.now.millis() + 59_000;
    let mut flood: Vec<_> = (0..2_000).map(|tag| homed(tag, 1, expiry)).collect();
    net.submit_as(HOSTILE, &[0], &flood);
    net.run(millis(30));
    net.submit_as(HOSTILE, &[1, 2, 3], &flood.split_off(1_999));
    net.run(millis(500));
    assert_within(&latencies(&mut net, 20, |_| {}), 120);
}

#[test]
fn certificates_sent_to_one_replica_cost_no_fetch_delay() {
    let mut net = with_long_timers(rules());
    net.link = Box::new(|from, to, packet| match message(packet) {
        _ if from != 4 => true,
        Message::Certificate(it) => {
            packet.lane == Lane::Control && to == it.header.index() as usize % 4
        }
        Message::HeaderVote(_) | Message::Vote(_) => false,
        _ => true,
    });
    let boast = codec::encode(&Message::Holds(Cut(vec![u64::MAX; 5]).into()));
    let attack = |net: &mut Net| HONEST.iter().for_each(|&at| assert!(net.inject(4, at, &boast)));
    assert_within(&latencies(&mut net, 100, attack), 200);
}

#[test]
fn one_long_lived_body_in_each_batch_is_charged_for_itself_alone() {
    // The short-lived load keeps about 2,300 ids remembered, and the long-lived adds up to 1,000.
    let mut net = Net::with(rules(), |net| net.tuning.max_remembered = 3_900);
    for tick in 0..200 {
        for (client, count, life) in [(LIGHT, 20, 1_000), (HOSTILE, 5, 59_000)] {
            let expiry = net.now.millis() + life;
            let bodies: Vec<_> =
                (0..count).map(|n| homed(tick << 8 | n, n as u16 % 5, expiry)).collect();
            net.submit_as(client, &ALL, &bodies);
        }
        net.run(millis(60));
    }
    let light = net.nodes[1].receipts.iter().filter(|(client, _)| *client == LIGHT);
    assert_eq!(
        light.filter(|(_, it)| matches!(it.verdict, Verdict::Committed { .. })).count(),
        4_000
    );
}

#[test]
fn a_replica_that_is_connected_and_takes_no_part_is_waited_for_once() {
    let mut net = with_long_timers(rules());
    net.link = Box::new(|from, _, _| from != 4);
    let measured = latencies(&mut net, 100, |_| {});
    assert_within(&measured, 200);
    assert_within(&measured[30..], 40);
    assert_eq!(HONEST.map(|at| net.nodes[at].timeouts), [1; 4]);
}

#[test]
fn a_leader_that_keeps_its_blocks_from_the_next_gets_no_honest_leader_excluded() {
    let mut net = with_long_timers(rules());
    net.link = Box::new(|from, to, packet| {
        let is_consensus =
            matches!(message(packet), Message::Proposal(_) | Message::Vote(_) | Message::Block(_));
        (from, to) != (4, 0) || !is_consensus
    });
    assert_within(&latencies(&mut net, 100, |_| {}), 100);
    assert_eq!(HONEST.map(|at| net.nodes[at].timeouts), [0; 4]);
}

#[test]
fn a_replica_that_begins_rounds_early_does_not_set_the_pace() {
    let rounds = |liars_interval| {
        let mut net = Net::new(rules());
        net.tuning.header_interval = millis(liars_interval);
        net.start(4);
        net.traffic(1_000, 1);
        net.newest_headers(0)[0].index()
    };
    let (hurried, usual) = (rounds(1), rounds(20));
    assert!(hurried <= usual + 1, "{hurried} rounds against {usual}");
}

#[test]
fn a_replica_whose_header_is_held_up_still_gives_its_receipts_at_once() {
    let mut net = Net::idle();
    net.link = Box::new(|from, _, packet| from != 4 || offered(message(packet)).is_none());
    net.traffic(30, 30);
    net.run(millis(1_000));
    net.nodes[4].receipts.clear();
    net.traffic(1, 100);
    assert_eq!(net.nodes[4].receipts.len(), 1);
}
