//! Processes that follow their committees through handovers, in one thread and in virtual time.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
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

pub(crate) const LIAR: usize = 4;
/// The process that is not in the first committee.
pub(crate) const NEWCOMER: usize = 5;

pub(crate) fn key(at: usize) -> SigningKey {
    SigningKey::from_bytes(&[at as u8 + 1; 32])
}

pub(crate) fn member(at: usize) -> Member {
    Member::new(key(at).verifying_key(), "", format!("process {at}"))
}

/// Counts the signatures that are checked.
#[derive(Debug, Default)]
pub(crate) struct Counting(Ed25519, pub(crate) AtomicUsize);

impl Scheme for Counting {
    fn sign(&self, key: &SigningKey, statement: &Digest) -> Signature {
        self.0.sign(key, statement)
    }

    fn verify(&self, key: &VerifyingKey, statement: &Digest, signature: &Signature) -> bool {
        self.1.fetch_add(1, Relaxed);
        self.0.verify(key, statement, signature)
    }
}

pub(crate) struct Process {
    identity: Identity,
    pub(crate) disk: MemoryDisk,
    stages: Vec<Box<dyn Stage>>,
    /// Nothing while it is down.
    pub(crate) membership: Option<Membership>,
}

/// Given the source and the asker, whether a question is answered.
pub(crate) type Answers = fn(usize, usize) -> bool;

/// Only the sources' answers take time.
pub(crate) struct World {
    pub(crate) first: Arc<Committee>,
    pub(crate) scheme: Arc<Counting>,
    pub(crate) processes: Vec<Process>,
    pub(crate) now: Timestamp,
    queue: VecDeque<(usize, Route)>,
    pub(crate) answers: Answers,
    /// Whether the liar sends its peers nothing once the first epoch is over.
    pub(crate) liar_falls_silent: bool,
    pub(crate) round_trip: Duration,
    /// Answers on their way, with when and where they arrive.
    answering: VecDeque<(Timestamp, usize, Vec<Route>)>,
    /// What all but the liar receive just before their first epoch closes.
    pub(crate) last_in: Vec<Transaction>,
    /// What each member receives as soon as it has a place in the second.
    pub(crate) first_in: Vec<Transaction>,
    made: u64,
}

fn submission(transactions: &[Transaction]) -> Option<Route> {
    let item = |(ticket, it): (u64, &Transaction)| Submission { ticket, transaction: it.clone() };
    let items: Vec<_> = (0..).zip(transactions).map(item).collect();
    (!items.is_empty()).then(|| wiring::submit(ClientId(1), items))
}

impl World {
    pub(crate) fn new() -> Self {
        let scheme = Arc::new(Counting::default());
        let first = Committee::new((0..5).map(member).collect(), rules()).unwrap();
        let mut world = Self {
            first: first.with_scheme(scheme.clone()).into(),
            scheme,
            processes: Vec::new(),
            now: START,
            queue: VecDeque::new(),
            answers: |_, _| true,
            liar_falls_silent: false,
            round_trip: Duration::ZERO,
            answering: VecDeque::new(),
            last_in: Vec::new(),
            first_in: Vec::new(),
            made: 0,
        };
        for at in 0..5 {
            world.add(&world.first.clone(), Some(key(at)), world.first.clone());
        }
        world.traffic(5);
        world
    }

    /// Starts a process with the file of `committee`, to which a source has given `first` as the
    /// log's first committee.
    pub(crate) fn add(
        &mut self,
        committee: &Committee,
        key: Option<SigningKey>,
        first: Arc<Committee>,
    ) {
        let identity = Identity { committee: committee.clone().into(), key, sources: Vec::new() };
        let mut disk = MemoryDisk::default();
        Lineage::new(first).writes().into_iter().for_each(|write| disk.apply(write));
        self.processes.push(Process { identity, disk, stages: Vec::new(), membership: None });
        self.start(self.processes.len() - 1);
    }

    /// A process that refuses to start stays down.
    pub(crate) fn start(&mut self, at: usize) {
        self.stop(at);
        let (now, Process { identity, disk, .. }) = (self.now, &mut self.processes[at]);
        let started = identity.prepare(disk, now).and_then(|writes| {
            writes.into_iter().for_each(|write| disk.apply(write));
            Replica::recover(identity.clone(), &Tuning::default(), &Plugins::builtin(), disk, now)
        });
        let Ok(Replica { stages, first_steps, membership, .. }) = started else { return };
        (self.processes[at].stages, self.processes[at].membership) = (stages, Some(membership));
        first_steps.into_iter().for_each(|effects| self.apply(at, effects));
        for stage in 0..self.processes[at].stages.len() {
            let effects = self.processes[at].stages[stage].wake(now);
            self.apply(at, effects);
        }
        self.report_links(at, true);
        self.tell(at, submission(&self.first_in).filter(|_| self.votes_in(at) == Some(1)));
    }

    pub(crate) fn stop(&mut self, at: usize) {
        self.report_links(at, false);
        self.queue.retain(|(to, _)| *to != at);
        self.answering.retain(|(_, to, _)| *to != at);
        (self.processes[at].stages, self.processes[at].membership) = (Vec::new(), None);
    }

    pub(crate) fn signer(&self, at: usize) -> Option<&Signer> {
        self.processes[at].membership.as_ref()?.signer()
    }

    pub(crate) fn votes_in(&self, at: usize) -> Option<u32> {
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

    pub(crate) fn tell(&mut self, at: usize, routes: impl IntoIterator<Item = Route>) {
        self.queue.extend(routes.into_iter().map(|route| (at, route)));
    }

    fn send(&mut self, from: usize, packet: &Packet) {
        let Some(signer) = self.signer(from).cloned() else { return };
        if self.liar_falls_silent && from == LIAR && signer.committee().epoch() > 0 {
            return;
        }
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
        if (self.answers)(to, at) {
            let said = answer(disk, theirs, &codec::decode(question).unwrap()).unwrap();
            let routes = asker.route_answer(source, decode_answer(&said).unwrap());
            self.answering.push_back((self.now + self.round_trip, at, routes));
        }
    }

    fn apply(&mut self, at: usize, effects: Effects<Route>) {
        if effects.halt.is_some() {
            return self.stop(at);
        }
        effects.writes.into_iter().for_each(|write| self.processes[at].disk.apply(write));
        for action in effects.immediate.into_iter().chain(effects.durable) {
            match action {
                Action::Send(packet) => self.send(at, &packet),
                Action::Emit(route) => self.tell(at, [route]),
            }
        }
    }

    pub(crate) fn deliver(&mut self, at: usize, route: Route) {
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
                submission(&self.last_in).into_iter().for_each(|it| self.deliver(at, it));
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
        if let Some((due, at, routes)) = self.answering.pop_front_if(|(due, ..)| *due <= until) {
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

    pub(crate) fn run(&mut self, span: Duration) {
        let end = self.now + span;
        assert!((0..2_000_000).any(|_| !self.step(end)), "the processes are busy for ever");
        self.now = end;
    }

    /// Sends `transaction` to all that vote, and gives it time to be ordered.
    pub(crate) fn submit(&mut self, transaction: &Transaction) {
        for at in 0..self.processes.len() {
            self.tell(at, self.signer(at).and(submission(std::slice::from_ref(transaction))));
        }
        self.run(millis(200));
    }

    pub(crate) fn transaction(&mut self, life: u64) -> Transaction {
        self.made += 1;
        Transaction::new(self.made.to_be_bytes().to_vec(), self.now.millis() + life)
    }

    pub(crate) fn traffic(&mut self, count: usize) {
        for _ in 0..count {
            let transaction = self.transaction(4_000);
            self.submit(&transaction);
        }
    }

    /// A successor of the first committee, with these processes as its members.
    pub(crate) fn next(&self, members: [usize; 5], change: impl FnOnce(&mut Limits)) -> Committee {
        let mut rules = rules();
        change(&mut rules.limits);
        self.first.successor(members.map(member).into(), rules).unwrap()
    }

    pub(crate) fn approve(&mut self, next: &Committee, members: &[usize]) -> Vec<Transaction> {
        let approve = |&at: &usize| {
            let signer = Signer::new(key(at), self.first.clone()).unwrap();
            let approval = Approval::transaction(&signer, next, self.now.millis() + 30_000);
            self.submit(&approval);
            approval
        };
        let approvals = members.iter().map(approve).collect();
        self.run(millis(2_000));
        approvals
    }

    pub(crate) fn log(&self, at: usize) -> Vec<TxId> {
        let pages = Page::load_from(&self.processes[at].disk, Table::Log.at(0));
        pages.flat_map(|page| page.unwrap().transactions.clone()).map(|it| it.id()).collect()
    }

    pub(crate) fn has_logged(&self, at: usize, transaction: &Transaction) -> bool {
        self.log(at).contains(&transaction.id())
    }

    /// Whether replica 0 orders a new transaction in that time.
    pub(crate) fn commits_within(&mut self, span: Duration) -> bool {
        let transaction = self.transaction(55_000);
        self.submit(&transaction);
        self.run(span);
        self.has_logged(0, &transaction)
    }
}
