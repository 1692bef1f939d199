//! Handovers, new members and learners, beside a liar.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use flashorder_replica::wiring::{self, Event, Route};
use flashorder_replica::*;
use flashorder_types::client::Submission;
use flashorder_types::epoch::{Approval, Charter, Handover, Lineage};
use flashorder_types::machine::{Action, Effects, Packet, Recipient};
use flashorder_types::messages::{CertifiedCheckpoint, Checkpoint, Message, Signatures, Stored};
use flashorder_types::storage::{EpochView, MemoryDisk, Table};
use flashorder_types::*;

use crate::five::{START, millis, rules};

const LIAR: usize = 4;
/// The process that is not in the first committee.
const NEWCOMER: usize = 5;

fn key(at: usize) -> SigningKey {
    SigningKey::from_bytes(&[at as u8 + 1; 32])
}

fn member(at: usize) -> Member {
    Member::new(key(at).verifying_key(), "", format!("process {at}"))
}

/// Counts the signatures that are checked.
#[derive(Debug, Default)]
struct Counting(Ed25519, AtomicUsize);

impl Scheme for Counting {
    fn sign(&self, key: &SigningKey, statement: &Digest) -> Signature {
        self.0.sign(key, statement)
    }

    fn verify(&self, key: &VerifyingKey, statement: &Digest, signature: &Signature) -> bool {
        self.1.fetch_add(1, Relaxed);
        self.0.verify(key, statement, signature)
    }
}

struct Process {
    identity: Identity,
    disk: MemoryDisk,
    stages: Vec<Box<dyn Stage>>,
    /// Nothing while it is down.
    membership: Option<Membership>,
}

/// Given the source and the asker, whether a question is answered.
type Answers = fn(usize, usize) -> bool;

/// Processes in one thread, which follow their committees. Delivery and writes are instant.
struct World {
    first: Arc<Committee>,
    scheme: Arc<Counting>,
    processes: Vec<Process>,
    now: Timestamp,
    queue: VecDeque<(usize, Route)>,
    answers: Answers,
    /// Whether the liar sends its peers nothing once the first epoch is over.
    liar_falls_silent: bool,
    made: u64,
}

impl World {
    fn new() -> Self {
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
    fn add(&mut self, committee: &Committee, key: Option<SigningKey>, first: Arc<Committee>) {
        let identity = Identity { committee: committee.clone().into(), key, sources: Vec::new() };
        let mut disk = MemoryDisk::default();
        Lineage::new(first).writes().into_iter().for_each(|write| disk.apply(write));
        self.processes.push(Process { identity, disk, stages: Vec::new(), membership: None });
        self.start(self.processes.len() - 1);
    }

    /// A process that refuses to start stays down.
    fn start(&mut self, at: usize) {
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
    }

    fn stop(&mut self, at: usize) {
        self.report_links(at, false);
        self.queue.retain(|(to, _)| *to != at);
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
            self.tell(at, routes);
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
            self.deliver(at, route);
            return true;
        }
        let deadlines = self.processes.iter().enumerate().flat_map(|(at, process)| {
            let stages = process.stages.iter().enumerate();
            stages.filter_map(move |(place, stage)| Some((stage.deadline()?, at, place)))
        });
        let Some((due, at, place)) = deadlines.min().filter(|(due, ..)| *due <= end) else {
            return false;
        };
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
            let submission = Submission { ticket: 0, transaction: transaction.clone() };
            let route = self.signer(at).map(|_| wiring::submit(ClientId(1), vec![submission]));
            self.tell(at, route);
        }
        self.run(millis(200));
    }

    fn transaction(&mut self, life: u64) -> Transaction {
        self.made += 1;
        Transaction::new(self.made.to_be_bytes().to_vec(), self.now.millis() + life)
    }

    fn traffic(&mut self, count: usize) {
        for _ in 0..count {
            let transaction = self.transaction(4_000);
            self.submit(&transaction);
        }
    }

    /// A successor of the first committee, with these processes as its members.
    fn next(&self, members: [usize; 5], change: impl FnOnce(&mut Limits)) -> Committee {
        let mut rules = rules();
        change(&mut rules.limits);
        self.first.successor(members.map(member).into(), rules).unwrap()
    }

    fn approve(&mut self, next: &Committee, members: &[usize]) -> Vec<Transaction> {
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

    fn has_logged(&self, at: usize, transaction: &Transaction) -> bool {
        let mut pages = Page::load_from(&self.processes[at].disk, Table::Log.at(0));
        pages.any(|page| page.unwrap().transactions.contains(transaction))
    }

    /// Whether replica 0 orders a new transaction in that time.
    fn commits_within(&mut self, span: Duration) -> bool {
        let transaction = self.transaction(55_000);
        self.submit(&transaction);
        self.run(span);
        self.has_logged(0, &transaction)
    }
}

const SAME: [usize; 5] = [0, 1, 2, 3, LIAR];
const WITH_NEWCOMER: [usize; 5] = [0, 1, 2, NEWCOMER, LIAR];

/// Replica 3 restarts just after a handover that the liar helped to certify. It then hears of the
/// liar's link what `routes` say, every 60 ms. The network lets a link come back after 50.
fn epoch_of_a_laggard(routes: fn() -> Vec<Route>) -> Option<u32> {
    let mut world = World::new();
    world.stop(3);
    world.approve(&world.next(SAME, |_| {}), &[0, 1, 2, LIAR]);
    assert_eq!(world.votes_in(0), Some(1));
    world.stop(LIAR);
    world.start(3);
    for _ in 0..1_000 {
        if world.votes_in(3) == Some(0) {
            world.tell(3, routes());
        }
        world.run(millis(60));
    }
    world.votes_in(3)
}

#[test]
fn a_member_that_missed_the_handover_learns_of_it() {
    assert_eq!(epoch_of_a_laggard(Vec::new), Some(1));
}

#[test]
fn a_liar_that_keeps_reconnecting_cannot_hide_a_handover_from_a_member() {
    let reconnect =
        || [true, false].into_iter().flat_map(|up| link_changed(ReplicaId(4), up)).collect();
    assert_eq!(epoch_of_a_laggard(reconnect), Some(1), "a minute after the handover");
}

/// The newcomer starts before the handover. The liar is the first to tell it of the first committee,
/// which it lists as `listing` does, and it says nothing after that.
fn commits_with_a_newcomer_told(listing: fn(usize) -> Member) -> bool {
    let mut world = World::new();
    let next = world.next(WITH_NEWCOMER, |_| {});
    let told = Charter::of(&Committee::new((0..5).map(listing).collect(), rules()).unwrap());
    // This is all that `Dialer::lineage` asks of it.
    let first = told.committee(&next).unwrap();
    assert_eq!(first.digest(), next.first_digest());
    (world.answers, world.liar_falls_silent) = (|source, _| source != LIAR, true);
    world.add(&next, Some(key(NEWCOMER)), first.into());
    world.approve(&next, &[0, 1, 2, 3]);
    assert_eq!(world.votes_in(0), Some(1));
    world.run(millis(100_000));
    world.start(NEWCOMER);
    world.commits_within(millis(20_000))
}

#[test]
fn a_new_member_takes_over_beside_a_silent_liar() {
    assert!(commits_with_a_newcomer_told(member));
}

#[test]
fn a_source_cannot_give_a_new_member_false_addresses_for_the_first_committee() {
    let nowhere = |at| Member::new(key(at).verifying_key(), "", "nowhere");
    assert!(commits_with_a_newcomer_told(nowhere), "the new member reaches nobody");
}

/// The newcomer is ready ten seconds after the handover. The liar never votes in the new epoch.
fn commits_with_a_late_newcomer(answers: Answers) -> bool {
    let mut world = World::new();
    let next = world.next(WITH_NEWCOMER, |_| {});
    (world.answers, world.liar_falls_silent) = (answers, true);
    world.approve(&next, &[0, 1, 2, 3]);
    world.run(millis(8_000));
    world.add(&next, Some(key(NEWCOMER)), world.first.clone());
    world.commits_within(millis(45_000))
}

#[test]
fn a_late_new_member_takes_over_beside_a_liar_that_answers_nobody() {
    assert!(commits_with_a_late_newcomer(|source, _| source != LIAR));
}

#[test]
fn a_liar_that_tells_only_the_removed_member_that_it_votes_cannot_stall_the_next_committee() {
    assert!(
        commits_with_a_late_newcomer(|source, asker| source != LIAR || asker != NEWCOMER),
        "nothing commits, though all four honest members have been up for 45 seconds"
    );
}

#[test]
fn a_withdrawn_approval_cannot_be_submitted_again_in_another_encoding() {
    let mut world = World::new();
    let [dropped, preferred] = [64, 128].map(|size| world.next(SAME, |it| it.max_window = size));
    let approvals = world.approve(&dropped, &[0, 1, 2]);
    world.approve(&preferred, &[0, 1, 2]);

    // Anyone who reads the log can spell max_lifetime another way.
    for approval in approvals {
        let payload = approval.payload();
        let at = payload.windows(6).position(|it| it == b"\x021m\x022s").unwrap();
        let respelt = [&payload[..at], b"\x0360s", &payload[at + 3..]].concat();
        world.submit(&Transaction::new(respelt, approval.expires_at()));
    }
    world.approve(&dropped, &[LIAR]);
    assert_eq!(world.votes_in(0), Some(0), "a committee that only the liar approves took office");
}

#[test]
fn a_learner_with_the_newest_file_does_not_follow_a_rival_that_retired_keys_vouch_for() {
    // These processes stand for whoever holds the keys of the retired first committee.
    let mut world = World::new();
    let (in_office, rival) = (world.next([5, 6, 7, 8, 9], |_| {}), world.next(SAME, |_| {}));
    world.approve(&rival, &[0, 1, 2, 3]);
    let forged = world.transaction(30_000);
    world.submit(&forged);
    world.run(millis(1_000));
    assert!(world.has_logged(0, &forged));

    world.add(&in_office, None, world.first.clone());
    world.run(millis(10_000));
    assert!(!world.has_logged(NEWCOMER, &forged), "it serves the log of another epoch 1");
}

/// How many signatures the process `at` checks for one answer from the liar, which holds 10,000 of
/// what `wrap` makes of a checkpoint with the signatures of another.
fn checks_for_one_answer(
    world: &mut World,
    at: usize,
    wrap: fn(Charter, CertifiedCheckpoint) -> Message,
) -> usize {
    world.run(millis(5_000));
    let mut stored =
        CertifiedCheckpoint::load_from(&world.processes[0].disk, Table::Checkpoints.at(0));
    let real = stored.next().unwrap().unwrap();
    drop(stored);
    let charter = Charter::of(&world.next(SAME, |_| {}));
    let forge = |height| {
        let (height, successor) = (Height(height), Some(charter.digest()));
        let checkpoint = Checkpoint { height, successor, ..real.checkpoint };
        let signatures = Signatures::clone(&real.signatures);
        let message = wrap(charter.clone(), CertifiedCheckpoint { checkpoint, signatures });
        codec::Blob(codec::encode(&message))
    };
    let said = codec::encode(&(1_000..11_000).map(forge).collect::<Vec<_>>());
    assert!(said.len() <= MAX_ANSWER_BYTES);

    let membership = world.processes[at].membership.as_ref().unwrap();
    let source = membership.sources.iter().position(|it| *it == member(LIAR)).unwrap();
    let routes = membership.route_answer(source, decode_answer(&said).unwrap_or_default());
    let before = world.scheme.1.load(Relaxed);
    routes.into_iter().for_each(|route| world.deliver(at, route));
    world.scheme.1.load(Relaxed) - before
}

#[test]
fn an_answer_full_of_false_handovers_costs_a_member_few_signature_checks() {
    let handover = |charter, certified| Message::Handover(Handover { charter, certified }.into());
    let checks = checks_for_one_answer(&mut World::new(), 0, handover);
    assert!(checks <= 1_000, "the keeper checked {checks} signatures");
}

#[test]
fn an_answer_full_of_false_checkpoints_costs_a_learner_few_signature_checks() {
    let mut world = World::new();
    world.add(&world.first.clone(), None, world.first.clone());
    let checks =
        checks_for_one_answer(&mut world, NEWCOMER, |_, it| Message::Checkpoint(it.into()));
    assert!(checks <= 1_000, "the follower checked {checks} signatures");
}

#[test]
fn a_confirmed_transaction_is_still_found_after_max_lifetime_is_lowered() {
    let mut world = World::new();
    let confirmed = world.transaction(59_000);
    world.submit(&confirmed);
    world.traffic(10);
    world.approve(&world.next(SAME, |it| it.max_lifetime = millis(5_000)), &[0, 1, 2, 3]);
    world.traffic(10);
    assert!(world.votes_in(0) == Some(1) && world.has_logged(0, &confirmed));

    let (disk, in_office) = (&world.processes[0].disk, world.signer(0).unwrap().committee());
    assert!(find_in_log(disk, in_office, confirmed.id()).unwrap().is_some());
}
