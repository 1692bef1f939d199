//! Exact schedules in which a liar, a slow link or a lost disk turns tips against the committee.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use flashorder_consensus::leaders;
use flashorder_mempool::primary;
use flashorder_replica::wiring::{Input, Route};
use flashorder_replica::{Stage, StageId};
use flashorder_types::machine::Effects;
use flashorder_types::messages::*;
use flashorder_types::storage::MemoryDisk;
use flashorder_types::*;

use crate::five::{millis, rules};
use crate::net::{ALL, HONEST, Net, message};

const LIAR: ReplicaId = ReplicaId(4);

/// A primary that signs no headers, so that the test can sign them in its place.
struct Mute(Box<dyn Stage>);

impl Stage for Mute {
    fn handle(&mut self, input: Input, now: Timestamp) -> Effects<Route> {
        if matches!(input, Input::Primary(primary::Input::Flushed)) {
            return Effects::default();
        }
        let mut effects = self.0.handle(input, now);
        effects.halt = None;
        effects
    }

    fn wake(&mut self, now: Timestamp) -> Effects<Route> {
        self.0.wake(now)
    }

    fn deadline(&self) -> Option<Timestamp> {
        self.0.deadline()
    }
}

/// An idle committee whose liar leads and votes as it should, but has signed no header.
fn with_mute_liar() -> Net {
    let mut net = Net::with(rules(), |net| {
        net.nodes[4].plugins.tamper = Some(Arc::new(|_: &Signer, id, stage| match id {
            StageId::Primary => Box::new(Mute(stage)),
            _ => stage,
        }));
    });
    net.traffic(20, 30);
    net.run(millis(5_000));
    net
}

fn proposed(net: &Net) -> impl DoubleEndedIterator<Item = Block> {
    net.sent.iter().filter_map(|(_, packet)| match message(packet) {
        Message::Proposal(it) => Some(it.block.clone()),
        _ => None,
    })
}

/// Runs until the committee is idle under a leader that is `wanted`. Gives its head and that leader.
fn idle_under(net: &mut Net, wanted: impl Fn(ReplicaId) -> bool) -> (Block, ReplicaId) {
    for attempt in 0..40 {
        let head = proposed(net).next_back().unwrap();
        let leader = leaders::leader(&head, head.view.next());
        if wanted(leader) {
            return (head, leader);
        }
        net.traffic(1 + attempt % 4, 13);
        net.run(millis(1_000));
    }
    panic!("the committee is never idle under such a leader");
}

/// An empty header of the liar's. Its round is long past, so nobody follows it with a header.
fn old_header(net: &Net, index: u64) -> Verified<SignedHeader> {
    let (round, parents) = (Round(index + 1), Cut(vec![0, 0, 0, 0, index]));
    let header =
        Header { author: LIAR, round, parents, spans: Default::default(), time: Some(net.now) };
    SignedHeader::new(header, &net.five.signers[4])
}

fn lie(net: &mut Net, to: &[usize], message: Message) {
    to.iter().for_each(|&at| assert!(net.inject(4, at, &codec::encode(&message))));
    net.run(Duration::ZERO);
}

/// Has replica 0 sign its next header, and gives the tip that it sends.
fn next_tip(net: &mut Net) -> TipId {
    net.tell(0, primary::Input::Pending.into());
    net.run(Duration::ZERO);
    let tips = net.said_by(0).filter_map(|it| match it {
        Message::Tip(it) if it.header.author.index() == 0 => Some(it.header.clone()),
        _ => None,
    });
    let header = tips.last().unwrap();
    TipId { author: header.author, index: header.index(), digest: header.digest() }
}

/// The liar's child of `head` that names `tip`, and `own` of its own headers by position.
fn naming(net: &Net, head: &Block, tip: TipId, own: u64) -> Block {
    let mut block = Block { time: net.now, ..net.five.child(head, head.view.0 + 1) };
    (block.cut[tip.author], block.cut[LIAR], block.tips) = (tip.index + 1, own, vec![tip]);
    block.reputations = leaders::reputations(head, block.view, &block.cut, 1);
    block
}

/// The liar keeps the certificate of its header from replica 3, and leads one view. Its block
/// commits that header by position, or only as an ancestor. It votes in the next two views and then
/// falls silent. No message is lost. Gives how many of ten transactions are ordered in 40 s: then,
/// after every honest replica has restarted, and after replica 3 has been handed the certificate.
fn ordered_after_a_withheld_certificate(is_only_an_ancestor: bool) -> [usize; 3] {
    let mut net = with_mute_liar();
    let (head, _) = idle_under(&mut net, |leader| leader == LIAR);
    net.crash(4);

    let signed = old_header(&net, 0);
    lie(&mut net, &HONEST, Message::Header(signed.share()));
    let mut signatures = Signatures::default();
    for said in (0..3).flat_map(|at| net.said_by(at)) {
        match said {
            Message::HeaderVote(it) if it.header == signed.digest() => {
                signatures.add(it.voter, it.signature);
            }
            _ => {}
        }
    }
    signatures.add(LIAR, signed.signature);
    let header = signed.header.clone();
    let certificate = Message::Certificate(Certificate { header, signatures }.into());
    lie(&mut net, &[0, 1, 2], certificate.clone());

    let tip = next_tip(&mut net);
    let block = naming(&net, &head, tip, u64::from(!is_only_an_ancestor));
    let proposal = net.five.proposal(&head, block.clone());
    lie(&mut net, &HONEST, Message::Proposal(proposal.into()));
    for later in [1, 2] {
        let next = proposed(&net).rfind(|it| it.view.0 == block.view.0 + later).unwrap();
        let vote = Vote::new(next.id(), &net.five.signers[4]);
        lie(&mut net, &HONEST, Message::Vote(vote.share()));
    }
    assert_eq!(net.blocks(3).last().unwrap().parent, block.id());

    let mut ordered = |after: &dyn Fn(&mut Net)| {
        after(&mut net);
        let before = net.made.len();
        net.traffic(10, 30);
        net.run(millis(40_000));
        let log = net.log(0);
        net.made[before..].iter().filter(|it| log.contains(&it.id())).count()
    };
    [
        ordered(&|_| {}),
        ordered(&|net| HONEST.into_iter().for_each(|at| net.start(at))),
        ordered(&|net| lie(net, &[3], certificate.clone())),
    ]
}

#[test]
fn a_certificate_that_one_block_needs_is_fetched_though_the_next_names_its_header_as_a_tip() {
    let ordered = [false, true].map(ordered_after_a_withheld_certificate);
    assert_eq!(ordered, [[10; 3]; 2], "when it is committed by position, and as an ancestor");
}

#[test]
fn an_author_that_spoils_the_view_of_an_idle_committee_is_put_on_probation() {
    let mut net = with_mute_liar();
    net.link = Box::new(|from, _, it| from != 4 || !matches!(message(it), Message::Lacking(..)));
    let (first, before) = (net.blocks(0).last().unwrap().view, net.nodes[0].timeouts);
    for index in 0..6 {
        // The leader proposes the tip at once. The others get it when that block is too old.
        let (_, leader) = idle_under(&mut net, |leader| leader != LIAR);
        let tip = old_header(&net, index);
        lie(&mut net, &[leader.index()], Message::Tip(tip.share()));
        net.run(millis(4_000));
        lie(&mut net, &HONEST, Message::Tip(tip.share()));
        net.traffic(1, 1_000);
        net.expect_all_committed(&HONEST, millis(2_000));
    }
    let last = net.blocks(0).pop().unwrap();
    let (failed, views) = (net.nodes[0].timeouts - before, last.view.0 - first.0);
    let strikes = ALL.map(|at| last.reputations[at].strikes);
    assert!(views < 128, "{views} views are more than one probation");
    assert!(failed <= 1, "{failed} of {views} views failed, and the strikes are {strikes:?}");
}

/// The liar leads one view, in which it waits a little and then sends an unsigned block. Before that
/// it may sign a block that names a tip which replica 0 never made, so that replica 0 is blamed.
fn finishes_a_slow_view(invents_a_tip: bool) -> bool {
    let mut net = with_mute_liar();
    let (head, _) = idle_under(&mut net, |leader| leader == LIAR);
    net.crash(4);
    let tip = next_tip(&mut net);
    if invents_a_tip {
        let block = naming(&net, &head, TipId { digest: Digest::default(), ..tip }, 0);
        let proposal = net.five.proposal(&head, block);
        lie(&mut net, &HONEST, Message::Proposal(proposal.into()));
    }
    net.run(millis(25));
    let block = naming(&net, &head, tip, 0);
    lie(&mut net, &HONEST, Message::Optimistic(block.clone().into()));
    net.start(4);
    net.traffic(100, 20);
    net.expect_all_committed(&HONEST, millis(1_000));
    net.blocks(0).contains(&block)
}

#[test]
fn a_leader_that_invents_a_tip_cannot_finish_its_view_with_an_unsigned_block() {
    assert_eq!([false, true].map(finishes_a_slow_view), [true, false]);
}

/// With replica 4 down, blocks reach replica 3 this many milliseconds late, once. Gives how many
/// milliseconds after their arrival the next block is committed, and how many views have failed.
fn after_a_late_proposal(delay: usize) -> (u128, usize) {
    let mut net = Net::idle();
    net.crash(4);
    net.traffic(30, 20);
    let (held, before) = (Rc::new(RefCell::new(Vec::new())), net.nodes[0].timeouts);
    let kept = held.clone();
    net.link = Box::new(move |from, to, packet| {
        let is_late =
            to == 3 && matches!(message(packet), Message::Proposal(_) | Message::Optimistic(_));
        kept.borrow_mut().extend(is_late.then(|| (from, packet.clone())));
        !is_late
    });
    net.traffic(delay / 10, 10);
    net.heal();
    let (start, height) = (net.now, net.blocks(0).len());
    for (from, packet) in held.take() {
        assert!(net.inject(from, 3, &packet.frame));
    }
    for _ in 0..300 {
        if net.blocks(0).len() == height {
            net.run(millis(10));
        }
    }
    (net.now.since(start).as_millis(), net.nodes[0].timeouts - before)
}

#[test]
fn a_slow_replica_can_vote_for_tips_that_it_has_since_seen_certified() {
    let measured = [100, 400].map(after_a_late_proposal);
    assert!(
        measured.iter().all(|&(wait, failed)| wait <= 50 && failed == 0),
        "(ms, failed views) after 100 and after 400 ms: {measured:?}"
    );
}

fn wipe(net: &mut Net, at: usize) {
    net.crash(at);
    (net.nodes[at].disk, net.tuning.rejoin) = (MemoryDisk::default(), true);
    net.start(at);
}

#[test]
fn a_rejoin_ends_though_the_only_holder_of_its_last_tip_loses_its_disk_too() {
    let outcomes = [1, 2].map(|holder| {
        let mut net = Net::idle();
        net.link = Box::new(move |from, to, _| from != 0 || to == holder);
        let bodies = net.homed(1, 0, 1);
        net.submit_as(ClientId(7), &[0], &bodies);
        net.run(millis(1));
        net.heal();
        wipe(&mut net, 0);
        net.run(millis(1));
        wipe(&mut net, 2);
        net.run(millis(60_000));
        ALL.map(|at| net.nodes[at].occupied.is_some())
    });
    assert_eq!(outcomes, [[false; 5]; 2], "who is still rejoining, if replica 1 or 2 held the tip");
}

/// Replica 2 proposes a block that nobody votes for, so no
/// answer to its roll call reports that view. It and replica 0 then lose their disks.
#[test]
fn a_leader_that_lifts_its_fences_does_not_propose_twice_in_one_view() {
    let mut rules = rules();
    (rules.limits.checkpoint_interval, rules.limits.snapshot_interval) = (millis(50), millis(100));
    let mut net = Net::with(rules, |net| {
        (net.tuning.retain_bytes, net.tuning.catch_up_delay) = (1, millis(300));
    });
    net.traffic(10, 30);
    net.run(millis(3_000));
    for (wipes, holders, length, steps) in [(false, [4, 4], 10, 132), (true, [0, 3], 7, 384)] {
        net.traffic(7, 11);
        net.link = Box::new(move |from, to, packet| match message(packet) {
            Message::HeaderVote(_) => to != 2,
            Message::Tip(_) | Message::Header(_) => from != 2 || holders.contains(&to),
            Message::Certificate(_) if !wipes => from != 2 || !holders.contains(&to),
            _ => true,
        });
        net.traffic(length, 11);
        net.crash(2);
        net.heal();
        if wipes {
            net.nodes[2].disk = MemoryDisk::default();
            wipe(&mut net, 0);
        } else {
            ALL.into_iter().for_each(|at| net.crash(at));
            [0, 1, 3, 4].into_iter().for_each(|at| net.start(at));
            net.traffic(30, 20);
        }
        net.start(2);
        for _ in 0..steps {
            net.step(net.now + millis(200));
        }
        net.crash(2);
        net.start(2);
        net.run(Duration::ZERO);
    }
    net.run(millis(8_000));
    let outcome = (net.nodes[1].equivocators.clone(), net.nodes[2].halted.is_some());
    assert_eq!(outcome, ([].into(), false), "who has signed twice, and whether replica 2 halted");
}
