//! What a replica misses while its roll call is open.

use std::sync::Arc;

use flashorder_consensus as consensus;
use flashorder_replica::wiring::{Input, Route};
use flashorder_replica::{Stage, StageId};
use flashorder_types::machine::Effects;
use flashorder_types::messages::Message;
use flashorder_types::{ClientId, Signer, Timestamp, TxId};

use crate::five::millis;
use crate::net::{ALL, HONEST, Net, message};

const LIAR: usize = 4;

/// The milliseconds until every honest replica has confirmed `id`, unless that takes over 70 s.
fn wait_for(net: &mut Net, id: TxId) -> Option<u128> {
    let start = net.now;
    while !HONEST.iter().all(|&at| net.log(at).contains(&id)) {
        if net.now.since(start) > millis(70_000) {
            return None;
        }
        net.run(millis(10));
    }
    Some(net.now.since(start).as_millis())
}

/// Consensus, when the checkpointer's thread is descheduled between admitting the primary and admitting
/// it. The primary's first tips then come before the admission, and all that follows from that.
struct Overtaken {
    stage: Box<dyn Stage>,
    late: Option<Vec<Input>>,
}

impl Stage for Overtaken {
    fn handle(&mut self, input: Input, now: Timestamp) -> Effects<Route> {
        if let Input::Consensus(consensus::Input::Cut(_)) = input {
            let mut effects = self.stage.handle(input, now);
            for input in self.late.take().unwrap_or_default() {
                effects.append(self.stage.handle(input, now));
            }
            return effects;
        }
        match &mut self.late {
            Some(late) if !late.is_empty() || matches!(input, Input::Admit(_)) => late.push(input),
            _ => return self.stage.handle(input, now),
        }
        Effects::default()
    }

    fn wake(&mut self, now: Timestamp) -> Effects<Route> {
        self.stage.wake(now)
    }

    fn deadline(&self) -> Option<Timestamp> {
        self.stage.deadline()
    }
}

/// Restarts replica 2 with certificates that no block has committed, while replica 4 is down.
fn after_a_restart(is_overtaken: bool) -> Option<u128> {
    let mut net = Net::idle();
    net.crash(LIAR);
    net.link = Box::new(|_, _, packet| !matches!(message(packet), Message::Proposal(_)));
    let bodies = net.homed(1, 0, 1);
    net.submit_as(ClientId(7), &HONEST, &bodies);
    net.run(millis(500));
    net.crash(2);
    net.heal();
    net.nodes[2].plugins.tamper = Some(Arc::new(move |_: &Signer, id, stage| match id {
        StageId::Consensus => Box::new(Overtaken { stage, late: is_overtaken.then(Vec::new) }),
        _ => stage,
    }));
    net.start(2);
    wait_for(&mut net, bodies[0].id())
}

#[test]
fn the_primarys_tips_count_even_if_they_overtake_the_admission_of_consensus() {
    let measured = [false, true].map(after_a_restart);
    assert!(measured.iter().all(|it| it.is_some_and(|it| it <= 5_000)), "{measured:?} ms");
}

/// The latency from the end of a roll call of this length, beside a liar that is silent on blocks.
fn after_a_roll_call_of(length: u64) -> Option<u128> {
    let mut net = Net::idle();
    net.crash(2);
    let end = net.now + millis(length);
    let is_withheld = |from, it: &Message| {
        use Message::*;
        from == LIAR
            && matches!(it, Proposal(_) | Vote(_) | Progress(_) | Timeout(_) | FetchBlocks(..))
    };
    net.link = Box::new(move |from, _, packet| {
        let it = message(packet);
        !is_withheld(from, &it) && !matches!(it, Message::Attendance(_))
    });
    let (before, transaction) = (net.sent.len(), net.transaction());
    net.start(2);
    net.submit(&ALL, &transaction);
    net.run(end.since(net.now));
    net.link = Box::new(move |from, _, packet| !is_withheld(from, &message(packet)));
    let sent = net.sent[before..].to_vec();
    for (from, packet) in sent {
        if matches!(message(&packet), Message::Attendance(_)) {
            assert!(net.inject(from, 2, &packet.frame));
        }
    }
    wait_for(&mut net, transaction.id())
}

#[test]
fn what_peers_sent_during_a_roll_call_is_made_up_for_at_once() {
    let measured = [5, 60, 100, 150, 250].map(after_a_roll_call_of);
    assert!(measured.iter().all(|it| it.is_some_and(|it| it <= 200)), "{measured:?} ms");
}

/// A committee that has been sent one transaction, after at most `steps`, or once a leader has
/// proposed. Also gives the steps taken, and that leader.
fn until_a_proposal(steps: usize) -> (Net, usize, Option<usize>) {
    let mut net = Net::idle();
    let (before, transaction) = (net.sent.len(), net.transaction());
    net.submit(&ALL, &transaction);
    for step in 1..=steps {
        assert!(net.step(net.now + millis(1_000)));
        let mut sent = net.sent[before..].iter();
        if let Some(&(leader, _)) = sent.find(|it| matches!(message(&it.1), Message::Proposal(_))) {
            return (net, step, Some(leader));
        }
    }
    (net, steps, None)
}

/// All five restart just before a leader proposes. The answers to the roll calls of the leader, or
/// of all the others, take 5 ms longer. Gives the latency in ms, and the leader's strikes.
fn after_all_restart(leader_is_first: bool) -> (u128, u8) {
    let (_, steps, leader) = until_a_proposal(10_000);
    let ((mut net, ..), leader) = (until_a_proposal(steps - 1), leader.unwrap());
    ALL.into_iter().for_each(|at| net.crash(at));
    let is_late = move |to: usize| (to == leader) != leader_is_first;
    let held = std::rc::Rc::new(std::cell::RefCell::new(Vec::new()));
    let kept = held.clone();
    net.link = Box::new(move |from, to, packet| {
        let waits = is_late(to) && matches!(message(packet), Message::Attendance(_));
        kept.borrow_mut().extend(waits.then(|| (from, to, packet.clone())));
        !waits
    });
    ALL.into_iter().for_each(|at| net.start(at));
    net.run(millis(5));
    net.heal();
    for (from, to, packet) in held.take() {
        assert!(net.inject(from, to, &packet.frame));
    }
    let start = net.now;
    net.expect_all_committed(&ALL, millis(10_000));
    let strikes = net.sent.iter().rev().find_map(|(_, packet)| match message(packet) {
        Message::Proposal(it) => Some(it.block.reputations[leader].strikes),
        _ => None,
    });
    (net.now.since(start).as_millis(), strikes.unwrap())
}

#[test]
fn a_leader_that_passes_its_roll_call_first_repeats_its_proposal() {
    let measured = [false, true].map(after_all_restart);
    assert!(
        measured.iter().all(|&(latency, strikes)| latency <= 300 && strikes == 0),
        "(ms, the leader's strikes) when it passes last, and first: {measured:?}"
    );
}
