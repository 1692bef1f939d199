//! A liar played by hand, and slow links, against the roll call, the fences, the quota and the fetch timers.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::rc::Rc;
use std::time::Duration;

use flashorder_mempool::primary;
use flashorder_types::client::Verdict;
use flashorder_types::machine::Packet;
use flashorder_types::messages::*;
use flashorder_types::storage::MemoryDisk;
use flashorder_types::*;

use crate::five::{millis, rules};
use crate::net::{ALL, HONEST, Net, message, offered};

const LIAR: usize = 4;

/// An idle committee with some history.
fn idle(tune: impl FnOnce(&mut Tuning)) -> Net {
    let mut net = Net::with(rules(), |net| tune(&mut net.tuning));
    net.traffic(10, 30);
    net.run(millis(5_000));
    net
}

/// Makes anything that waits for a timer other than the round's take seconds.
fn long_timers(tuning: &mut Tuning) {
    (tuning.fetch_delay, tuning.step_in_delay) = (millis(2_000), millis(2_000));
    tuning.view_timeout = millis(9_000);
}

fn lie(net: &mut Net, to: usize, message: &Message) {
    assert!(net.inject(LIAR, to, &codec::encode(message)));
    net.run(Duration::ZERO);
}

/// Packets that are on their way, with their senders and recipients.
type Held = Rc<RefCell<Vec<(usize, usize, Packet)>>>;

/// Holds back the answers to roll calls.
fn hold_answers(net: &mut Net) -> Held {
    let held = Held::default();
    let kept = held.clone();
    net.link = Box::new(move |from, to, packet| {
        let is_answer = matches!(message(packet), Message::Attendance(_));
        kept.borrow_mut().extend(is_answer.then(|| (from, to, packet.clone())));
        !is_answer
    });
    held
}

fn release(net: &mut Net, held: &Held) {
    net.heal();
    for (from, to, packet) in held.take() {
        assert!(net.inject(from, to, &packet.frame));
    }
}

/// The milliseconds until every honest replica has confirmed one more transaction.
fn latency(net: &mut Net) -> u128 {
    let (start, transaction) = (net.now, net.transaction());
    net.submit(&ALL, &transaction);
    while !HONEST.iter().all(|&at| net.log(at).contains(&transaction.id())) {
        assert!(net.now.since(start) < millis(30_000), "it is never confirmed");
        net.run(millis(5));
    }
    net.now.since(start).as_millis()
}

/// Has the liar's next header, with these batches, certified without replica 0 hearing of it.
fn certify_unseen(net: &mut Net, batches: Vec<Vec<Transaction>>) -> Message {
    let newest = net.newest_headers(1);
    let (last, parents) = (&newest[LIAR], Cut(newest.iter().map(|it| it.index() + 1).collect()));
    let tell = |net: &mut Net, message: &Message| (1..4).for_each(|at| lie(net, at, message));
    let mut spans = last.spans.each_ref().map(Span::after);
    let span = &mut spans[PartKind::Batch as usize];
    for bodies in batches {
        let Span { start: index, previous, .. } = span.after();
        let part = Part { author: last.author, index, previous, content: Content::Batch(bodies) };
        let part = Verified::trusted(part);
        span.digests.push(part.digest());
        tell(net, &Message::Part(part.share()));
    }
    let header = Header { round: last.round.next(), parents, spans, ..last.clone() };
    let (signed, before) =
        (SignedHeader::new(header.clone(), &net.five.signers[LIAR]), net.sent.len());
    tell(net, &Message::Header(signed.share()));
    let mut signatures = Signatures::default();
    signatures.add(header.author, signed.signature);
    for (_, packet) in &net.sent[before..] {
        match message(packet) {
            Message::HeaderVote(it) if it.header == signed.digest() => {
                signatures.add(it.voter, it.signature);
            }
            _ => {}
        }
    }
    let certificate = Message::Certificate(Certificate { header, signatures }.into());
    tell(net, &certificate);
    certificate
}

/// A committee whose liar has been silent for twenty rounds, and is played by hand from now on.
fn with_silent_liar() -> Net {
    let mut net = idle(long_timers);
    net.crash(LIAR);
    net.traffic(20, 30);
    net.expect_all_committed(&HONEST, millis(1_000));
    net
}

#[test]
fn a_liar_cannot_have_a_restarted_replica_marked_as_outdated() {
    let mut net = idle(|_| {});
    net.crash(2);
    let held = hold_answers(&mut net);
    net.start(2);
    net.run(millis(1));
    let asked = |it| match it {
        Message::Fetch(Fetch { run: Run::RollCall, from, .. }) => Some(from),
        _ => None,
    };
    let nonce = net.said_by(2).filter_map(asked).last().unwrap();

    // The liar asks for a round, calls the roll itself, and hands the answer back as its own.
    lie(&mut net, 2, &Message::Rejoining { needs_round: true });
    lie(&mut net, 2, &Message::Fetch(Fetch { run: Run::RollCall, from: 7, count: 1 }));
    let answer = net.said_by(2).find_map(|it| match it {
        Message::Attendance(it) if it.nonce == 7 => Some(Attendance::clone(&it)),
        _ => None,
    });
    lie(&mut net, 2, &Message::Attendance(Attendance { nonce, ..answer.unwrap() }.into()));

    release(&mut net, &held);
    net.traffic(5, 30);
    net.expect_all_committed(&HONEST, millis(2_000));
}

#[test]
fn a_store_from_a_backup_serves_nothing_that_it_signs_during_its_roll_call() {
    let mut net = idle(|_| {});
    let backup = net.nodes[2].disk.clone();
    net.traffic(10, 30);
    net.run(millis(5_000));
    net.crash(2);
    net.nodes[2].disk = backup;
    hold_answers(&mut net);
    net.start(2);
    let transaction = net.transaction();
    net.submit(&[2], &transaction);
    net.run(millis(1));
    let run = Run::Parts(PartKind::Segment, ReplicaId(2));
    lie(&mut net, 2, &Message::Fetch(Fetch { run, from: 0, count: 256 }));

    let mut segments = BTreeMap::<_, BTreeSet<_>>::new();
    for said in net.said_by(2) {
        match said {
            Message::Part(it) if it.kind() == PartKind::Segment && it.author.index() == 2 => {
                segments.entry(it.index).or_default().insert(Verify::digest(&*it));
            }
            _ => {}
        }
    }
    segments.retain(|_, digests| digests.len() > 1);
    assert!(segments.is_empty(), "it sent two segments for the positions {:?}", segments.keys());
}

#[test]
fn a_replayed_certificate_does_not_keep_a_store_from_a_backup_from_rejoining() {
    let mut net = idle(|_| {});
    let backup = net.nodes[2].disk.clone();
    net.traffic(10, 30);
    net.run(millis(5_000));
    let newest = net.said_by(2).filter(|it| matches!(it, Message::Certificate(_))).last().unwrap();
    net.crash(2);
    (net.nodes[2].disk, net.tuning.rejoin) = (backup, true);
    net.start(2);
    lie(&mut net, 2, &newest);
    net.traffic(5, 30);
    net.expect_all_committed(&ALL, millis(5_000));
}

#[test]
fn an_idle_committee_gets_its_quota_back_when_the_bodies_have_expired() {
    // Each replica may batch 40 live bodies, and is sent 40 of which it is the home.
    let mut net = Net::with(rules(), |net| net.tuning.max_remembered = 100);
    let expiry = net.now.millis() + 2_000;
    for at in ALL {
        let bodies = (0u64..).map(|salt| Transaction::new(salt.to_be_bytes().to_vec(), expiry));
        for body in bodies.filter(|it| it.id().home(5).index() == at).take(40) {
            let submission = client::Submission { ticket: 0, transaction: body };
            net.tell(at, flashorder_replica::wiring::submit(ClientId(2), vec![submission]));
        }
    }
    net.run(millis(3_600_000));
    let committed = net.log(0).len();

    net.nodes.iter_mut().for_each(|node| node.receipts.clear());
    net.traffic(5, 1_000);
    let verdicts = net.nodes.iter().flat_map(|node| &node.receipts).map(|(_, it)| &it.verdict);
    let refused = verdicts.filter(|it| matches!(it, Verdict::Refused(_))).count();
    assert_eq!(refused, 0, "refusals an hour after {committed} short-lived transactions");
    net.expect_all_committed(&ALL, millis(1_000));
}

#[test]
fn a_rejoin_is_not_over_until_the_replica_can_vote_for_a_slow_author() {
    let mut net = idle(|_| {});
    // Replica 3 is the first to begin a round, just before replica 1 loses its disk.
    net.tuning.header_interval = millis(2);
    net.start(3);
    net.tuning.header_interval = millis(20);
    net.run(millis(1_000));
    for _ in 0..2 {
        net.tell(3, primary::Input::Pending.into());
        net.run(millis(3));
    }
    // Its later headers are slow to arrive.
    net.link = Box::new(|from, _, packet| from != 3 || offered(message(packet)).is_none());
    net.crash(1);
    (net.nodes[1].disk, net.tuning.rejoin) = (MemoryDisk::default(), true);
    net.start(1);
    net.run(millis(5_000));
    assert!(net.nodes[1].occupied.is_some(), "it cannot yet vote for replica 3");
    net.heal();
    net.run(millis(10_000));
    assert_eq!(net.nodes[1].occupied, None);

    // The rejoin is over and the network is timely, so one replica may fail.
    net.crash(LIAR);
    net.heal();
    net.traffic(10, 30);
    net.expect_all_committed(&HONEST, millis(50_000));
}

#[test]
fn a_burst_of_certificates_that_is_kept_from_one_replica_costs_no_fetch_delay() {
    let measured = [8, 9].map(|burst| {
        let mut net = with_silent_liar();
        (0..burst).for_each(|_| drop(certify_unseen(&mut net, Vec::new())));
        latency(&mut net)
    });
    assert!(measured.iter().all(|it| *it <= 200), "after 8 and after 9: {measured:?} ms");
}

#[test]
fn large_batches_that_are_kept_from_one_replica_are_fetched_as_fast_as_they_are_served() {
    let measured = [1, 64].map(|batches| {
        let mut net = with_silent_liar();
        let size = net.five.committee.limits().max_payload_bytes.min(MAX_BATCH_BYTES);
        let batch = vec![Transaction::new(vec![7; size], 1); MAX_BATCH_BYTES / size];
        let certificate = certify_unseen(&mut net, vec![batch; batches]);
        lie(&mut net, 0, &certificate);
        latency(&mut net)
    });
    assert!(measured.iter().all(|it| *it <= 200), "after 1 and after 64: {measured:?} ms");
}

#[test]
fn a_liar_that_votes_for_headers_and_not_for_blocks_gets_no_prompt_leader_excluded() {
    // Replica 3 is 60 ms from the others, which is timely for a `view_timeout` of a second.
    let excluded = [false, true].map(|lies| {
        let (mut net, held) = (idle(|_| {}), Held::default());
        let kept = held.clone();
        net.link = Box::new(move |from, to, packet| {
            if lies && [from, to].contains(&LIAR) && matches!(message(packet), Message::Vote(_)) {
                return false;
            }
            let is_slow = [from, to].contains(&3);
            kept.borrow_mut().extend(is_slow.then(|| (from, to, packet.clone())));
            !is_slow
        });
        let mut on_the_way = VecDeque::from(vec![Vec::new(); 12]);
        for step in 0..2_000 {
            net.traffic(usize::from(step % 4 == 0), 0);
            net.run(millis(5));
            on_the_way.push_back(held.take());
            for (from, to, packet) in on_the_way.pop_front().unwrap() {
                assert!(net.inject(from, to, &packet.frame));
            }
        }
        let blocks = net.sent.iter().filter_map(|(_, packet)| match message(packet) {
            Message::Proposal(it) => Some(it.block.reputations.clone()),
            _ => None,
        });
        let strikes: Vec<_> = blocks.last().unwrap().iter().map(|it| it.strikes).collect();
        strikes[..3].to_vec()
    });
    assert_eq!(excluded, [[0; 3]; 2], "the strikes of replicas 0 to 2, without and with the liar");
}

#[test]
fn what_a_replica_seals_during_its_roll_call_is_sent_when_that_ends() {
    let measured = [0, 1].map(|transactions| {
        let mut net = with_silent_liar();
        net.crash(2);
        let held = hold_answers(&mut net);
        net.start(2);
        net.traffic(transactions, 0);
        net.run(millis(5));
        release(&mut net, &held);
        latency(&mut net)
    });
    assert!(measured.iter().all(|it| *it <= 200), "with nothing and a segment: {measured:?} ms");
}

/// The latencies beside a leader that signs two blocks, and repeats these votes in a far view.
fn beside_a_leader_that_votes_far_ahead(heights: &[u64]) -> Vec<u128> {
    let mut net = idle(|_| {});
    // Its part in consensus is played by hand.
    net.link = Box::new(|from, to, packet| {
        use Message::*;
        match message(packet) {
            // It would halt on seeing that its key has signed twice.
            Proposal(it) if to == LIAR => it.block.author.index() != LIAR,
            Proposal(_) | Vote(_) | Progress(_) | Timeout(_) | Overdue(_) | FetchBlocks(..) => {
                from != LIAR
            }
            _ => true,
        }
    });
    let signer = net.five.signers[LIAR].clone();
    let far = |&height: &u64| {
        let (view, height) = (View(1 << 40), Height(height));
        let block = BlockId { view, height, ..BlockId::default() };
        Message::Vote(Vote::new(block, &signer).share())
    };
    let far: Vec<_> = heights.iter().map(far).collect();
    let (mut seen, mut withheld) = (net.sent.len(), None::<(Timestamp, BlockId)>);
    let mut latencies = Vec::new();
    for _ in 0..12 {
        let (start, transaction) = (net.now, net.transaction());
        net.submit(&ALL, &transaction);
        while !HONEST.iter().all(|&at| net.log(at).contains(&transaction.id())) {
            assert!(net.now.since(start) < millis(30_000), "it is never confirmed");
            net.run(millis(5));
            for vote in &far {
                HONEST.into_iter().for_each(|at| lie(&mut net, at, vote));
            }
            let from = std::mem::replace(&mut seen, net.sent.len());
            let proposal = net.sent[from..].iter().find_map(|(by, it)| match message(it) {
                Message::Proposal(it) if *by == LIAR && it.block.author.index() == LIAR => {
                    Some(Proposal::clone(&it))
                }
                _ => None,
            });
            // Replica 3 gets another block than the rest.
            if let Some(proposal) = proposal {
                let mut other = proposal.clone();
                other.block.time = other.block.time + Duration::from_micros(1);
                other.signature = Vote::new(other.block.id(), &signer).signature;
                withheld = Some((net.now + millis(900), proposal.block.id()));
                // The rest hold its vote for that one, so their proposal does not count as its vote.
                let decoy = Message::Vote(Vote::new(other.block.id(), &signer).share());
                (0..3).for_each(|at| lie(&mut net, at, &decoy));
                lie(&mut net, 3, &Message::Proposal(other.into()));
                let proposal = Message::Proposal(proposal.into());
                (0..3).for_each(|at| lie(&mut net, at, &proposal));
            }
            // Just in time, it shows the certificate that its own vote completes.
            if let Some((_, block)) = withheld.take_if(|(due, _)| *due <= net.now) {
                let mut signatures = Signatures::default();
                signatures.add(signer.id(), Vote::new(block, &signer).signature);
                for (by, packet) in &net.sent {
                    match message(packet) {
                        Message::Vote(it) if it.block == block && *by != LIAR => {
                            signatures.add(it.voter, it.signature);
                        }
                        _ => {}
                    }
                }
                let certified = QuorumCertificate { block, signatures };
                let progress = Message::Progress(Progress { certified, timeouts: None }.into());
                HONEST.into_iter().for_each(|at| lie(&mut net, at, &progress));
            }
        }
        latencies.push(net.now.since(start).as_millis());
    }
    latencies
}

#[test]
fn votes_far_ahead_hide_no_second_proposal() {
    for heights in [&[][..], &[1], &[1, 2]] {
        let measured = beside_a_leader_that_votes_far_ahead(heights);
        assert!(measured.iter().all(|it| *it <= 200), "{heights:?}: {measured:?} ms");
    }
}

/// A liar can end a view for the others just after they have heard a replica's one prompt. If they
/// then fall idle, no proposal shows it the certificate.
#[test]
fn a_replica_that_misses_the_last_votes_is_told_of_them_without_asking() {
    let mut net = idle(long_timers);
    net.link = Box::new(|from, to, packet| match message(packet) {
        Message::Vote(_) => to != 3,
        Message::Progress(_) => from != 3,
        _ => true,
    });
    for _ in 0..5 {
        net.traffic(1, 0);
        net.run(millis(200));
        assert_eq!(net.log(3), net.log(0));
    }
    assert_eq!(net.log(3).len(), 15);
}

/// A certificate that comes after its view has timed out commits without starting a view.
#[test]
fn a_replica_is_told_of_a_last_certificate_that_came_after_the_timeouts() {
    let mut net = idle(long_timers);
    // The last block before idleness repeats its parent's cut. Its votes are lost, and so is all
    // that would end the next view.
    let last = Rc::new(RefCell::new(None::<BlockId>));
    let (found, mut previous) = (last.clone(), None::<Block>);
    net.link = Box::new(move |_, _, packet| {
        let last = *found.borrow();
        match (message(packet), last) {
            (Message::Proposal(it), None) => {
                let block = &it.block;
                if previous
                    .as_ref()
                    .is_some_and(|it| it.id() == block.parent && it.cut == block.cut)
                {
                    *found.borrow_mut() = Some(block.id());
                }
                previous = Some(block.clone());
                true
            }
            (Message::Proposal(it), Some(last)) => it.block.view <= last.view,
            (Message::Vote(it), Some(last)) => it.block.view < last.view,
            (Message::Overdue(view), Some(last)) => view <= last.view,
            _ => true,
        }
    });
    let (start, seen, transaction) = (net.now, net.sent.len(), net.transaction());
    net.submit(&ALL, &transaction);
    let has_timed_out = |net: &Net| {
        let mut sent = net.sent[seen..].iter().map(|(_, packet)| message(packet));
        sent.any(|it| matches!(it, Message::Progress(it) if it.timeouts.is_some()))
    };
    while !has_timed_out(&net) {
        assert!(net.now.since(start) < millis(30_000), "the view never times out");
        net.run(millis(100));
    }
    // Everyone has made its first announcement in the new view.
    net.run(millis(300));
    net.link = Box::new(|_, _, _| true);

    let block = last.borrow().expect("a block repeats its parent's cut");
    let mut votes = BTreeMap::new();
    for (_, packet) in &net.sent[seen..] {
        let vote = match message(packet) {
            Message::Vote(it) => Vote::clone(&it),
            Message::Proposal(it) => it.vote(),
            _ => continue,
        };
        votes.extend((vote.block == block).then_some((vote.voter, vote.signature)));
    }
    let mut signatures = Signatures::default();
    for (voter, signature) in votes.into_iter().take(4) {
        signatures.add(voter, signature);
    }
    let certified = QuorumCertificate { block, signatures };
    let progress = Message::Progress(Progress { certified, timeouts: None }.into());
    let before = net.log(0).len();
    (0..3).for_each(|at| lie(&mut net, at, &progress));
    net.run(millis(500));
    assert!(net.log(0).len() > before, "the setup: the certificate commits the transaction");
    assert_eq!(net.log(3), net.log(0));
}
