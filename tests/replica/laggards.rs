//! What a liar can do to a replica that is behind, or seems to be. Replica 0 is driven by hand.

use std::collections::BTreeSet;

use flashorder_checkpointer::{Checkpointer, Delivered, Input, Occupation, Output, Snapshot};
use flashorder_consensus::{self as consensus, Consensus};
use flashorder_mempool::Frontier;
use flashorder_types::machine::{Action, Effects, Machine, Recipient};
use flashorder_types::messages::*;
use flashorder_types::pipeline::{Reached, Saved};
use flashorder_types::storage::{Disk, Fences, MemoryDisk, Table, Write};
use flashorder_types::*;

use crate::five::{Five, START, millis, rules};
use crate::net::message;

/// A checkpointer that starts at genesis.
struct Laggard {
    five: Five,
    checkpointer: Checkpointer,
    now: Timestamp,
    head: Block,
    frontier: Frontier,
    /// Whom it has asked for pieces of a snapshot, and when.
    asked: Vec<(ReplicaId, Timestamp)>,
    downloading: bool,
}

impl Laggard {
    fn new() -> Self {
        let (five, mut disk) = (Five::new(rules()), MemoryDisk::default());
        disk.apply(Write::Put(Table::Fences.only(), codec::encode(&Fences::default())));
        let (signer, mut effects) = (five.signers[0].clone(), Effects::default());
        let (head, frontier) = (Block::genesis(5), Frontier::genesis(5));
        let checkpointer = Checkpointer::recover(
            signer,
            Tuning::default(),
            &disk,
            (&head, &frontier, None),
            START,
            &mut effects,
        );
        let mut laggard = Self {
            five,
            checkpointer: checkpointer.unwrap(),
            now: START + millis(3_600_000),
            head,
            frontier,
            asked: Vec::new(),
            downloading: false,
        };
        for peer in 1..4 {
            let answer =
                Attendance { nonce: START.0, progress: Progress::default(), headers: vec![] };
            laggard.tell(Input::Attendance(ReplicaId(peer), Verified::trusted(answer)));
        }
        laggard
    }

    fn note(&mut self, effects: Effects<Output>) {
        assert_eq!(effects.halt, None);
        for action in effects.immediate {
            match action {
                Action::Emit(Output::Occupied(with)) => {
                    self.downloading = with == Some(Occupation::Snapshot)
                }
                Action::Send(packet) => {
                    if let (Recipient::One(peer), Message::Fetch(_)) = (packet.to, message(&packet))
                    {
                        self.asked.push((peer, self.now));
                    }
                }
                Action::Emit(_) => {}
            }
        }
    }

    fn tell(&mut self, input: Input) {
        let mut effects = Effects::default();
        self.checkpointer.handle(input, self.now, &mut effects);
        self.note(effects);
    }

    fn wait(&mut self, span: u64) {
        let end = self.now + millis(span);
        while let Some(due) = self.checkpointer.deadline().filter(|due| *due <= end) {
            let mut effects = Effects::default();
            self.now = self.now.max(due);
            self.checkpointer.wake(self.now, &mut effects);
            self.note(effects);
        }
        self.now = end;
    }

    /// Tells it of a snapshot taken `ahead` milliseconds after the chain began.
    fn hear_of_snapshot(&mut self, height: u64, ahead: u64, first_chunk: Digest) -> Checkpoint {
        let checkpoint = Checkpoint {
            successor: None,
            height: Height(height),
            time: START + millis(ahead),
            entries: 0,
            log_digest: Digest::default(),
            state_digest: Digest::default(),
            snapshot: Some(first_chunk),
        };
        let signatures = self.five.quorum(Kind::Checkpoint, checkpoint.digest());
        let certified = Verified::trusted(CertifiedCheckpoint { checkpoint, signatures });
        self.tell(Input::Certified(certified));
        checkpoint
    }

    /// Executes a block every two seconds, each `step` milliseconds later than its parent.
    fn execute(&mut self, blocks: usize, step: u64) {
        for _ in 0..blocks {
            self.wait(2_000);
            self.execute_now(step, None);
        }
    }

    fn execute_now(&mut self, step: u64, reached: Option<Reached>) {
        let time = self.head.time.max(START) + millis(step);
        self.head = Block { time, ..self.five.child(&self.head, self.head.view.0 + 1) };
        let disk: &dyn Disk = &MemoryDisk::default();
        let sub_dag =
            self.frontier.advance(&self.head, &self.five.committee, disk).unwrap().unwrap();
        let block = Verified::trusted(self.five.certified(&self.head));
        self.tell(Input::Delivered(Delivered::new(&sub_dag, block, self.frontier.clone(), 0)));
        self.tell(Input::Executed(sub_dag.height, reached));
    }
}

#[test]
fn blocks_rationed_to_a_replica_far_behind_do_not_keep_it_from_a_snapshot() {
    for (case, ahead, step, downloads) in [
        ("losing ground", 3_600_000, 10, true),
        ("only keeping pace", 3_600_000, 2_000, true),
        ("gaining", 3_600_000, 3_000, false),
        ("slow but close", 20_000, 10, false),
    ] {
        let mut laggard = Laggard::new();
        laggard.hear_of_snapshot(10_000, ahead, Digest([1; 32]));
        laggard.execute(15, step);
        assert!(laggard.asked.is_empty(), "{case}: it gave up early");
        laggard.execute(5, step);
        assert_eq!(laggard.downloading, downloads, "{case}");
        assert_eq!(!laggard.asked.is_empty(), downloads, "{case}");
    }
}

#[test]
fn a_download_ends_when_crawling_execution_reaches_its_snapshot() {
    let mut peer = Laggard::new();
    peer.execute(21, 10);
    let saved = Saved { ordering: "o".into(), execution: "e".into(), remembered_from: 0 };
    let snapshot =
        Snapshot { block: peer.head, frontier: peer.frontier, saved: saved.clone(), base: None };

    let mut laggard = Laggard::new();
    let checkpoint = laggard.hear_of_snapshot(21, 1_800_000, snapshot.digest());
    laggard.execute(20, 10);
    laggard.hear_of_snapshot(10_000, 3_600_000, Digest([1; 32]));
    assert!(laggard.downloading);
    laggard.execute_now(10, Some(Reached { checkpoint, saved: Some(saved), frozen: None }));
    assert!(!laggard.downloading, "finishing it would move the replica backwards");
}

#[test]
fn a_peer_that_trickles_a_snapshot_does_not_keep_the_others_from_being_asked() {
    let (mut chunks, mut next) = (Vec::new(), None);
    for index in (0..200).rev() {
        let chunk = Chunk { height: Height(9), index, next, bytes: vec![0].into() };
        next = Some(chunk.digest());
        chunks.push(Verified::<Chunk>::trusted(chunk));
    }
    let mut laggard = Laggard::new();
    laggard.hear_of_snapshot(9, 1_000, next.unwrap());
    laggard.wait(3_000);
    let [(liar, began)] = laggard.asked[..] else { panic!("it asked {:?}", laggard.asked) };
    for chunk in chunks.into_iter().rev().take(100) {
        laggard.wait(90);
        laggard.tell(Input::Chunk(liar, chunk));
    }
    let peers: BTreeSet<_> = laggard.asked.iter().map(|(peer, _)| *peer).collect();
    assert_eq!(peers.len(), 4, "{:?}", laggard.asked);
    // An honest answer on a slow link looks the same, and is not asked for twice at once.
    assert!(laggard.asked[1].1 >= began + Tuning::default().catch_up_delay);
}

#[test]
fn a_replayed_timeout_does_not_make_us_flood_its_signer() {
    let (five, tuning) = (Five::new(rules()), Tuning::default());
    let (signer, genesis) = (five.signers[0].clone(), CertifiedBlock::genesis(5));
    let (disk, mut effects) = (MemoryDisk::default(), Effects::default());
    let mut replica =
        Consensus::recover(signer, tuning.clone(), &disk, &genesis, &mut effects).unwrap();
    let progress = Verified::trusted(five.progress(&genesis.block, 3));
    replica.handle(consensus::Input::Progress(ReplicaId(3), progress), START, &mut effects);

    let mut answers = |voter: usize, now| {
        let stale = Timeout::new(Progress::default(), &five.signers[voter]);
        let mut effects = Effects::default();
        for _ in 0..100 {
            replica.handle(consensus::Input::Timeout(stale.clone()), now, &mut effects);
        }
        let to = Recipient::One(five.signers[voter].id());
        effects.immediate.iter().filter(|it| matches!(it, Action::Send(it) if it.to == to)).count()
    };
    assert_eq!(answers(1, START), 1);
    assert_eq!(answers(2, START), 1);
    assert_eq!(answers(1, START + tuning.fetch_delay), 1);
}
