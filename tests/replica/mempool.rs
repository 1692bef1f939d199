//! What clients and peers can make the worker and the batch store hold, and what a restart must not lose.

use flashorder_mempool::batch_store::{self, BatchStore};
use flashorder_mempool::worker::{Input, Output, Worker};
use flashorder_mempool::{Certified, Frontier};
use flashorder_replica::wiring;
use flashorder_types::client::{Origin, Pacing, Submission};
use flashorder_types::machine::{Action, Effects, Machine};
use flashorder_types::messages::*;
use flashorder_types::pipeline::{Answered, Load};
use flashorder_types::storage::{MemoryDisk, Write};
use flashorder_types::*;

use crate::five::{Five, START, millis, rules};
use crate::net::{ALL, Net, message, offered};

const LIAR: ReplicaId = ReplicaId(4);
const LARGE: usize = 10_000;

fn step<M: Machine>(machine: &mut M, input: M::Input, now: Timestamp) -> Effects<M::Output> {
    let mut effects = Effects::default();
    machine.handle(input, now, &mut effects);
    effects
}

fn outputs<O>(effects: Effects<O>) -> impl Iterator<Item = O> {
    let output = |action| if let Action::Emit(output) = action { Some(output) } else { None };
    effects.immediate.into_iter().filter_map(output)
}

/// Endless bodies of `size` bytes, which `home` is meant to batch and which live until 59 s.
fn bodies(size: usize, home: u16) -> impl Iterator<Item = Transaction> {
    let body = move |number| Transaction::new(vec![0; size], START.millis() + 59_000 - number);
    (0..).map(body).filter(move |it| it.id().home(5) == ReplicaId(home))
}

fn batch(index: u64, bodies: Vec<Transaction>) -> Verified<Part> {
    let (previous, content) = (Digest::default(), Content::Batch(bodies));
    Verified::trusted(Part { author: LIAR, index, previous, content })
}

/// Replica 0's worker, whose limits are 200 submissions and ten large bodies.
struct Requests {
    worker: Worker,
    now: Timestamp,
}

impl Requests {
    fn new() -> Self {
        let mut tuning = Tuning::default();
        (tuning.max_in_flight, tuning.max_in_flight_bytes) = (200, 10 * LARGE);
        let (signer, disk) = (Five::new(rules()).signers[0].clone(), MemoryDisk::default());
        let mut worker =
            Worker::new(signer, tuning, true, &disk, &Frontier::genesis(5), START).unwrap();
        step(&mut worker, Input::Admitted, START);
        Self { worker, now: START }
    }

    fn tell(&mut self, input: Input) -> Vec<Output> {
        outputs(step(&mut self.worker, input, self.now)).collect()
    }

    fn accepts(&mut self, client: u64, body: &Transaction) -> bool {
        let origin = Origin { pacing: Pacing::Refusal, ..ClientId(client).into() };
        let submissions = vec![Submission { ticket: 0, transaction: body.clone() }];
        self.tell(Input::Submit(origin, submissions))
            .iter()
            .any(|it| matches!(it, Output::Accepted(..)))
    }

    /// Gives `client` the receipt for one large body.
    fn answer(&mut self, client: u64) {
        let clients = vec![(ClientId(client), Load::of(LARGE as u32))];
        self.tell(Input::Answered(Answered { executed: 0, clients }));
    }

    /// Lets time pass, and returns the batches that a flush then seals.
    fn after(&mut self, wait: u64) -> Vec<Verified<Part>> {
        self.now = self.now + millis(wait);
        let mut effects = Effects::default();
        self.worker.wake(self.now, &mut effects);
        let sealed = |output| if let Output::Sealed(batch) = output { Some(batch) } else { None };
        outputs(effects).chain(self.tell(Input::Flush(0))).filter_map(sealed).collect()
    }

    fn certify(&mut self, batches: Vec<Verified<Part>>) {
        batches.into_iter().for_each(|batch| drop(self.tell(Input::Certified(batch))));
    }
}

fn count(batches: &[Verified<Part>]) -> usize {
    batches.iter().map(|batch| batch.transactions().len()).sum()
}

#[test]
fn bodies_that_outlast_their_receipts_cannot_make_the_worker_keep_more_and_more() {
    let mut requests = Requests::new();
    let large: Vec<_> = bodies(LARGE, 1).take(100).collect();
    let mut taken = Vec::new();
    for body in &large[..99] {
        if requests.accepts(1, body) {
            taken.push(body.clone());
            requests.answer(1);
        }
    }
    assert_eq!(taken.len(), 80);

    requests.after(0);
    requests.certify(vec![batch(0, taken)]);
    requests.after(200);
    requests.after(0);
    assert!(requests.accepts(2, &large[99]), "what a certificate covers is let go");
}

#[test]
fn clients_are_told_busy_while_our_own_batches_go_uncertified() {
    let (mut requests, mut ours) = (Requests::new(), bodies(LARGE, 0));
    for _ in 0..2 {
        let mut taken = 0;
        for body in ours.by_ref().take(30) {
            taken += usize::from(requests.accepts(1, &body));
            // As when another replica steps in, or the transaction expires.
            requests.answer(1);
        }
        assert_eq!(taken, 10);
        let sealed = requests.after(0);
        requests.certify(sealed);
    }
}

#[test]
fn stepping_in_waits_for_our_own_batches_to_be_certified() {
    let mut requests = Requests::new();
    for body in bodies(LARGE, 4).take(50) {
        assert!(requests.accepts(1, &body));
        requests.answer(1);
    }
    for expected in [20, 20, 10, 0] {
        let sealed: Vec<_> = (0..10).flat_map(|_| requests.after(0)).collect();
        assert_eq!(count(&sealed), expected);
        requests.certify(sealed);
    }
}

#[test]
fn a_home_is_given_three_rounds_once_and_again_after_it_has_batched_something() {
    let (mut requests, mut theirs) = (Requests::new(), bodies(8, 4));
    let mut batched_in_each_round = |requests: &mut Requests| {
        assert!(requests.accepts(1, &theirs.next().unwrap()));
        [(); 4].map(|()| count(&requests.after(1)))
    };
    assert_eq!(batched_in_each_round(&mut requests), [0, 0, 0, 1]);
    assert_eq!(batched_in_each_round(&mut requests), [1, 0, 0, 0]);
    requests.certify(vec![batch(0, bodies(9, 4).take(1).collect())]);
    assert_eq!(batched_in_each_round(&mut requests), [0, 0, 0, 1]);
}

#[test]
fn a_batch_that_its_author_skips_is_not_left_in_the_store() {
    let (five, disk) = (Five::new(rules()), MemoryDisk::default());
    let (signer, tuning) = (five.signers[0].clone(), Tuning::default());
    let mut batch_store =
        BatchStore::recover(signer, &tuning, &disk, Frontier::genesis(5), &mut Default::default())
            .unwrap();
    let part = batch(0, bodies(8, 4).take(1).collect());
    let frame = codec::encode(&Message::Part(part.share()));
    let effects =
        step(&mut batch_store, batch_store::Input::Received(LIAR, part.clone(), frame), START);
    assert_eq!((effects.writes.len(), effects.immediate.len()), (1, 0), "it is only stored");

    let (parents, spans) = (Cut::empty(5), [Span::fresh(1), Span::default()]);
    let header = Header { author: LIAR, round: Round(1), parents, spans, time: None };
    let signatures = five.quorum(Kind::Header, header.digest());
    let vertex = Verified::trusted(Vertex::Certificate(Certificate { header, signatures }.into()));
    step(
        &mut batch_store,
        batch_store::Input::Certified(Certified { vertex, voters: Vec::new() }),
        START,
    );
    let block = Block { cut: Cut(vec![0, 0, 0, 0, 1]), ..five.child(&Block::genesis(5), 1) };
    let commit = batch_store::Input::Commit(Verified::trusted(five.certified(&block)));
    let writes = step(&mut batch_store, commit, START).writes;
    assert!(matches!(writes[..], [Write::Delete(key)] if key == part.key()));
}

#[test]
fn a_restart_does_not_forget_how_much_of_its_quota_a_replica_has_used() {
    // Each author's quota is 40, of which one sender may use 35.
    let mut net = Net::with(rules(), |net| net.tuning.max_remembered = 100);
    for (sent, body) in bodies(8, 0).take(60).enumerate() {
        if sent == 30 {
            net.start(0);
        }
        net.submit(&ALL, &body);
        net.made.push(body);
        net.run(millis(30));
    }
    net.expect_all_committed(&ALL, millis(1_000));
    let batches =
        Part::load_from(&net.nodes[0].disk, Run::Parts(PartKind::Batch, ReplicaId(0)).key(0));
    assert_eq!(count(&batches.collect::<Result<Vec<_>, _>>().unwrap()), 35);
}

#[test]
fn a_batch_that_was_delivered_but_not_yet_logged_is_logged_after_a_restart() {
    let mut net = Net::with(rules(), |net| net.tuning.relay_delay = millis(4_000));
    // With one replica down, the transaction needs every other log, and holds up all later ones.
    net.crash(4);
    let partial = net.transaction();
    net.submit(&[0, 1, 2], &partial);
    net.run(millis(3_000));
    let mut parts = net.nodes[3].delivered.iter().flat_map(|sub_dag| &sub_dag.parts);
    assert!(parts.any(|part| part.transactions().contains(&partial)));
    assert_eq!(net.log(0), []);

    net.start(3);
    net.traffic(3, 10);
    net.expect_all_committed(&[0, 1, 2, 3], millis(10_000));
}

#[test]
fn a_body_that_was_pending_in_a_downloaded_snapshot_is_logged() {
    let mut rules = rules();
    (rules.limits.checkpoint_interval, rules.limits.snapshot_interval) = (millis(50), millis(100));
    let mut net = Net::with(rules, |net| {
        (net.tuning.retain, net.tuning.relay_delay) = (millis(1), millis(50_000));
    });
    net.traffic(3, 10);
    net.crash(4);
    // Replica 3 does not log it for a long time, so it needs replica 4's log.
    let partial = net.transaction();
    net.submit(&[0, 1, 2], &partial);
    net.traffic(40, 50);
    assert_eq!(net.log(0).iter().find(|id| **id == partial.id()), None);

    net.start(4);
    net.run(millis(10_000));
    assert!(
        net.said_by(4).any(|it| matches!(it, Message::Fetch(Fetch { run: Run::Snapshot(_), .. })))
    );
    assert!(net.log(0).contains(&partial.id()));
}

#[test]
fn ids_ground_onto_two_homes_are_batched_by_others_once_those_have_used_their_quotas() {
    // Each author's quota is 40, of which one sender may use 35.
    let mut net = Net::with(rules(), |net| net.tuning.max_remembered = 100);
    for (first, second) in bodies(8, 0).zip(bodies(8, 1)).take(48) {
        for body in [first, second] {
            // One sender could not fill the memory so far.
            let client = ClientId(net.made.len() as u64);
            let submission = Submission { ticket: 0, transaction: body.clone() };
            ALL.into_iter()
                .for_each(|at| net.tell(at, wiring::submit(client, vec![submission.clone()])));
            net.made.push(body);
        }
        net.run(millis(30));
    }
    net.expect_all_committed(&ALL, millis(5_000));
}

#[test]
fn a_replica_whose_headers_are_not_certified_stops_lengthening_its_log_until_they_are() {
    let mut rules = rules();
    rules.limits.max_lifetime = millis(3_000);
    let mut net = Net::with(rules, |net| net.tuning.max_remembered = 60);
    net.link = Box::new(|from, _, packet| from != 4 || offered(message(packet)).is_none());
    let logged = |net: &Net| -> usize {
        let ids = |it| match it {
            Message::Part(part) if part.author == LIAR => part.observations().map(|ids| ids.len()),
            _ => None,
        };
        let broadcast = net.sent.iter().filter(|(_, it)| it.lane == Lane::Payload);
        broadcast.filter_map(|(_, packet)| ids(message(packet))).sum()
    };
    net.traffic(70, 250);
    net.start(4);
    net.traffic(10, 250);
    // Until the last of those has given up waiting for room.
    net.run(millis(3_000));
    assert_eq!(logged(&net), 60);

    net.heal();
    net.run(millis(10_000));
    net.traffic(5, 250);
    assert_eq!(logged(&net), 65);
    net.expect_all_committed(&ALL, millis(1_000));
}
