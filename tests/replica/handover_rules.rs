//! What a handover must keep: the order of pending transactions, and each member's latest approval.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use flashorder_keeper::snapshot_heights;
use flashorder_mempool::worker;
use flashorder_replica::wiring::{self, Event, Input, Route};
use flashorder_replica::*;
use flashorder_types::client::Submission;
use flashorder_types::epoch::{Approval, Lineage};
use flashorder_types::machine::{Action, Effects, Packet, Recipient};
use flashorder_types::messages::Stored;
use flashorder_types::storage::{EpochView, MemoryDisk, Table};
use flashorder_types::*;

use crate::five::{START, millis, rules};

const LIAR: usize = 4;

fn key(at: usize) -> SigningKey {
    SigningKey::from_bytes(&[at as u8 + 1; 32])
}

fn member(at: usize) -> Member {
    Member::new(key(at).verifying_key(), "", format!("process {at}"))
}

struct Process {
    identity: Identity,
    disk: MemoryDisk,
    stages: Vec<Box<dyn Stage>>,
    /// Nothing while it is down.
    membership: Option<Membership>,
}

/// Processes in one thread, which follow their committees. Only sources' answers take time.
struct World {
    first: Arc<Committee>,
    processes: Vec<Process>,
    now: Timestamp,
    queue: VecDeque<(usize, Route)>,
    round_trip: Duration,
    /// Answers on their way, with when and where they arrive.
    answers: VecDeque<(Timestamp, usize, Vec<Route>)>,
    /// What all but the liar receive just before their first epoch closes.
    last_in: Vec<Transaction>,
    /// What each member receives as soon as it has a place in the second.
    first_in: Vec<Transaction>,
}

fn submission(transactions: &[Transaction]) -> Route {
    let item = |(ticket, it): (u64, &Transaction)| Submission { ticket, transaction: it.clone() };
    wiring::submit(ClientId(1), (0..).zip(transactions).map(item).collect())
}

impl World {
    fn new() -> Self {
        let mut world = Self {
            first: Committee::new((0..5).map(member).collect(), rules()).unwrap().into(),
            processes: Vec::new(),
            now: START,
            queue: VecDeque::new(),
            round_trip: Duration::ZERO,
            answers: VecDeque::new(),
            last_in: Vec::new(),
            first_in: Vec::new(),
        };
        (0..5).for_each(|_| world.add(&world.first.clone()));
        world.traffic(5);
        world
    }

    /// Starts a process with the file of `committee`.
    fn add(&mut self, committee: &Committee) {
        let (at, committee) = (self.processes.len(), committee.clone().into());
        let identity = Identity { committee, key: Some(key(at)), sources: Vec::new() };
        let mut disk = MemoryDisk::default();
        Lineage::new(self.first.clone()).writes().into_iter().for_each(|write| disk.apply(write));
        self.processes.push(Process { identity, disk, stages: Vec::new(), membership: None });
        self.start(at);
    }

    fn start(&mut self, at: usize) {
        self.stop(at);
        let (now, Process { identity, disk, .. }) = (self.now, &mut self.processes[at]);
        let started = identity.prepare(disk, now).and_then(|writes| {
            writes.into_iter().for_each(|write| disk.apply(write));
            Replica::recover(identity.clone(), &Tuning::default(), &Plugins::builtin(), disk, now)
        });
        let Replica { stages, first_steps, membership, .. } = started.unwrap();
        (self.processes[at].stages, self.processes[at].membership) = (stages, Some(membership));
        first_steps.into_iter().for_each(|effects| self.apply(at, effects));
        for stage in 0..self.processes[at].stages.len() {
            let effects = self.processes[at].stages[stage].wake(now);
            self.apply(at, effects);
        }
        self.report_links(at, true);
        if self.votes_in(at) == Some(1) {
            self.tell(at, [submission(&self.first_in)]);
        }
    }

    fn stop(&mut self, at: usize) {
        self.report_links(at, false);
        self.queue.retain(|(to, _)| *to != at);
        self.answers.retain(|(_, to, _)| *to != at);
        (self.processes[at].stages, self.processes[at].membership) = (Vec::new(), None);
    }

    fn signer(&self, at: usize) -> Option<&Signer> {
        self.processes[at].membership.as_ref()?.signer()
    }

    fn votes_in(&self, at: usize) -> Option<u32> {
        self.signer(at).map(|it| it.committee().epoch())
    }

    /// The others that vote in the same epoch as `at`, with their places there.
    fn peers(&self, at: usize) -> Vec<(usize, ReplicaId)> {
        let others = (0..self.processes.len()).filter(|it| *it != at);
        let others = others.filter(|it| self.votes_in(*it) == self.votes_in(at));
        others.filter_map(|it| Some((it, self.signer(it)?.id()))).collect()
    }

    fn report_links(&mut self, at: usize, up: bool) {
        let Some(me) = self.signer(at).map(Signer::id) else { return };
        for (peer, id) in self.peers(at) {
            self.tell(at, link_changed(id, up));
            self.tell(peer, link_changed(me, up));
        }
    }

    fn tell(&mut self, at: usize, routes: impl IntoIterator<Item = Route>) {
        self.queue.extend(routes.into_iter().map(|route| (at, route)));
    }

    fn send(&mut self, from: usize, packet: &Packet) {
        let Some(signer) = self.signer(from).cloned() else { return };
        for (peer, id) in self.peers(from) {
            if [Recipient::Others, Recipient::One(id)].contains(&packet.to) {
                self.tell(peer, receive(signer.committee(), signer.id(), &packet.frame));
            }
        }
    }

    fn ask(&mut self, at: usize, source: usize, question: &Bytes) {
        let asker = self.processes[at].membership.as_ref().unwrap();
        let is_there = |it: &usize| member(*it) == asker.sources[source];
        let Some(to) = (0..self.processes.len()).find(is_there) else { return };
        let Process { disk, membership: Some(theirs), .. } = &self.processes[to] else { return };
        let said = answer(disk, theirs, &codec::decode(question).unwrap()).unwrap();
        let routes = asker.route_answer(source, decode_answer(&said).unwrap());
        self.answers.push_back((self.now + self.round_trip, at, routes));
    }

    fn apply(&mut self, at: usize, effects: Effects<Route>) {
        assert_eq!(effects.halt, None);
        effects.writes.into_iter().for_each(|write| self.processes[at].disk.apply(write));
        for action in effects.immediate.into_iter().chain(effects.durable) {
            match action {
                Action::Send(packet) => self.send(at, &packet),
                Action::Emit(route) => self.tell(at, [route]),
            }
        }
    }

    fn deliver(&mut self, at: usize, route: Route) {
        let Process { stages, disk, membership: Some(membership), .. } = &mut self.processes[at]
        else {
            return;
        };
        match route {
            Route::Stage(input) => {
                let effects = stages[input.stage() as usize].handle(input, self.now);
                self.apply(at, effects);
            }
            Route::Driver(Event::Serve(peer, fetch)) => {
                let view = EpochView::new(disk, membership.committee.epoch());
                serve(&view, peer, fetch).unwrap().iter().for_each(|it| self.send(at, it));
            }
            Route::Driver(Event::Ask(source, question)) => self.ask(at, source, &question),
            Route::Driver(Event::Reload) => self.start(at),
            Route::Driver(Event::Retired) => self.stop(at),
            Route::Driver(_) => {}
        }
    }

    fn step(&mut self, end: Timestamp) -> bool {
        if let Some((at, route)) = self.queue.pop_front() {
            let closes = matches!(route, Route::Stage(Input::Worker(worker::Input::Close)));
            if closes && at != LIAR && self.votes_in(at) == Some(0) {
                self.deliver(at, submission(&self.last_in));
            }
            self.deliver(at, route);
            return true;
        }
        let deadlines = self.processes.iter().enumerate().flat_map(|(at, process)| {
            let stages = process.stages.iter().enumerate();
            stages.filter_map(move |(place, stage)| Some((stage.deadline()?, at, place)))
        });
        let next = deadlines.min().filter(|(due, ..)| *due <= end);
        let until = next.map_or(end, |(due, ..)| due);
        if let Some((due, at, routes)) = self.answers.pop_front_if(|(due, ..)| *due <= until) {
            self.now = self.now.max(due);
            self.tell(at, routes);
            return true;
        }
        let Some((due, at, place)) = next else { return false };
        self.now = self.now.max(due);
        let effects = self.processes[at].stages[place].wake(self.now);
        self.apply(at, effects);
        true
    }

    fn run(&mut self, span: Duration) {
        let end = self.now + span;
        assert!((0..2_000_000).any(|_| !self.step(end)), "the processes are busy for ever");
        self.now = end;
    }

    /// Sends `transaction` to all that vote, and gives it time to be ordered.
    fn submit(&mut self, transaction: &Transaction) {
        for at in 0..self.processes.len() {
            let route = self.signer(at).map(|_| submission(std::slice::from_ref(transaction)));
            self.tell(at, route);
        }
        self.run(millis(200));
    }

    fn traffic(&mut self, count: usize) {
        for _ in 0..count {
            self.submit(&Transaction::new("traffic", self.now.millis() + 4_000));
        }
    }

    /// Two successors with the same members.
    fn proposals(&self) -> [Committee; 2] {
        [64, 128].map(|size| {
            let mut rules = rules();
            rules.limits.max_window = size;
            self.first.successor((0..5).map(member).collect(), rules).unwrap()
        })
    }

    fn approval(&self, at: usize, next: &Committee) -> Transaction {
        let signer = Signer::new(key(at), self.first.clone()).unwrap();
        Approval::transaction(&signer, next, self.now.millis() + 55_000)
    }

    fn approve(&mut self, next: &Committee, members: &[usize]) {
        members.iter().for_each(|&at| self.submit(&self.approval(at, next)));
    }

    fn log(&self, at: usize) -> Vec<TxId> {
        let pages = Page::load_from(&self.processes[at].disk, Table::Log.at(0));
        pages.flat_map(|page| page.unwrap().transactions.clone()).map(|it| it.id()).collect()
    }
}

/// Two members are replaced while 10 MiB are pending, which every honest old member has received. Gives how
/// many of those transactions are ordered behind one that is first sent after the handover.
fn overtaken_when_answers_take(round_trip: Duration) -> usize {
    let mut world = World::new();
    let next = world.first.successor([0, 1, 5, 6, LIAR].map(member).into(), rules()).unwrap();
    let expiry = world.now.millis() + 55_000;
    world.last_in = (0..160).map(|it| Transaction::new(vec![it; 64 << 10], expiry)).collect();
    world.first_in = vec![Transaction::new("front-run", expiry)];
    world.round_trip = round_trip;
    (0..2).for_each(|_| world.add(&next));
    world.approve(&next, &[0, 1, 2, 3]);
    world.run(millis(15_000));

    let log = world.log(0);
    let place = |it: &Transaction| log.iter().position(|id| *id == it.id()).expect("it is lost");
    world.last_in.iter().filter(|it| place(it) > place(&world.first_in[0])).count()
}

#[test]
fn two_new_members_keep_the_order_of_what_was_pending() {
    assert_eq!(overtaken_when_answers_take(millis(100)), 0);
}

#[test]
#[ignore = "new members give up on carries that are still arriving"]
fn two_distant_new_members_keep_the_order_of_what_was_pending() {
    assert_eq!(overtaken_when_answers_take(millis(200)), 0);
}

#[test]
fn an_approval_that_was_held_up_does_not_replace_a_later_one_even_after_a_restart() {
    let mut world = World::new();
    let [dropped, preferred] = world.proposals();
    let held_up = world.approval(0, &dropped);
    world.run(millis(1_000));
    world.approve(&preferred, &[0, 1, 2]);

    let newest = |world: &World| snapshot_heights(&world.processes[1].disk).flatten().last();
    let before = newest(&world);
    while newest(&world) == before {
        world.traffic(1);
    }
    (0..2).for_each(|at| world.start(at));
    world.run(millis(2_000));
    world.submit(&held_up);
    world.run(millis(2_000));
    assert!(world.log(0).contains(&held_up.id()));

    world.approve(&preferred, &[3]);
    world.run(millis(2_000));
    assert!((0..5).all(|at| world.votes_in(at) == Some(1)));
}

#[test]
#[ignore = "approvals are ranked by when they expire, not by when they were made"]
fn a_later_approval_with_a_shorter_life_replaces_an_earlier_one() {
    let mut world = World::new();
    let [dropped, preferred] = world.proposals();
    world.approve(&dropped, &[0, 1, 2]);
    let signer = Signer::new(key(0), world.first.clone()).unwrap();
    let later = Approval::transaction(&signer, &preferred, world.now.millis() + 30_000);
    world.submit(&later);
    world.run(millis(1_000));
    assert!(world.log(0).contains(&later.id()));

    world.approve(&dropped, &[3]);
    world.run(millis(2_000));
    assert_eq!(world.votes_in(0), Some(0), "a withdrawn approval has counted");
}

#[test]
#[ignore = "a learner trusts earlier committees until it is shown a handover"]
fn a_learner_with_the_newest_file_does_not_follow_retired_keys_that_never_hand_over() {
    // These processes stand for whoever holds the keys of the retired first committee.
    let mut world = World::new();
    let in_office = world.first.successor((6..11).map(member).collect(), rules()).unwrap();
    world.add(&in_office);
    world.processes[5].identity.key = None;
    world.start(5);
    let forged = Transaction::new("forged", world.now.millis() + 30_000);
    world.submit(&forged);
    world.run(millis(10_000));
    assert!(!world.log(5).contains(&forged.id()), "it serves a fork of epoch 0");
}
