//! Blocks that name uncertified headers, and authors and leaders that abuse them.

use std::collections::BTreeSet;

use flashorder_faults::Behaviour;
use flashorder_types::messages::*;
use flashorder_types::*;

use crate::five::{millis, rules};
use crate::net::{ALL, HONEST, Net, message};

const LIAR: ReplicaId = ReplicaId(4);

/// A committee in which blocks have named everyone's tips, with nothing in its record of packets.
fn warm() -> Net {
    let mut net = Net::idle();
    net.sent.clear();
    net
}

fn asks_for_votes(net: &Net, author: usize) -> bool {
    net.said_by(author).any(|it| matches!(it, Message::Header(_)))
}

/// Two empty headers of the liar's for its next position.
fn rivals(net: &Net) -> [Verified<SignedHeader>; 2] {
    let newest = net.newest_headers(0);
    let (last, parents) = (&newest[4], Cut(newest.iter().map(|it| it.index() + 1).collect()));
    [1, 2].map(|later| {
        let (spans, time) = (last.spans.each_ref().map(Span::after), Some(net.now + millis(later)));
        let header = Header {
            author: LIAR,
            round: last.round.next(),
            parents: parents.clone(),
            spans,
            time,
        };
        SignedHeader::new(header, &net.five.signers[4])
    })
}

fn tell(net: &mut Net, to: &[usize], message: Message) {
    to.iter().for_each(|&at| assert!(net.inject(4, at, &codec::encode(&message))));
    net.run(millis(1));
}

#[test]
fn without_faults_no_header_gets_votes_and_a_view_takes_at_most_4n_signatures() {
    let mut net = warm();
    let before = net.blocks(0).len();
    net.traffic(200, 3);
    net.expect_all_committed(&ALL, millis(100));
    assert!(!ALL.iter().any(|&at| asks_for_votes(&net, at)));

    // A replica checks each signature once, and these are all the messages that bring a new one.
    let is_signed = |message: &Message| match message {
        Message::Part(part) => part.kind() == PartKind::Segment,
        Message::Tip(_) | Message::Proposal(_) | Message::Vote(_) => true,
        Message::HeaderVote(_) | Message::Timeout(_) | Message::CheckpointVote(_) => true,
        _ => false,
    };
    let signed = ALL.iter().flat_map(|&at| net.said_by(at)).filter(is_signed).count();
    let views = net.blocks(0).len() - before;
    assert!(views > 20 && signed <= 4 * 5 * views, "{signed} signatures in {views} views");
}

#[test]
fn an_author_that_shows_its_tips_to_one_replica_at_a_time_spoils_few_views() {
    let mut net =
        Net::with(rules(), |net| Behaviour::WithholdTips.install(&mut net.nodes[4].plugins));
    net.traffic(300, 10);
    net.expect_all_committed(&HONEST, millis(200));
    let timeouts = HONEST.map(|at| net.nodes[at].timeouts);
    assert!(timeouts.iter().all(|count| *count <= 3), "{timeouts:?}");
}

#[test]
fn a_tip_that_only_the_leaders_have_is_never_committed_and_stops_nothing() {
    for holder in HONEST {
        let mut net = warm();
        net.crash(4);
        let [tip, _] = rivals(&net);
        tell(&mut net, &[holder], Message::Tip(tip.share()));
        net.traffic(30, 20);
        net.expect_all_committed(&HONEST, millis(300));
        let names_it = |block: &Block| block.tips.iter().any(|it| it.digest == tip.digest());
        assert!(!net.blocks(0).iter().any(names_it));
    }
}

#[test]
fn of_two_tips_for_one_position_at_most_one_is_committed_and_nothing_stops() {
    for split in 0..=4 {
        let mut net = warm();
        net.crash(4);
        let [left, right] = rivals(&net);
        tell(&mut net, &HONEST[..split], Message::Tip(left.share()));
        tell(&mut net, &HONEST[split..], Message::Tip(right.share()));
        // Each now sees the other header too.
        tell(&mut net, &HONEST, Message::Tip(left.share()));
        tell(&mut net, &HONEST, Message::Tip(right.share()));
        net.traffic(30, 20);
        net.expect_all_committed(&HONEST, millis(300));

        let tips = net.blocks(0).into_iter().flat_map(|block| block.tips);
        let contested = |it: &TipId| (it.author, it.index) == (LIAR, left.header.index());
        let named: Vec<_> = tips.filter(contested).map(|it| it.digest).collect();
        let unanimous = [(0, right.digest()), (4, left.digest())];
        assert_eq!(
            named,
            Vec::from_iter(unanimous.iter().filter(|it| it.0 == split).map(|it| it.1))
        );
        assert!(HONEST.iter().all(|&at| net.nodes[at].equivocators == BTreeSet::from([4])));
    }
}

#[test]
fn a_position_stays_locked_across_a_restart() {
    let mut net = warm();
    net.crash(4);
    let [left, right] = rivals(&net);
    tell(&mut net, &[0], Message::Tip(left.share()));
    net.start(0);
    net.run(millis(1));
    let votes_for = |net: &mut Net, signed: &Verified<SignedHeader>| {
        tell(net, &[0], Message::Header(signed.share()));
        net.said_by(0)
            .any(|it| matches!(it, Message::HeaderVote(it) if it.header == signed.digest()))
    };
    assert!(!votes_for(&mut net, &right));
    assert!(votes_for(&mut net, &left));
}

#[test]
fn an_author_whose_tips_reach_no_leader_asks_for_votes_until_one_is_named_again() {
    let mut net = warm();
    net.link = Box::new(|from, _, packet| from != 0 || !matches!(message(packet), Message::Tip(_)));
    let before = net.newest_headers(1)[0].index();
    net.traffic(50, 20);
    assert!(asks_for_votes(&net, 0) && net.newest_headers(1)[0].index() > before + 20);

    // Its probation runs out.
    net.heal();
    net.traffic(300, 20);
    net.sent.clear();
    net.traffic(20, 20);
    assert!(!asks_for_votes(&net, 0));
    net.expect_all_committed(&ALL, millis(100));
}

/// The liar acknowledges no tips, and replica 3 misses some while it restarts. After a minute's lull
/// the liar may acknowledge those. Replica 0's next tip is then lost. Gives how many milliseconds
/// replica 0 takes to ask for votes on it.
fn wait_before_asking_for_votes(acknowledges_late: bool) -> u128 {
    let mut net = Net::idle();
    net.link = Box::new(|from, _, it| from != 4 || !matches!(message(it), Message::TipStored(_)));
    net.crash(3);
    net.traffic(20, 300);
    net.start(3);
    net.run(millis(60_000));
    if acknowledges_late {
        let last = net.newest_headers(0)[0].index();
        for index in last - 5..=last {
            assert!(net.inject(4, 0, &codec::encode(&Message::TipStored(index))));
        }
    }
    net.run(millis(1));

    net.link = Box::new(|from, _, it| from != 0 || !matches!(message(it), Message::Tip(_)));
    let start = net.now;
    net.sent.clear();
    net.traffic(1, 0);
    while !net.said_by(0).any(|it| matches!(it, Message::Header(_))) {
        assert!(net.now < start + millis(600_000), "it never asks");
        net.sent.clear();
        net.run(millis(20));
    }
    net.now.since(start).as_millis()
}

#[test]
fn late_acknowledgements_from_a_liar_do_not_lengthen_the_round_trip() {
    let waits = [false, true].map(wait_before_asking_for_votes);
    assert!(waits.iter().all(|wait| *wait < 1_000), "ms without and with them: {waits:?}");
}
