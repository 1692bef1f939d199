//! A replica that has lost its store takes over the last headers that it signed.

use flashorder_types::messages::*;
use flashorder_types::*;

use crate::five::millis;
use crate::net::{ALL, HONEST, Net, message, offered};
use crate::rejoining::wipe;

/// The headers of its own that replica 0 has sent, oldest first.
fn own_headers(net: &Net) -> Vec<SignedHeader> {
    let signed = net.said_by(0).filter_map(|it| match it {
        Message::Tip(it) | Message::Header(it) => Some(SignedHeader::clone(&it)),
        _ => None,
    });
    let mut own: Vec<_> = signed.filter(|it| it.header.author.index() == 0).collect();
    own.sort_by_key(|it| it.header.round);
    own.dedup();
    own
}

/// Whether replica 0 is still rejoining, and whether a transaction is ordered with replica 4 down.
fn standing(net: &mut Net) -> (bool, bool) {
    assert!(net.nodes.iter().all(|node| node.halted.is_none()));
    let is_rejoining = net.nodes[0].occupied.is_some();
    net.crash(4);
    let transaction = net.transaction();
    net.submit(&HONEST, &transaction);
    net.run(millis(10_000));
    (is_rejoining, net.log(1).contains(&transaction.id()))
}

/// Runs until replica 1 has this many headers, and the committee is idle.
fn make_history(net: &mut Net, headers: u64) {
    while net.newest_headers(1)[1].index() < headers {
        net.traffic(20, 20);
    }
    net.run(millis(1_000));
}

/// Replica 0 loses its disk when its last tip has reached replicas 1 and 2.
fn wipe_with_a_tip_half_sent(net: &mut Net) {
    net.link = Box::new(|from, to, _| from != 0 || to <= 2);
    let bodies = net.homed(1, 0, 1);
    net.submit_as(ClientId(7), &[0], &bodies);
    net.run(millis(1));
    let held = ALL.map(|at| net.newest_headers(at)[0].index());
    assert_eq!(held, [0, 0, 0, 1, 1].map(|behind| held[0] - behind));
    net.heal();
    wipe(net, 0);
}

#[test]
fn a_rejoiner_finishes_a_last_header_that_is_beyond_its_first_window() {
    let outcomes = [200, 300].map(|headers| {
        let mut net = Net::idle();
        make_history(&mut net, headers);
        wipe_with_a_tip_half_sent(&mut net);
        net.run(millis(40_000));
        standing(&mut net)
    });
    assert_eq!(outcomes, [(false, true); 2], "(rejoining, four suffice) at 200 and 300 headers");
}

#[test]
fn a_long_replay_does_not_make_a_rejoiner_give_up_a_header_that_honest_peers_hold() {
    let outcomes = [20, 28].map(|seconds| {
        // Replica 0 misses most rounds, so that its last header is inside its first window.
        let mut net = Net::idle();
        net.crash(0);
        make_history(&mut net, 600);
        net.start(0);
        net.run(millis(2_000));
        make_history(&mut net, 660);
        assert!(net.newest_headers(1)[0].index() < 200);
        wipe_with_a_tip_half_sent(&mut net);
        // It executes 16 blocks every two seconds, and then runs at full speed.
        for _ in 0..seconds / 2 {
            net.nodes[0].backlog = Some(Vec::new());
            net.run(millis(2_000));
            net.release_executor(0);
        }
        net.run(millis(40_000));
        standing(&mut net)
    });
    assert_eq!(outcomes, [(false, true); 2], "(rejoining, four suffice) after 20 s and 28 s");
}

/// Replica 0's last tips reach only the liar, which keeps quiet about them. Replica 0 rejoins, and
/// loses its disk again when their replacement has reached two peers. The liar then hands over the
/// first of the old tips, and may report the second in its answer to the roll call.
fn after_two_losses(reports: bool) -> (bool, bool) {
    let mut net = Net::idle();
    net.sent.clear();
    net.link = Box::new(|from, _, packet| from != 0 || offered(message(packet)).is_none());
    net.traffic(8, 10);
    let old = own_headers(&net);
    assert!(old.len() >= 2);

    net.link =
        Box::new(|from, to, packet| from != 0 || to <= 2 || offered(message(packet)).is_none());
    wipe(&mut net, 0);
    let is_new = |it: &SignedHeader| it.header.round > old[old.len() - 1].header.round;
    let replacement = (0..5_000).find_map(|_| {
        net.sent.clear();
        net.run(millis(1));
        own_headers(&net).into_iter().find(is_new)
    });
    assert_eq!(replacement.unwrap().header.index(), old[0].header.index());

    // The liar's copy of that position comes before the honest ones, which are a second late.
    let position = old[0].header.index();
    net.link = Box::new(move |_, to, packet| {
        let is_contested = |it: Header| it.author.index() == 0 && it.index() == position;
        to != 0 || !offered(message(packet)).is_some_and(is_contested)
    });
    let (nonce, headers) = (net.now.0, Vec::from_iter(reports.then(|| old[1].clone())));
    let answer = Attendance { nonce, progress: Progress::default(), headers };
    let mut others = std::mem::replace(&mut net.link, Box::new(|_, _, _| true));
    net.link = Box::new(move |from, to, packet| {
        others(from, to, packet)
            && !(from == 4 && matches!(message(packet), Message::Attendance(_)))
    });
    wipe(&mut net, 0);
    assert!(net.inject(4, 0, &codec::encode(&Message::Attendance(answer.into()))));
    for _ in 0..100 {
        net.run(millis(10));
        assert!(net.inject(4, 0, &codec::encode(&Message::Tip(old[0].clone().into()))));
    }
    net.heal();
    net.run(millis(60_000));
    standing(&mut net)
}

#[test]
fn a_higher_header_from_an_earlier_store_does_not_end_a_rejoiners_chain() {
    let outcomes = [false, true].map(after_two_losses);
    assert_eq!(outcomes, [(false, true); 2], "(rejoining, four suffice) without and with the lie");
}

#[test]
fn a_rejoiner_whose_last_parts_are_gone_asks_for_one_round_in_each_fetch_delay() {
    let mut net = Net::idle();
    net.link = Box::new(|from, _, _| from != 0);
    let bodies = net.homed(1, 0, 1);
    net.submit_as(ClientId(7), &[0], &bodies);
    net.run(millis(1));
    // Only the liar has seen the header, and it reports that without its parts.
    let (nonce, headers) = (net.now.0, Vec::from_iter(own_headers(&net).pop()));
    let answer = Attendance { nonce, progress: Progress::default(), headers };
    net.link =
        Box::new(|from, _, packet| from != 4 || !matches!(message(packet), Message::Attendance(_)));
    wipe(&mut net, 0);
    assert!(net.inject(4, 0, &codec::encode(&Message::Attendance(answer.into()))));
    net.run(millis(5_000));
    let before = net.newest_headers(1)[1].index();
    net.run(50 * net.tuning.fetch_delay);
    let rounds = net.newest_headers(1)[1].index() - before;
    assert!(net.nodes[0].occupied.is_some() && (25..=55).contains(&rounds), "{rounds} rounds");
    net.run(300 * net.tuning.fetch_delay);
    assert_eq!(standing(&mut net), (false, true), "(rejoining, four suffice)");
}
