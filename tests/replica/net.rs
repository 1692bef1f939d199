//! Five whole replicas in one thread. Delivery and writes are instant, and the clock jumps from one
//! deadline to the next.

use std::collections::{BTreeSet, VecDeque};
use std::time::Duration;

use flashorder_replica::wiring::{self, Event, Input, Occupation, Route};
use flashorder_replica::{Plugins, Replica, Stage, StageId, link_changed, receive, serve};
use flashorder_types::client::{Receipt, Submission};
use flashorder_types::machine::{Action, Effects, Packet, Recipient};
use flashorder_types::messages::{Block, CertifiedBlock, Header, Message, Run, Stored, Vertex};
use flashorder_types::pipeline::SubDag;
use flashorder_types::storage::{Disk, MemoryDisk, Table};
use flashorder_types::*;

use crate::five::{Five, START, millis, rules};

pub(crate) const ALL: [usize; 5] = [0, 1, 2, 3, 4];
/// Everyone but replica 4, which is the liar wherever there is one.
pub(crate) const HONEST: [usize; 4] = [0, 1, 2, 3];

pub(crate) struct Node {
    pub(crate) plugins: Plugins,
    pub(crate) disk: MemoryDisk,
    /// Empty while it is down.
    stages: Vec<Box<dyn Stage>>,
    pub(crate) halted: Option<String>,
    /// While this is set, the executor's inputs wait here.
    pub(crate) backlog: Option<Vec<Input>>,
    /// What ordering has been given since the last start.
    pub(crate) delivered: Vec<SubDag>,
    pub(crate) timeouts: usize,
    pub(crate) receipts: Vec<(ClientId, Receipt)>,
    pub(crate) occupied: Option<Occupation>,
    pub(crate) equivocators: BTreeSet<usize>,
}

/// Given the sender, the recipient and the packet, whether it arrives.
type Link = dyn FnMut(usize, usize, &Packet) -> bool;

pub(crate) struct Net {
    pub(crate) five: Five,
    pub(crate) tuning: Tuning,
    pub(crate) nodes: Vec<Node>,
    pub(crate) now: Timestamp,
    pub(crate) link: Box<Link>,
    /// Every packet, with its sender.
    pub(crate) sent: Vec<(usize, Packet)>,
    /// Every transaction that [`Net::transaction`] has made.
    pub(crate) made: Vec<Transaction>,
    queue: VecDeque<(usize, Route)>,
}

impl Net {
    /// A running cluster.
    pub(crate) fn new(rules: Rules) -> Self {
        Self::with(rules, |_| {})
    }

    /// A running cluster, after `prepare` has had its way with the stopped one.
    pub(crate) fn with(rules: Rules, prepare: impl FnOnce(&mut Self)) -> Self {
        let node = |_| Node {
            plugins: Plugins::builtin(),
            disk: MemoryDisk::default(),
            stages: Vec::new(),
            halted: None,
            backlog: None,
            delivered: Vec::new(),
            timeouts: 0,
            receipts: Vec::new(),
            occupied: None,
            equivocators: BTreeSet::new(),
        };
        let mut net = Self {
            five: Five::new(rules),
            tuning: Tuning::default(),
            nodes: ALL.map(node).into(),
            now: START,
            link: Box::new(|_, _, _| true),
            sent: Vec::new(),
            made: Vec::new(),
            queue: VecDeque::new(),
        };
        prepare(&mut net);
        ALL.into_iter().for_each(|replica| net.start(replica));
        net.run(millis(1));
        net
    }

    pub(crate) fn start(&mut self, at: usize) {
        self.queue.retain(|(to, _)| *to != at);
        let (signer, node) = (&self.five.signers[at], &mut self.nodes[at]);
        node.stages.clear();
        let Replica { stages, first_steps, .. } =
            Replica::recover(signer, &self.tuning, &node.plugins, &node.disk, self.now).unwrap();
        (node.stages, node.delivered, node.occupied) = (stages, Vec::new(), None);
        // A mailbox ends with its stage.
        node.backlog.iter_mut().for_each(Vec::clear);
        first_steps.into_iter().for_each(|effects| self.apply(at, effects));
        for stage in 0..self.nodes[at].stages.len() {
            let effects = self.nodes[at].stages[stage].wake(self.now);
            self.apply(at, effects);
        }
        self.report_links(at, true);
    }

    /// Loses all that the replica has not stored, and all that is on its way to it.
    pub(crate) fn crash(&mut self, at: usize) {
        self.nodes[at].stages.clear();
        self.queue.retain(|(to, _)| *to != at);
        self.report_links(at, false);
    }

    fn report_links(&mut self, at: usize, up: bool) {
        for peer in ALL.into_iter().filter(|&it| it != at && !self.nodes[it].stages.is_empty()) {
            for (to, other) in [(at, peer), (peer, at)] {
                let routes = link_changed(ReplicaId(other as u16), up);
                self.queue.extend(routes.into_iter().map(|route| (to, route)));
            }
        }
    }

    pub(crate) fn heal(&mut self) {
        self.link = Box::new(|_, _, _| true);
    }

    /// An idle committee with some history.
    pub(crate) fn idle() -> Self {
        let mut net = Self::new(rules());
        net.traffic(10, 30);
        net.run(millis(5_000));
        net
    }

    /// A new transaction with the longest life allowed, less a second.
    pub(crate) fn transaction(&mut self) -> Transaction {
        let expiry = self.now + self.five.committee.limits().max_lifetime;
        let payload = (self.made.len() as u64).to_be_bytes().to_vec();
        self.made.push(Transaction::new(payload, expiry.millis() - 1_000));
        self.made[self.made.len() - 1].clone()
    }

    pub(crate) fn tell(&mut self, at: usize, route: Route) {
        self.queue.push_back((at, route));
    }

    /// Long-lived transactions that `home` is meant to batch. They differ from those of any other tag.
    pub(crate) fn homed(&self, tag: u64, home: usize, count: usize) -> Vec<Transaction> {
        let expiry = self.now.millis() + 59_000;
        let make = |salt: u64| Transaction::new([tag, salt].map(u64::to_be_bytes).concat(), expiry);
        (0..).map(make).filter(|it| it.id().home(5).index() == home).take(count).collect()
    }

    pub(crate) fn submit(&mut self, to: &[usize], transaction: &Transaction) {
        self.submit_as(ClientId(1), to, std::slice::from_ref(transaction));
    }

    pub(crate) fn submit_as(&mut self, client: ClientId, to: &[usize], bodies: &[Transaction]) {
        let submission = |it: &Transaction| Submission { ticket: 0, transaction: it.clone() };
        for &replica in to {
            self.tell(replica, wiring::submit(client, bodies.iter().map(submission).collect()));
        }
    }

    /// Sends `count` new transactions to everyone, `gap` milliseconds apart.
    pub(crate) fn traffic(&mut self, count: usize, gap: u64) {
        for _ in 0..count {
            let transaction = self.transaction();
            self.submit(&ALL, &transaction);
            self.run(millis(gap));
        }
    }

    /// Hands `to` a frame, and says whether it passed verification.
    pub(crate) fn inject(&mut self, from: usize, to: usize, frame: &[u8]) -> bool {
        let route = receive(&self.five.committee, ReplicaId(from as u16), &frame.to_vec().into());
        route.map(|route| self.queue.push_back((to, route))).is_ok()
    }

    fn send(&mut self, from: usize, packet: Packet) {
        for to in ALL.into_iter().filter(|to| *to != from) {
            let meant = [Recipient::Others, Recipient::One(ReplicaId(to as u16))];
            let listening = meant.contains(&packet.to) && !self.nodes[to].stages.is_empty();
            if listening && (self.link)(from, to, &packet) {
                // Only a header's author may send it.
                let relayed = matches!(
                    flashorder_types::codec::decode(&packet.frame),
                    Ok(Message::Header(it)) if it.header.author.index() != from
                );
                assert_eq!(self.inject(from, to, &packet.frame), !relayed, "from {from} to {to}");
            }
        }
        self.sent.push((from, packet));
    }

    fn apply(&mut self, at: usize, effects: Effects<Route>) {
        if effects.halt.is_some() {
            self.nodes[at].halted = effects.halt;
            return self.crash(at);
        }
        effects.writes.into_iter().for_each(|write| self.nodes[at].disk.apply(write));
        for action in effects.immediate.into_iter().chain(effects.durable) {
            match action {
                Action::Send(packet) => self.send(at, packet),
                Action::Emit(route) => self.queue.push_back((at, route)),
            }
        }
    }

    fn deliver(&mut self, at: usize, route: Route) {
        let node = &mut self.nodes[at];
        match route {
            _ if node.stages.is_empty() => {}
            Route::Stage(input) => {
                if let Some(backlog) = &mut node.backlog
                    && input.stage() == StageId::Executor
                {
                    return backlog.push(input);
                }
                if let Input::Sequencer(flashorder_sequencing::Input::Commit(sub_dag)) = &input {
                    node.delivered.push(sub_dag.clone());
                }
                let effects = node.stages[input.stage() as usize].handle(input, self.now);
                self.apply(at, effects);
            }
            Route::Driver(Event::Serve(peer, fetch)) => {
                let packets = serve(&node.disk, peer, fetch).unwrap();
                packets.into_iter().for_each(|packet| self.send(at, packet));
            }
            Route::Driver(Event::Receipts(client, receipts)) => {
                node.receipts.extend(receipts.into_iter().map(|receipt| (client, receipt)));
            }
            Route::Driver(Event::Occupied(with)) => node.occupied = with,
            Route::Driver(Event::TimedOut) => node.timeouts += 1,
            Route::Driver(Event::Equivocation(by)) => drop(node.equivocators.insert(by.index())),
            Route::Driver(Event::Reload) => self.start(at),
            Route::Driver(_) => {}
        }
    }

    /// Lets a held executor work through its backlog.
    pub(crate) fn release_executor(&mut self, at: usize) {
        for input in self.nodes[at].backlog.take().unwrap() {
            self.deliver(at, Route::Stage(input));
        }
    }

    /// Makes one delivery or fires one timer. Says whether there was any to do by `end`.
    pub(crate) fn step(&mut self, end: Timestamp) -> bool {
        if let Some((at, route)) = self.queue.pop_front() {
            self.deliver(at, route);
            return true;
        }
        let deadlines = self.nodes.iter().enumerate().flat_map(|(at, node)| {
            let stages = node.stages.iter().enumerate();
            stages.filter_map(move |(place, stage)| Some((stage.deadline()?, at, place)))
        });
        let Some((due, at, place)) = deadlines.min().filter(|(due, ..)| *due <= end) else {
            return false;
        };
        self.now = self.now.max(due);
        let effects = self.nodes[at].stages[place].wake(self.now);
        self.apply(at, effects);
        true
    }

    pub(crate) fn run(&mut self, span: Duration) {
        let end = self.now + span;
        assert!((0..2_000_000).any(|_| !self.step(end)), "the replicas are busy for ever");
        self.now = end;
    }

    /// The ids in a replica's stored log.
    pub(crate) fn log(&self, at: usize) -> Vec<TxId> {
        let disk: &dyn Disk = &self.nodes[at].disk;
        let pages = Page::load_from(disk, Table::Log.at(0)).map(Result::unwrap);
        pages.flat_map(|page| page.transactions.clone()).map(|it| it.id()).collect()
    }

    /// The committed blocks in a replica's store.
    pub(crate) fn blocks(&self, at: usize) -> Vec<Block> {
        let blocks = CertifiedBlock::load_from(&self.nodes[at].disk, Table::Blocks.at(0));
        blocks.map(|it| it.unwrap().block.clone()).collect()
    }

    /// The newest header of each author that a replica has stored.
    pub(crate) fn newest_headers(&self, at: usize) -> [Header; 5] {
        ALL.map(|author| {
            let first = Run::Headers(ReplicaId(author as u16)).key(0);
            let newest = Vertex::load_from(&self.nodes[at].disk, first).next_back();
            newest.unwrap().unwrap().header().clone()
        })
    }

    /// Everything that one replica has sent.
    pub(crate) fn said_by(&self, sender: usize) -> impl Iterator<Item = Message> {
        self.sent.iter().filter(move |(from, _)| *from == sender).map(|(_, it)| message(it))
    }

    /// Waits until `replicas` hold one log, in which each transaction made so far is exactly once.
    #[track_caller]
    pub(crate) fn expect_all_committed(&mut self, replicas: &[usize], within: Duration) {
        let end = self.now + within;
        loop {
            let logs: Vec<_> = replicas.iter().map(|&at| self.log(at)).collect();
            let distinct: BTreeSet<_> = logs[0].iter().collect();
            assert_eq!(distinct.len(), logs[0].len(), "a transaction ran twice");
            for (&at, log) in replicas.iter().zip(&logs) {
                assert_eq!(self.nodes[at].halted, None, "replica {at} halted");
                assert!(log.iter().zip(&logs[0]).all(|(a, b)| a == b), "replica {at} diverged");
            }
            let lengths: Vec<_> = logs.iter().map(Vec::len).collect();
            if self.made.iter().all(|it| distinct.contains(&it.id()))
                && lengths.iter().all(|length| *length == lengths[0])
            {
                return;
            }
            assert!(self.now < end, "of {}, the logs hold {lengths:?}", self.made.len());
            self.run(millis(50));
        }
    }
}

pub(crate) fn message(packet: &Packet) -> Message {
    codec::decode(&packet.frame).unwrap()
}

/// The header that `message` offers, whether as a tip or for votes.
pub(crate) fn offered(message: Message) -> Option<Header> {
    match message {
        Message::Header(signed) | Message::Tip(signed) => Some(signed.header.clone()),
        _ => None,
    }
}
