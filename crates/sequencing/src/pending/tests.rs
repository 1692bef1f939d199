//! Waiters: each is answered once, their memory is bounded, and nothing replicated depends on them.

use std::collections::BTreeMap;
use std::sync::Arc;

use flashorder_ordering::{Access, Engines, Params};
use flashorder_types::client::{Refusal, Verdict};
use flashorder_types::machine::{Action, Effects, Machine};
use flashorder_types::messages::{Content, Observations, Part, Verified};
use flashorder_types::pipeline::{Finding, Ordered, SubDag, Watch, Watched};
use flashorder_types::{
    ClientId, Committee, Component, Digest, GRACE, Height, Member, Page, Place, ReplicaId, Rules,
    Signature, SigningKey, Timestamp, Transaction, TxId,
};

use super::ids::{Ids, Interned};
use crate::{FairOrder, Input, Output, Sequencer};

const START: Timestamp = Timestamp(0);
const EXPIRED: Finding = Finding::Otherwise(Verdict::Expired);
const FORGOTTEN: Finding = Finding::Otherwise(Verdict::Refused(Refusal::Expired));

fn id(number: u64, second: u64) -> TxId {
    Transaction::copied(&number.to_be_bytes(), second * 1_000).id()
}

/// Each client has one ticket, which is its own number.
fn watch(ids: &mut Ids, ticket: u64, id: TxId, time: Timestamp) {
    ids.watch(ClientId(ticket), Watched { ticket, id, bytes: ticket as u32 }, time);
}

fn answers(ids: &mut Ids) -> Vec<(u64, Finding)> {
    let mut items = ids.take_answers().items;
    assert!(
        items.iter().all(|it| it.client == ClientId(it.ticket) && it.bytes == it.ticket as u32)
    );
    items.sort_by_key(|it| it.ticket);
    items.iter().map(|it| (it.ticket, it.finding)).collect()
}

#[track_caller]
fn slot_anew(ids: &mut Ids, id: TxId, has_body: bool, slot: u32) -> Option<Place> {
    let Interned::New(place) = ids.intern(id, has_body, slot) else { panic!("it is not new") };
    place
}

#[test]
fn each_repeat_is_answered_once_however_many_there_are() {
    let (mut ids, wanted) = (Ids::new(), id(0, 10));
    (0..66).for_each(|ticket| watch(&mut ids, ticket, wanted, START));
    watch(&mut ids, 66, id(1, 20), START);
    assert_eq!(answers(&mut ids), []);

    let place = slot_anew(&mut ids, wanted, true, 0);
    ids.release(wanted, place, 7);
    assert_eq!(answers(&mut ids), Vec::from_iter((0..66).map(|ticket| (ticket, Finding::At(7)))));
    ids.expire(wanted.expiry());
    assert_eq!(answers(&mut ids), []);
}

#[test]
fn waiters_are_told_expired_when_block_time_reaches_their_second_and_no_sooner() {
    let mut ids = Ids::new();
    for (ticket, second) in [(0, 3), (1, 1), (2, 2), (3, 30)] {
        watch(&mut ids, ticket, id(ticket, second), START);
    }
    let place = slot_anew(&mut ids, id(1, 1), true, 0);
    assert_eq!(ids.take_answers().next_expiry, Some(Timestamp::from_seconds(1)));
    ids.release(id(1, 1), place, 0);
    assert_eq!(ids.take_answers().next_expiry, Some(Timestamp::from_seconds(2)));

    ids.expire(Timestamp(1_999_999));
    assert_eq!(answers(&mut ids), []);
    ids.expire(Timestamp::from_seconds(2));
    assert_eq!(answers(&mut ids), [(2, EXPIRED)]);
    // One block may pass several seconds, and their grace too.
    ids.expire(Timestamp::from_seconds(100));
    assert_eq!(answers(&mut ids), [(0, EXPIRED), (3, EXPIRED)]);
    assert_eq!(ids.take_answers().next_expiry, None);
}

#[test]
fn a_late_asker_learns_the_truth_within_the_grace_and_is_never_told_expired_after_it() {
    let (mut ids, released, dropped) = (Ids::new(), id(0, 10), id(1, 10));
    let place = slot_anew(&mut ids, released, true, 0);
    ids.release(released, place, 7);
    let forgotten = released.expiry() + GRACE;
    watch(&mut ids, 0, released, START);
    assert_eq!(answers(&mut ids), [(0, Finding::At(7))]);
    for (time, expected) in [
        (released.expiry(), [Finding::At(7), EXPIRED]),
        (Timestamp(forgotten.0 - 1), [Finding::At(7), EXPIRED]),
        (forgotten, [FORGOTTEN, FORGOTTEN]),
    ] {
        ids.expire(time);
        watch(&mut ids, 0, released, time);
        watch(&mut ids, 1, dropped, time);
        assert_eq!(answers(&mut ids), [(0, expected[0]), (1, expected[1])], "at {time:?}");
    }
    assert_eq!(ids.seq(&released), None);
}

#[test]
fn a_stranger_keeps_its_slot_when_it_gets_a_waiter_or_a_body() {
    for waiter_first in [false, true] {
        let (mut ids, stranger) = (Ids::new(), id(0, 10));
        assert_eq!(slot_anew(&mut ids, stranger, false, 3), None);
        if !waiter_first {
            assert!(matches!(ids.intern(stranger, true, 4), Interned::Held(3)));
        }
        watch(&mut ids, 0, stranger, START);
        for has_body in [false, true] {
            assert!(matches!(ids.intern(stranger, has_body, 4), Interned::Held(3)));
        }
        ids.release(stranger, None, 7);
        assert_eq!(answers(&mut ids), [(0, Finding::At(7))]);
        assert!(matches!(ids.intern(stranger, false, 3), Interned::Released));
    }
}

#[test]
fn an_id_that_loses_its_slot_keeps_its_waiters_and_takes_the_next_slot_offered() {
    for is_stranger in [false, true] {
        let (mut ids, wanted) = (Ids::new(), id(0, 10));
        let place = slot_anew(&mut ids, wanted, !is_stranger, 3);
        watch(&mut ids, 0, wanted, START);
        ids.unslot(wanted, place);
        let place = slot_anew(&mut ids, wanted, false, 5);
        assert!(matches!(ids.intern(wanted, true, 6), Interned::Held(5)));
        assert_eq!(answers(&mut ids), []);
        ids.release(wanted, place, 7);
        assert_eq!(answers(&mut ids), [(0, Finding::At(7))]);
    }
}

#[test]
fn release_and_expiry_give_back_exactly_the_room_that_was_taken() {
    let mut ids = Ids::new();
    for lap in 1..20 {
        let (released, dropped) = (id(0, lap), id(1, lap));
        let time = Timestamp::from_seconds(lap as u32 - 1);
        for (ticket, id) in (0..).zip([released, dropped, released, dropped]) {
            watch(&mut ids, ticket, id, time);
        }
        let place = slot_anew(&mut ids, released, true, 0);
        ids.release(released, place, lap);
        ids.expire(dropped.expiry());
        let at = Finding::At(lap);
        assert_eq!(answers(&mut ids), [(0, at), (1, EXPIRED), (2, at), (3, EXPIRED)]);
        assert_eq!(ids.entries(), 4, "freed entries are used again");
    }
}

const PER_BLOCK: u64 = 20;
const BLOCK_MILLIS: u64 = 250;

/// A seeded source of numbers.
struct Dice(u64);

impl Dice {
    fn below(&mut self, limit: u64) -> u64 {
        self.0 += 1;
        id(self.0, 0).prefix() % limit
    }

    /// A transaction from long before the block at `height` to a little after it.
    fn near(&mut self, height: u64) -> Transaction {
        let back = [4u64, 12, 40][self.below(3) as usize] * PER_BLOCK;
        let newest = (height + 3) * PER_BLOCK;
        sent(newest - self.below(back.min(newest)))
    }

    /// Most of what was sent for the block at `height`, and a few others.
    fn share(&mut self, height: u64) -> Vec<Transaction> {
        let numbers = height * PER_BLOCK..(height + 1) * PER_BLOCK;
        let mut share: Vec<_> = numbers.filter(|_| self.below(8) > 0).map(sent).collect();
        share.extend((0..8).map(|_| self.near(height)));
        share
    }
}

fn sent(number: u64) -> Transaction {
    let expiry = number / PER_BLOCK * BLOCK_MILLIS + 100 + number % 7 * 600;
    Transaction::copied(&number.to_be_bytes(), expiry)
}

/// Replica 4 invents enough ids that its log is cut, and real ones go with them.
fn block(height: u64, dice: &mut Dice) -> SubDag {
    let time = Timestamp::from_millis(height * BLOCK_MILLIS);
    let part = |author, content| {
        let author = ReplicaId(author);
        Verified::trusted(Part { author, index: height, previous: Digest::default(), content })
    };
    let mut parts = vec![part(0, Content::Batch(dice.share(height)))];
    for author in 0..5 {
        let mut seen = Observations::default();
        if author == 4 && height.is_multiple_of(20) {
            let invented = (0..1_020).map(|it| id(u64::MAX - it, time.millis() / 1_000 + 2));
            invented.for_each(|id| seen.push(id, time));
        }
        dice.share(height).iter().for_each(|it| seen.push(it.id(), time));
        parts.push(part(author, Content::Segment(seen, Signature::default())));
    }
    SubDag { height: Height(height), version: flashorder_types::Version::LATEST, time, parts }
}

fn sequencer() -> Sequencer {
    let key = |seed| SigningKey::from_bytes(&[seed; 32]).verifying_key();
    let members = (0..5).map(|seed| Member::new(key(seed), "", "")).collect();
    let engine = "flashorder-strict";
    let mut rules =
        Rules::new(Params::new(5, 1), Component::named(engine), Component::named("log"));
    rules.limits.max_unready = 1_024;
    rules.limits.snapshot_interval = std::time::Duration::from_millis(BLOCK_MILLIS);
    let access = Arc::new(|_: &[u8]| Access::new(Vec::new(), Vec::new()));
    let actor = FairOrder::new(Engines::builtin().get(engine).unwrap(), access);
    let committee = Arc::new(Committee::new(members, rules).unwrap());
    Sequencer::new(committee, Box::new(actor))
}

fn restored(saved: &[u8], log: &[Transaction]) -> Sequencer {
    let mut sequencer = sequencer();
    sequencer.restore(saved).unwrap();
    sequencer.recall(&Page {
        window: 0,
        height: Height(0),
        time: START,
        first_seq: 0,
        previous: Digest::default(),
        transactions: log.to_vec(),
        outcomes: Vec::new(),
        outputs: Vec::new(),
    });
    sequencer
}

/// Asks about 40 ids, whose tickets are their places in `asked`, and gives the answers so far.
fn ask(
    sequencer: &mut Sequencer,
    height: u64,
    dice: &mut Dice,
    asked: &mut Vec<TxId>,
) -> Vec<(u64, Finding)> {
    let first = asked.len();
    asked.extend((0..40).map(|_| dice.near(height).id()));
    let items =
        (first..asked.len()).map(|it| Watched { ticket: it as u64, id: asked[it], bytes: 0 });
    let watch = Watch { client: ClientId(0), items: items.collect() };
    let mut effects = Effects::default();
    sequencer.handle(Input::Watch(vec![watch]), START, &mut effects);
    let [Action::Emit(Output::Answers(answers))] = &effects.immediate[..] else { panic!() };
    answers.items.iter().map(|it| (it.ticket, it.finding)).collect()
}

#[test]
fn sequencers_with_different_waiters_give_the_same_windows_and_snapshots() {
    let (mut alone, mut watched, mut restarted) = (sequencer(), sequencer(), sequencer());
    let (mut dice, mut log, mut asked, mut found) = (Dice(0), Vec::new(), Vec::new(), Vec::new());
    let replicated = |it: &Ordered| {
        (it.windows.clone(), it.saved.clone(), it.cut_cycle, it.checkpoint, it.deadline)
    };
    for height in (1..=80u64).chain([1_000]) {
        found.extend(ask(&mut watched, height.min(80), &mut dice, &mut asked));
        ask(&mut restarted, height.min(80), &mut dice, &mut Vec::new());
        let mut block = block(height, &mut dice);
        block.parts.retain(|_| height <= 80);
        let [plain, served, again] =
            [&mut alone, &mut watched, &mut restarted].map(|it| it.commit(&block).unwrap());
        assert!(replicated(&plain) == replicated(&served), "waiters changed block {height}");
        assert!(replicated(&plain) == replicated(&again), "a restart changed block {height}");
        found.extend(served.answers.items.iter().map(|it| (it.ticket, it.finding)));
        log.extend(plain.windows.concat());
        if height.is_multiple_of(7) {
            restarted = restored(&plain.saved.unwrap(), &log);
        }
    }

    let places: BTreeMap<_, _> = log.iter().map(Transaction::id).zip(0..).collect();
    assert_eq!(places.len(), log.len(), "a transaction was released twice");
    found.sort_by_key(|(ticket, _)| *ticket);
    assert!(found.iter().map(|(ticket, _)| *ticket).eq(0..asked.len() as u64));
    let mut tally = [0; 3];
    for (id, (_, finding)) in asked.iter().zip(found) {
        let truth = places.get(id).map_or(EXPIRED, |seq| Finding::At(*seq));
        assert!(finding == truth || finding == FORGOTTEN, "{id:?}: {finding:?}, not {truth:?}");
        tally[usize::from(finding == EXPIRED) + 2 * usize::from(finding == FORGOTTEN)] += 1;
    }
    assert!(tally.iter().all(|count| *count > 20), "{tally:?}");
}
