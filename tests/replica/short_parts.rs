//! Parts that are sent short and stored packed, and the clients and liars that get in their way.

use flashorder_faults::Behaviour;
use flashorder_replica::serve;
use flashorder_types::machine::{Packet, Recipient};
use flashorder_types::messages::*;
use flashorder_types::storage::{Disk, Table};
use flashorder_types::*;

use crate::five::{START, millis, rules};
use crate::net::{ALL, HONEST, Net, message};

/// Sends `count` new transactions in one request.
fn burst(net: &mut Net, to: &[usize], count: usize) -> Vec<Transaction> {
    let bodies: Vec<_> = (0..count).map(|_| net.transaction()).collect();
    net.submit_as(ClientId(1), to, &bodies);
    bodies
}

fn bursts(net: &mut Net, to: &[usize], times: usize) {
    for _ in 0..times {
        burst(net, to, 100);
        net.run(millis(50));
    }
}

/// A warmed-up committee that has sent nothing since.
fn ready(mut net: Net) -> Net {
    net.traffic(10, 30);
    net.run(millis(100));
    net.sent.clear();
    net
}

fn count(net: &Net, sender: usize, is_counted: impl Fn(&Message) -> bool) -> usize {
    net.said_by(sender).filter(is_counted).count()
}

fn complaints(net: &Net) -> [usize; 5] {
    ALL.map(|at| count(net, at, |it| *it == Message::Unresolved))
}

fn parts_of(net: &Net, at: usize, kind: PartKind, author: usize) -> Vec<Part> {
    let first = Run::Parts(kind, ReplicaId(author as u16)).key(0);
    Part::load_from(&net.nodes[at].disk, first).map(|it| Part::clone(&it.unwrap())).collect()
}

fn stored_bytes(net: &Net, table: Table) -> usize {
    let runs = ALL.map(|author| table.of(ReplicaId(author as u16), 0).onwards());
    let records = runs.into_iter().flat_map(|run| net.nodes[0].disk.scan(run));
    records.map(|record| record.unwrap().1.len()).sum()
}

#[test]
fn ids_and_bodies_that_everyone_has_are_sent_short_and_stored_once() {
    let mut net = ready(Net::new(rules()));
    let bodies: Vec<_> = (0..2_000u32)
        .map(|it| Transaction::new(it.to_be_bytes().repeat(10), net.now.millis() + 50_000))
        .collect();
    net.submit_as(ClientId(1), &ALL, &bodies);
    net.made.extend(bodies);
    net.expect_all_committed(&ALL, millis(100));
    let sent = net.sent.iter().filter(|(from, it)| *from == 0 && it.lane == Lane::Payload);
    let sent: usize = sent.map(|(_, it)| it.frame.len()).sum();
    assert_eq!(sent / 2_000, 7, "a reference for each id, and another for a fifth of the bodies");
    let stored = [Table::Inbox, Table::Batches, Table::Segments].map(|it| stored_bytes(&net, it));
    assert_eq!(stored.map(|bytes| bytes / 2_000), [50, 4, 3]);
    assert_eq!(complaints(&net), [0; 5]);
}

#[test]
fn packed_parts_are_served_whole_and_replayed_after_a_restart() {
    let mut net = ready(Net::new(rules()));
    net.crash(4);
    bursts(&mut net, &HONEST, 5);
    let fetch = Fetch { run: Run::Parts(PartKind::Segment, ReplicaId(1)), from: 0, count: 256 };
    let served = serve(&net.nodes[0].disk, ReplicaId(4), fetch).unwrap();
    let whole =
        parts_of(&net, 1, PartKind::Segment, 1).into_iter().map(|it| Message::Part(it.into()));
    assert_eq!(Vec::from_iter(served.iter().map(message)), Vec::from_iter(whole));
    ALL.into_iter().for_each(|at| net.start(at));
    bursts(&mut net, &ALL, 5);
    net.expect_all_committed(&ALL, millis(1_000));
}

#[test]
fn a_short_part_waits_for_a_clients_copy_that_is_a_little_late() {
    let mut net = ready(Net::new(rules()));
    let bodies = burst(&mut net, &HONEST, 100);
    net.run(millis(10));
    assert!(count(&net, 0, |it| matches!(it, Message::ShortPart(_))) > 0);
    net.submit_as(ClientId(1), &[4], &bodies);
    net.expect_all_committed(&ALL, millis(100));
    assert_eq!(complaints(&net), [0; 5]);
}

#[test]
fn a_replica_that_a_client_leaves_out_fetches_ever_more_seldom_and_is_later_sent_short_parts_again()
{
    let mut net = ready(Net::new(rules()));
    bursts(&mut net, &HONEST, 150);
    net.expect_all_committed(&ALL, millis(200));
    let is_short_for_it = |(_, packet): &&(usize, Packet)| {
        [Recipient::Others, Recipient::One(ReplicaId(4))].contains(&packet.to)
            && matches!(message(packet), Message::ShortPart(it) if it.rest.part.kind() == PartKind::Segment)
    };
    let from_first =
        |net: &Net| net.sent.iter().filter(|it| it.0 == 0).filter(is_short_for_it).count();
    assert_eq!(from_first(&net), 4, "at the start, and after 0.5, 1 and 2 s");

    net.run(millis(5_000));
    net.sent.clear();
    bursts(&mut net, &ALL, 10);
    assert_eq!((from_first(&net), complaints(&net)), (10, [0; 5]));
}

#[test]
fn two_ids_with_one_reference_cost_a_fetch_and_are_both_ordered() {
    let mut net = ready(Net::new(rules()));
    let [first, second] = [8_185_263u32, 19_753_061]
        .map(|it| Transaction::new(it.to_be_bytes().to_vec(), START.millis() + 50_000));
    assert!(first != second && reference(first.id()) == reference(second.id()));
    let common: Vec<_> = (0..100).map(|_| net.transaction()).collect();
    for (to, own) in [(&HONEST[..], first), (&[4], second)] {
        net.made.push(own.clone());
        net.submit_as(ClientId(1), to, &[&common[..], &[own]].concat());
    }
    net.run(millis(1));
    assert!(complaints(&net)[4] > 0, "a wrong transaction is noticed without any wait");
    net.expect_all_committed(&ALL, millis(500));
    for author in ALL {
        let copies = ALL.map(|at| parts_of(&net, at, PartKind::Segment, author));
        assert!(copies.iter().all(|copy| *copy == copies[author]));
    }
}

#[test]
fn references_that_name_nothing_or_other_transactions_delay_only_their_author() {
    let liar = |net: &mut Net| Behaviour::FalseReferences.install(&mut net.nodes[4].plugins);
    let mut net = ready(Net::with(rules(), liar));
    for _ in 0..20 {
        burst(&mut net, &ALL, 100);
        net.expect_all_committed(&HONEST, millis(200));
    }
    let asks = net.sent.iter().filter(|(_, packet)| message(packet) == Message::Unresolved);
    let asked = Vec::from_iter(asks.map(|(_, packet)| packet.to));
    assert!(asked.len() > 20 && asked.iter().all(|to| *to == Recipient::One(ReplicaId(4))));
}

#[test]
fn a_peer_that_has_not_been_upgraded_is_sent_only_whole_parts() {
    let mut net = ready(Net::with(rules(), |net| {
        net.link = Box::new(|from, to, packet| {
            assert!(to != 4 || !matches!(message(packet), Message::ShortPart(_)));
            from != 4 || !matches!(message(packet), Message::Supports(_))
        })
    }));
    bursts(&mut net, &ALL, 3);
    assert!(count(&net, 0, |it| matches!(it, Message::ShortPart(_))) > 0);
    net.expect_all_committed(&ALL, millis(100));
}

#[test]
fn the_inbox_is_pruned_although_a_dead_authors_last_parts_referred_to_it() {
    let mut rules = rules();
    (rules.limits.checkpoint_interval, rules.limits.snapshot_interval) = (millis(100), millis(200));
    (rules.limits.max_lifetime, rules.limits.max_clock_skew) = (millis(2_000), millis(10));
    let mut net = ready(Net::with(rules, |net| {
        (net.tuning.retain, net.tuning.max_in_flight) = (millis(1), 1_000)
    }));
    net.link = Box::new(|from, _, it| from != 4 || matches!(message(it), Message::ShortPart(_)));
    let bodies = burst(&mut net, &ALL, 100);
    net.run(millis(1));
    net.crash(4);
    let first_chunk = |net: &Net| {
        let mut chunks = net.nodes[0].disk.scan(Table::Inbox.at(0).onwards());
        chunks.next().unwrap().unwrap().0.index
    };
    bursts(&mut net, &HONEST, 200);
    assert!(first_chunk(&net) > 20);
    net.start(0);
    let last = parts_of(&net, 0, PartKind::Segment, 4).pop().unwrap();
    assert!(last.observations().unwrap().ids().eq(bodies.iter().map(Transaction::id)));
}

#[test]
fn a_part_that_takes_a_little_from_many_chunks_is_stored_whole() {
    let mut net = ready(Net::new(rules()));
    let mut scattered = Observations::default();
    for _ in 0..5 {
        scattered.push(burst(&mut net, &ALL, 100)[0].id(), net.now);
        net.run(millis(50));
    }
    let next = parts_of(&net, 0, PartKind::Segment, 4).len() as u64;
    let segment = Part::segment(&net.five.signers[4], next, Digest::default(), scattered);
    let frame = codec::encode(&Message::Part(segment.share()));
    assert!(net.inject(4, 0, &frame));
    net.run(millis(1));
    assert_eq!(net.nodes[0].disk.get(segment.key()).unwrap(), Some(frame));
}

#[test]
fn a_damaged_part_is_reported_and_not_served() {
    let mut net = Net::idle();
    let (run, disk) = (Run::Parts(PartKind::Segment, ReplicaId(1)), &mut net.nodes[0].disk);
    let whole = Part::load(disk, run.key(0)).unwrap().unwrap().whole();
    disk.apply(flashorder_types::storage::Write::Put(run.key(0), whole.slice(..whole.len() / 2)));
    assert!(Part::load(disk, run.key(0)).is_err());
    let served = flashorder_replica::serve(disk, ReplicaId(2), Fetch { run, from: 0, count: 1 })
        .map(|it| it.len());
    assert!(served.is_err(), "packets served: {served:?}");
}
