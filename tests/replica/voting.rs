//! Scripts for replica 0's consensus alone, with the other four played by hand.

use flashorder_consensus::{Consensus, Input, Output, leaders};
use flashorder_types::machine::{Action, Effects, Machine};
use flashorder_types::messages::*;
use flashorder_types::storage::MemoryDisk;
use flashorder_types::*;

use crate::five::{Five, START, millis, rules};

struct Script {
    five: Five,
    consensus: Consensus,
    now: Timestamp,
    view: View,
    committed: Vec<Block>,
    voted: Vec<BlockId>,
}

fn genesis() -> Block {
    Block::genesis(5)
}

impl Script {
    fn new() -> Self {
        let five = Five::new(rules());
        let consensus = Consensus::recover(
            five.signers[0].clone(),
            Tuning::default(),
            &MemoryDisk::default(),
            &CertifiedBlock::genesis(5),
            &mut Effects::default(),
        );
        let (committed, voted) = (Vec::new(), Vec::new());
        Self { five, consensus: consensus.unwrap(), now: START, view: View(1), committed, voted }
    }

    fn note(&mut self, effects: Effects<Output>) {
        assert_eq!(effects.halt, None);
        for action in effects.immediate.into_iter().chain(effects.durable) {
            match action {
                Action::Emit(Output::Commit(it)) => self.committed.push(it.block.clone()),
                Action::Emit(Output::Proposed(it)) => self.voted.push(it.block.id()),
                Action::Emit(Output::Voted(it)) => self.voted.push(it.block),
                Action::Emit(Output::View(view, _)) => self.view = view,
                _ => {}
            }
        }
    }

    fn tell(&mut self, input: Input) {
        let mut effects = Effects::default();
        self.consensus.handle(input, self.now, &mut effects);
        self.note(effects);
    }

    fn wake_at(&mut self, time: Timestamp) {
        let mut effects = Effects::default();
        self.now = time;
        self.consensus.wake(time, &mut effects);
        self.note(effects);
    }

    fn verified<T: Verify>(&self, message: T) -> Verified<T> {
        Verified::new(message, &self.five.committee).unwrap()
    }

    fn certify(&mut self, block: &Block) {
        self.tell(Input::Block(self.verified(self.five.certified(block))));
    }

    /// Proposes `block`, and says whether the replica voted for it.
    fn propose(&mut self, parent: &Block, block: &Block) -> bool {
        self.tell(Input::Proposal(self.verified(self.five.proposal(parent, block.clone()))));
        self.voted.contains(&block.id())
    }

    /// A chain from genesis with a block in each of these views.
    fn chain<const N: usize>(&self, views: [u64; N]) -> [Block; N] {
        let mut head = genesis();
        views.map(|view| {
            head = self.five.child(&head, view);
            head.clone()
        })
    }
}

#[test]
fn ancestors_that_commit_together_are_delivered_oldest_first() {
    // Every order in which the four blocks can arrive.
    let orders = (0..256).map(|code: usize| [0, 2, 4, 6].map(|shift| code >> shift & 3));
    for order in orders.filter(|order| (0..4).all(|place| order.contains(&place))) {
        let mut script = Script::new();
        let chain = script.chain([1, 3, 5, 6]);
        for place in order {
            assert_eq!(script.committed, [], "in the order {order:?}");
            script.certify(&chain[place]);
        }
        assert_eq!(script.committed, chain[..3], "in the order {order:?}");
    }
}

#[test]
fn a_certified_child_across_a_skipped_view_does_not_commit_its_parent() {
    let mut script = Script::new();
    let (doomed, winning) = (script.chain([1, 3]), script.chain([2, 4, 5]));
    doomed.iter().chain(&winning[..2]).for_each(|block| script.certify(block));
    assert_eq!(script.committed, []);
    script.certify(&winning[2]);
    assert_eq!(script.committed, winning[..2]);
}

#[test]
fn a_proposal_after_a_skipped_view_must_extend_the_newest_reported_block() {
    let script = Script::new();
    let ([first], [fork]) = (script.chain([1]), script.chain([3]));
    let mut proposal = script.five.proposal(&genesis(), fork);
    assert!(Verified::<Proposal>::new(proposal.clone(), &script.five.committee).is_ok());
    for timeouts in [Some(script.five.timeouts(&first, 2)), None] {
        proposal.timeouts = timeouts;
        assert!(Verified::<Proposal>::new(proposal.clone(), &script.five.committee).is_err());
    }
}

#[test]
fn a_repeated_vote_is_counted_once_and_does_not_block_the_certificate() {
    let mut script = Script::new();
    let [block] = script.chain([1]);
    for voter in 1..=4 {
        assert_eq!(script.view, View(1), "certified before voter {voter}");
        let vote = Vote::new(block.id(), &script.five.signers[voter]);
        (0..4).for_each(|_| script.tell(Input::Vote(vote.clone())));
    }
    assert_eq!(script.view, View(2));
}

#[test]
fn a_repeated_timeout_is_counted_once_and_does_not_block_the_view_change() {
    let mut script = Script::new();
    for voter in 1..=4 {
        assert_eq!(script.view, View(1), "abandoned before voter {voter}");
        let timeout = Timeout::new(Progress::default(), &script.five.signers[voter]);
        (0..4).for_each(|_| script.tell(Input::Timeout(timeout.clone())));
    }
    assert_eq!(script.view, View(2));
}

#[test]
fn a_block_no_later_than_its_parent_gets_no_vote() {
    for (offset, accepted) in [(-1, false), (0, false), (1, true)] {
        let mut script = Script::new();
        let [parent, mut block] = script.chain([1, 2]);
        script.certify(&parent);
        block.time = Timestamp(parent.time.0.strict_add_signed(offset));
        assert_eq!(script.propose(&parent, &block), accepted, "{offset} µs after its parent");
    }
}

#[test]
fn a_block_from_the_future_gets_a_vote_only_once_the_clock_is_within_the_skew() {
    let mut script = Script::new();
    let ([mut block], due) = (script.chain([1]), START + millis(50));
    block.time = due + script.five.committee.limits().max_clock_skew;
    assert!(!script.propose(&genesis(), &block));
    assert_eq!(script.consensus.deadline(), Some(due));
    script.wake_at(Timestamp(due.0 - 1));
    assert_eq!(script.voted, []);
    script.wake_at(due);
    assert_eq!(script.voted, [block.id()]);
}

#[test]
fn a_block_dated_before_the_skew_and_the_timeout_gets_no_vote() {
    for (age, accepted) in [(3_000, true), (3_001, false)] {
        let mut script = Script::new();
        let [block] = script.chain([1]);
        let block = Block { version: Version::SECOND, time: START.before(millis(age)), ..block };
        assert_eq!(script.propose(&genesis(), &block), accepted, "{age} ms old");
    }
}

#[test]
fn a_block_of_an_earlier_version_than_its_parent_gets_no_vote() {
    for (version, accepted) in [(Version::FIRST, false), (Version::SECOND, true)] {
        let mut script = Script::new();
        let parent = Block { version: Version::SECOND, ..script.five.child(&genesis(), 1) };
        script.certify(&parent);
        let block = Block { version, ..script.five.child(&parent, 2) };
        assert_eq!(script.propose(&parent, &block), accepted, "version {version}");
    }
}

#[test]
fn a_leader_cannot_exclude_a_rival_pardon_a_friend_or_lead_out_of_turn() {
    type Change = fn(&mut Block);
    let changes: [(Change, bool); 4] = [
        (|_| {}, true),
        (|block| block.reputations[4].until = View(99), false),
        (|block| block.reputations[1] = Reputation::default(), false),
        (|block| block.author = ReplicaId(3), false),
    ];
    for (case, (change, accepted)) in changes.into_iter().enumerate() {
        let mut script = Script::new();
        let [mut block] = script.chain([2]);
        change(&mut block);
        assert_eq!(script.propose(&genesis(), &block), accepted, "case {case}");
    }
}

#[test]
fn a_failed_leader_is_skipped_until_its_time_is_up_and_it_has_a_header_committed() {
    let five = Five::new(rules());
    let extend = |mut head: Block, blocks| {
        let mut led = 0;
        for _ in 0..blocks {
            head = five.child(&head, head.view.0 + 1);
            led += usize::from(head.author == ReplicaId(1));
        }
        (head, led)
    };
    let speak = |parent: &Block| {
        let mut block = five.child(parent, parent.view.0 + 1);
        block.cut[ReplicaId(1)] += 1;
        block.reputations = leaders::reputations(parent, block.view, &block.cut, 1);
        block
    };
    // Replica 1 fails to lead view 1.
    let excluded = five.child(&genesis(), 2);
    let (still_silent, led) = extend(excluded.clone(), 200);
    assert_eq!(led, 0);
    assert_eq!(extend(speak(&still_silent), 5).1, 1);

    let (served, led) = extend(speak(&excluded), 30);
    assert_eq!(led, 0);
    assert_eq!(extend(served, 6).1, 1);
}

#[test]
fn no_more_than_f_leaders_are_ever_excluded() {
    let five = Five::new(rules());
    let mut head = genesis();
    for gap in [2, 3, 7, 100, 1 << 40, 2] {
        head = five.child(&head, head.view.0 + gap);
        assert_eq!(
            head.reputations.iter().filter(|it| it.until != View(0)).count(),
            1,
            "after {gap}"
        );
    }
}

#[test]
fn a_block_that_contradicts_our_checkpoint_gets_no_vote() {
    let (ours, other) = (Digest([1; 32]), Digest([2; 32]));
    for (replay, accepted) in [
        (None, true),
        (Some((Height(7), ours)), true),
        (Some((Height(7), other)), false),
        // We have not got there, and do not wait.
        (Some((Height(8), other)), true),
    ] {
        let mut script = Script::new();
        script.tell(Input::Checkpoint(Height(7), ours));
        let [block] = script.chain([1]);
        assert_eq!(script.propose(&genesis(), &Block { replay, ..block }), accepted, "{replay:?}");
    }
}
