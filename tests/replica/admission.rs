//! What clients can have in flight, what they are told, and who waits.

use std::collections::BTreeMap;

use flashorder_mempool::Frontier;
use flashorder_mempool::worker::{Input, Output, Worker};
use flashorder_replica::wiring;
use flashorder_types::client::*;
use flashorder_types::machine::{Action, Effects, Machine};
use flashorder_types::pipeline::{Answered, Load};
use flashorder_types::storage::MemoryDisk;
use flashorder_types::*;

use crate::five::{Five, START, millis, rules};
use crate::net::{ALL, Net};

const BUSY: Verdict = Verdict::Refused(Refusal::Busy);

/// Replica 0's worker, and all that it has said to each connection.
struct Door {
    worker: Worker,
    now: Timestamp,
    made: u64,
    /// The bytes charged for each submission that has no receipt.
    in_flight: BTreeMap<ClientId, Vec<u32>>,
    notices: Vec<(ClientId, Notice)>,
    refused: Vec<Verdict>,
    inquiries: usize,
}

fn origin(sender: usize, connection: u64) -> Origin {
    Origin { client: ClientId(connection), sender: Sender::Listed(sender), pacing: Pacing::Credit }
}

fn submissions(bodies: impl IntoIterator<Item = Transaction>) -> Vec<Submission> {
    bodies.into_iter().map(|transaction| Submission { ticket: 0, transaction }).collect()
}

impl Door {
    /// Its window is 800, and all senders together are let in up to 1,200 or 120,000 bytes.
    fn new() -> Self {
        Self::with(rules(), |it| (it.max_in_flight, it.max_in_flight_bytes) = (1_600, 160_000))
    }

    fn with(rules: Rules, tune: impl FnOnce(&mut Tuning)) -> Self {
        let (signer, mut tuning) = (Five::new(rules).signers[0].clone(), Tuning::default());
        tune(&mut tuning);
        let (disk, frontier) = (MemoryDisk::default(), Frontier::genesis(5));
        let mut worker = Worker::new(signer, tuning, true, &disk, &frontier, START).unwrap();
        worker.handle(Input::Admitted, START, &mut Effects::default());
        let (in_flight, notices, refused) = Default::default();
        Self { worker, now: START, made: 0, in_flight, notices, refused, inquiries: 0 }
    }

    fn tell(&mut self, input: Input) {
        let mut effects = Effects::default();
        self.worker.wake(self.now, &mut effects);
        self.worker.handle(input, self.now, &mut effects);
        // Watches are passed on with the seal.
        self.worker.handle(Input::Flush(0), self.now, &mut effects);
        for action in effects.immediate {
            match action {
                Action::Emit(Output::Watch(watches)) => {
                    for watch in watches {
                        let charged = watch.items.iter().map(|it| it.bytes);
                        self.in_flight.entry(watch.client).or_default().extend(charged);
                    }
                }
                Action::Emit(Output::Notice(client, notice)) => self.notices.push((client, notice)),
                Action::Emit(Output::Refused(_, all)) => {
                    self.refused.extend(all.iter().map(|it| it.verdict));
                }
                Action::Emit(Output::Inquiry(_)) => self.inquiries += 1,
                _ => {}
            }
        }
    }

    fn pass(&mut self, wait: u64) {
        for _ in 0..wait / 50 {
            self.now = self.now + millis(50);
            self.tell(Input::Flush(0));
        }
    }

    /// New bodies, which replica 1 is meant to batch.
    fn bodies(&mut self, count: usize, size: usize) -> Vec<Transaction> {
        let body = || {
            self.made += 1;
            let mut payload = self.made.to_be_bytes().to_vec();
            payload.resize(size, 0);
            Transaction::new(payload, START.millis() + 50_000)
        };
        std::iter::repeat_with(body).filter(|it| it.id().home(5).0 == 1).take(count).collect()
    }

    fn send(&mut self, origin: Origin, count: usize, size: usize) {
        let bodies = self.bodies(count, size);
        self.tell(Input::Submit(origin, submissions(bodies)));
    }

    /// Answers a connection's newest `count`.
    fn answer(&mut self, connection: u64, count: usize) {
        let own = self.in_flight.entry(ClientId(connection)).or_default();
        let freed =
            own.drain(own.len() - count..).map(Load::of).fold(Load::default(), |a, b| a + b);
        let clients = vec![(ClientId(connection), freed)];
        self.tell(Input::Answered(Answered { executed: 0, clients }));
    }

    fn flying(&self, connections: impl IntoIterator<Item = u64>) -> usize {
        let of = |connection| self.in_flight.get(&ClientId(connection)).map_or(0, Vec::len);
        connections.into_iter().map(of).sum()
    }

    fn said(&self, connection: u64) -> impl Iterator<Item = Notice> {
        self.notices.iter().filter(move |it| it.0 == ClientId(connection)).map(|it| it.1)
    }

    fn credit(&self, connection: u64) -> Credit {
        let credit = |notice| match notice {
            Notice::Credit(it) | Notice::CreditLater(it) => Some(it),
            _ => None,
        };
        self.said(connection).filter_map(credit).last().unwrap()
    }

    fn orders(&self, connection: u64) -> Vec<Notice> {
        self.said(connection)
            .filter(|it| !matches!(it, Notice::Credit(_) | Notice::CreditLater(_)))
            .collect()
    }
}

#[test]
fn a_client_that_ignores_its_credit_is_not_read_until_what_it_sent_has_been_taken() {
    let mut door = Door::new();
    door.tell(Input::Join(origin(0, 0)));
    assert_eq!(door.credit(0), Credit { window: 800, bytes: 80_000, pause_us: 0 });
    door.send(origin(0, 0), 1_500, 8);
    assert_eq!((door.flying([0]), door.orders(0)), (1_200, vec![Notice::Hold]));
    door.answer(0, 200);
    assert_eq!((door.flying([0]), door.orders(0)), (1_200, vec![Notice::Hold]));
    door.answer(0, 200);
    assert_eq!((door.flying([0]), door.orders(0)), (1_100, vec![Notice::Hold, Notice::Resume]));
    assert_eq!(door.refused, []);
}

#[test]
fn a_senders_share_is_the_same_however_many_connections_it_opens() {
    let mut door = Door::new();
    (1..=40).for_each(|connection| door.send(origin(1, connection), 100, 8));
    door.send(origin(0, 0), 2_000, 8);
    assert_eq!([door.flying([0]), door.flying(1..=40)], [400, 1_200], "the limit is reached");
    door.pass(1_000);
    door.answer(0, 400);
    (1..=12).for_each(|connection| door.answer(connection, 100));
    let [one, many] = [door.flying([0]), door.flying(1..=40)];
    assert!(one == many && one >= 200, "{one} and {many}");
}

#[test]
fn credit_moves_to_the_connections_that_use_it_and_only_those_that_can_read_it_are_told() {
    let mut door = Door::new();
    (0..8).for_each(|connection| door.tell(Input::Join(origin(0, connection))));
    door.tell(Input::Join(Origin { pacing: Pacing::Backpressure, ..origin(0, 8) }));
    door.tell(Input::Leave(ClientId(7)));
    door.pass(50);
    assert!((0..7).all(|connection| (100..=200).contains(&door.credit(connection).window)));
    for _ in 0..5 {
        door.send(origin(0, 0), door.credit(0).window as usize - door.flying([0]), 8);
        door.pass(50);
    }
    assert!((450..=800 - 7 * 20).contains(&door.credit(0).window), "{:?}", door.credit(0));
    assert_eq!(door.said(8).count(), 0);
}

#[test]
fn repeats_count_until_their_receipts_and_are_never_told_busy() {
    let mut door = Door::new();
    let body = door.bodies(1, 1_000).remove(0);
    door.tell(Input::Submit(origin(0, 0), submissions(vec![body.clone(); 2_000])));
    door.pass(10_000);
    assert_eq!((door.flying([0]), door.in_flight[&ClientId(0)].iter().sum()), (1_200, 1_000));

    // One that cannot wait is told what is known of it.
    let hasty = Origin { pacing: Pacing::Refusal, ..origin(0, 1) };
    door.tell(Input::Submit(hasty, submissions([body])));
    assert_eq!((door.inquiries, &door.refused), (1, &vec![]));
    door.send(hasty, 1, 8);
    assert_eq!(door.refused, [BUSY]);
}

#[test]
fn a_new_transaction_that_finds_no_room_for_three_seconds_is_told_busy_and_left_out() {
    let mut door = Door::new();
    door.send(origin(0, 0), 1_202, 8);
    door.pass(2_950);
    assert_eq!(door.refused, []);
    door.pass(50);
    door.answer(0, 1_200);
    assert_eq!((door.flying([0]), &door.refused), (0, &vec![BUSY; 2]));
}

#[test]
fn receipts_for_small_transactions_free_no_room_for_large_ones() {
    let mut door = Door::new();
    door.send(origin(0, 0), 11, 10_000);
    for _ in 0..20 {
        door.send(origin(0, 0), 50, 8);
        door.answer(0, 50);
    }
    door.send(origin(0, 0), 5, 10_000);
    assert_eq!(door.flying([0]), 12);
}

#[test]
fn what_is_in_flight_stays_within_half_of_max_unready_and_one_for_each_other_sender() {
    let mut rules = rules();
    rules.limits.max_unready = 1_024;
    let mut door = Door::with(rules, |_| {});
    (0..50).for_each(|sender| door.send(origin(sender, sender as u64), 600, 8));
    door.pass(500);
    assert_eq!(door.flying(0..50), 512 + 48);
}

#[test]
fn a_sender_whose_ids_fill_the_memory_waits_and_another_does_not() {
    let mut door = Door::with(rules(), |tuning| tuning.max_remembered = 400);
    let certify = |door: &mut Door, bodies| {
        let (previous, content) = (Digest::default(), messages::Content::Batch(bodies));
        let batch = messages::Part { author: ReplicaId(1), index: 0, previous, content };
        door.tell(Input::Certified(messages::Verified::trusted(batch)));
        door.pass(200);
    };
    for _ in 0..4 {
        let bodies = door.bodies(100, 8);
        door.tell(Input::Submit(origin(0, 0), submissions(bodies.clone())));
        if door.orders(0).is_empty() {
            certify(&mut door, bodies);
        }
    }
    door.send(origin(1, 1), 3, 8);
    assert_eq!([door.flying([0]), door.flying([1])], [350, 3]);
}

#[test]
fn when_too_much_waits_the_sender_with_the_most_loses_its_newest_connections() {
    let mut door = Door::new();
    door.send(origin(0, 0), 2_000, 8);
    door.send(origin(1, 1), 400, 8);
    let body = door.bodies(1, 64 << 10).remove(0);
    door.tell(Input::Submit(origin(1, 1), submissions(vec![body.clone(); 1_000])));
    for connection in 2..6 {
        door.tell(Input::Submit(origin(1, connection), submissions(vec![body.clone(); 9])));
    }
    let dismissed = |connection: &u64| door.orders(*connection).contains(&Notice::Dismiss);
    assert_eq!((0..6).filter(dismissed).collect::<Vec<_>>(), [4, 5]);
    assert_eq!(door.refused, []);
}

#[test]
fn repeats_from_one_client_get_nobody_told_busy_for_a_transaction_that_runs() {
    let mut net = Net::with(rules(), |net| net.tuning.max_in_flight = 64);
    net.traffic(5, 30);
    let victim = net.transaction();
    // The victim's own transaction is among those repeated, and so is known when the victim comes.
    let repeated = [net.transaction(), victim.clone()].into_iter().cycle().take(1_000);
    let repeated = submissions(repeated);
    let fresh = net.transaction();
    for at in ALL {
        net.tell(at, wiring::submit(ClientId(3), repeated.clone()));
        net.tell(at, wiring::submit(ClientId(7), submissions([victim.clone(), fresh.clone()])));
    }
    net.expect_all_committed(&ALL, millis(100));
    for node in &net.nodes {
        let is_commit = |it: &Receipt| matches!(it.verdict, Verdict::Committed { .. });
        let of = |client| node.receipts.iter().filter(move |it| it.0 == ClientId(client));
        assert_eq!([3, 7].map(|it| of(it).filter(|it| is_commit(&it.1)).count()), [1_000, 2]);
    }
}

#[test]
fn each_sender_may_have_one_in_flight_up_to_twice_the_limit() {
    let mut door = Door::with(rules(), |it| it.max_in_flight = 100);
    let body = Transaction::new(vec![1], START.millis() + 50_000);
    for sender in 0..500 {
        door.tell(Input::Submit(origin(sender, sender as u64), submissions([body.clone()])));
    }
    assert_eq!(door.in_flight.values().flatten().count(), 200);
}
