use flashorder_network::MAX_CLIENT_FRAME;
use flashorder_types::client::Request;
use flashorder_types::codec;

use super::*;

const ALL: Set = 0b11111;
const BUSY: Verdict = Verdict::Refused(Refusal::Busy);

fn at(seq: u64) -> Verdict {
    Verdict::Committed { seq, outcome: Outcome::Applied(0) }
}

fn committed(seq: u64) -> Fate {
    Fate::Committed { seq, outcome: Outcome::Applied(0) }
}

/// Five connected replicas with f = 1.
struct Scene {
    tracker: Tracker<u64>,
    now: Timestamp,
    fates: Vec<(u64, Fate)>,
}

impl Scene {
    fn new() -> Self {
        let mut tracker = Tracker::new(5, 1, Limits::default());
        (0..5).for_each(|replica| tracker.link_up(replica));
        Self { tracker, now: Timestamp(0), fates: Vec::new() }
    }

    /// With `count` transactions sent to everyone.
    fn sent(count: usize) -> Self {
        let mut scene = Self::new();
        scene.add(count, 1);
        scene.frames(ALL);
        scene
    }

    fn add(&mut self, count: usize, size: usize) {
        let transaction = Transaction::new(vec![0; size], self.now.millis() + 10_000);
        for _ in 0..count {
            let ticket = self.tracker.slots.end();
            self.tracker.add(self.now, transaction.clone(), ticket).unwrap();
        }
    }

    fn frames(&mut self, ready: Set) -> Vec<(Set, Vec<u64>)> {
        self.tracker.release(self.now, &mut |tag, fate| self.fates.push((tag, fate)));
        let frames = std::iter::from_fn(|| self.tracker.next_frame(self.now, ready));
        let tickets = |(to, frame): (Set, Bytes)| {
            assert!(frame.len() <= MAX_CLIENT_FRAME);
            let Ok(Request::Submit(submissions)) = codec::decode(&frame) else { panic!() };
            (to, submissions.iter().map(|submission| submission.ticket).collect())
        };
        frames.map(tickets).collect()
    }

    fn say(&mut self, replicas: Set, ticket: u64, verdict: Verdict) {
        for replica in members(replicas) {
            let settled = &mut |tag, fate| self.fates.push((tag, fate));
            self.tracker.receive(self.now, replica, &[Receipt { ticket, verdict }], settled);
        }
    }

    fn grant(&mut self, replicas: Set, window: u32, pause_us: u32) {
        let credit = Credit { window, bytes: u32::MAX, pause_us };
        members(replicas).for_each(|it| self.tracker.credit(it, credit));
    }

    fn lose(&mut self, replica: usize) {
        self.tracker.link_down(replica, &mut |tag, fate| self.fates.push((tag, fate)));
    }

    fn wait(&mut self, millis: u64) {
        self.now = self.now + Duration::from_millis(millis);
        self.tracker.give_up(self.now, &mut |tag, fate| self.fates.push((tag, fate)));
    }
}

#[test]
fn a_liar_cannot_confirm_block_or_reject() {
    let mut scene = Scene::sent(2);
    for ticket in [0, 2, 64, u64::MAX] {
        for verdict in [at(9), at(9), at(7), BUSY, Verdict::Expired] {
            scene.say(0b1, ticket, verdict);
        }
    }
    scene.say(0b1, 1, Verdict::Refused(Refusal::TooLarge));
    scene.say(0b10, 0, at(7));
    scene.say(0b10, 1, Verdict::Expired);
    assert_eq!(scene.fates, []);
    scene.say(0b11100, 0, at(7));
    scene.say(0b11100, 1, Verdict::Expired);
    assert_eq!(scene.fates, [(0, committed(7)), (1, Fate::Expired)]);
}

#[test]
fn reconnecting_earns_no_second_vote() {
    let mut scene = Scene::sent(2);
    scene.say(0b1, 0, at(9));
    scene.lose(0);
    scene.tracker.link_up(0);
    assert_eq!(scene.frames(ALL), [(0b1, vec![1])]);
    scene.say(0b1, 0, at(9));
    assert_eq!(scene.fates, []);
}

#[test]
fn a_replica_that_is_behind_catches_up_in_order_on_what_is_unsettled() {
    let mut scene = Scene::new();
    scene.add(3, 1);
    assert_eq!(scene.frames(0b01111), [(0b01111, vec![0, 1, 2])]);
    scene.say(0b11, 1, at(0));
    scene.add(1, 1);
    assert_eq!(scene.frames(ALL), [(0b01111, vec![3]), (0b10000, vec![0, 2, 3])]);
    scene.add(1, 1);
    assert_eq!(scene.frames(ALL), [(ALL, vec![4])]);
}

#[test]
fn rejection_takes_every_connected_replica_and_the_majority_names_the_reason() {
    let mut scene = Scene::new();
    scene.lose(4);
    scene.add(1, 1);
    scene.frames(0b01111);
    scene.say(0b0111, 0, Verdict::Refused(Refusal::TooFarAhead));
    assert_eq!(scene.fates, []);
    scene.say(0b1000, 0, Verdict::Refused(Refusal::TooLarge));
    assert_eq!(scene.fates, [(0, Fate::Rejected(Refusal::TooFarAhead))]);
}

#[test]
fn what_a_lost_replica_may_have_taken_is_not_rejected() {
    let mut scene = Scene::sent(1);
    scene.say(0b01111, 0, BUSY);
    scene.lose(4);
    scene.wait(25);
    assert_eq!(scene.frames(0b01111).len(), 4);
    scene.say(0b01111, 0, BUSY);
    scene.wait(19_974);
    assert_eq!(scene.fates, []);
    scene.wait(1);
    assert_eq!(scene.fates, [(0, Fate::Unknown)]);
}

#[test]
fn busy_replicas_are_asked_again_with_growing_pauses() {
    let mut scene = Scene::sent(1);
    scene.say(0b1, 0, at(3));
    scene.say(0b11100, 0, Verdict::Refused(Refusal::Expired));
    for pause in [25, 25, 50, 100, 200, 400, 800, 800] {
        scene.say(0b10, 0, BUSY);
        scene.wait(pause - 1);
        assert_eq!(scene.frames(ALL), []);
        scene.wait(1);
        assert_eq!(scene.frames(ALL), [(0b10, vec![0])]);
    }
    scene.say(0b10, 0, at(3));
    assert_eq!(scene.fates, [(0, committed(3))]);
}

#[test]
fn large_batches_are_cut_into_frames_that_fit() {
    for (count, size) in [(10_000, 1), (5_000, 127), (50, 64 << 10)] {
        let mut scene = Scene::new();
        scene.add(count, size);
        let tickets: Vec<_> = scene.frames(ALL).into_iter().flat_map(|frame| frame.1).collect();
        assert_eq!(tickets, (0..count as u64).collect::<Vec<_>>());
    }
}

#[test]
fn what_exceeds_a_limit_is_refused_until_there_is_room() {
    let refusal = |scene: &mut Scene, size| {
        scene.tracker.add(scene.now, Transaction::new(vec![0; size], 0), 0).unwrap_err().1
    };
    let mut scene = Scene::new();
    assert_eq!(refusal(&mut scene, (64 << 10) + 1), Refusal::TooLarge);
    for (count, size) in [(262_144, 1), (4_096, 64 << 10), (262_144, 1)] {
        scene.add(count, size);
        scene.grant(ALL, u32::MAX, 0);
        scene.tracker.release(scene.now, &mut |_, fate| panic!("{fate:?}"));
        assert_eq!(refusal(&mut scene, 1), Refusal::Busy);
        scene.wait(20_000);
        assert_eq!(scene.tracker.unsettled(), 0);
    }
}

#[test]
fn all_replicas_are_sent_what_the_credit_of_more_than_the_liars_allows() {
    let mut scene = Scene::new();
    scene.grant(0b00001, 0, u32::MAX);
    scene.grant(0b00010, 2, 0);
    scene.grant(0b11100, 1_000, 0);
    scene.add(4, 1);
    assert_eq!((scene.frames(ALL), scene.tracker.room()), (vec![(ALL, vec![0, 1])], 0));
    scene.say(0b110, 0, at(0));
    assert_eq!(scene.frames(ALL), [(ALL, vec![2])]);
    scene.grant(0b00010, 10, 0);
    assert_eq!((scene.frames(ALL), scene.tracker.room()), (vec![(ALL, vec![3])], 7));
}

#[test]
fn large_payloads_reach_the_credit_in_bytes_first() {
    let mut scene = Scene::new();
    let credit = Credit { window: 100, bytes: 2_500, pause_us: 0 };
    members(ALL).for_each(|replica| scene.tracker.credit(replica, credit));
    scene.add(1, 1_000);
    assert_eq!(scene.tracker.room(), 2);
    scene.add(4, 1_000);
    assert_eq!(scene.frames(ALL), [(ALL, vec![0, 1, 2])]);
    scene.say(0b11, 0, at(0));
    assert_eq!(scene.frames(ALL), [(ALL, vec![3])]);
}

#[test]
fn frames_keep_the_pause_only_while_something_is_unsettled() {
    let mut scene = Scene::sent(1);
    scene.grant(ALL, 100, 30_000);
    assert_eq!(scene.tracker.pause_left(scene.now), Duration::from_millis(30));
    scene.add(2, 1);
    assert_eq!(scene.tracker.pause_left(scene.now), Duration::ZERO);
    assert_eq!(scene.frames(ALL), []);
    assert_eq!(scene.tracker.deadline(scene.now), Some(Timestamp::from_millis(30)));
    scene.wait(30);
    assert_eq!(scene.frames(ALL), [(ALL, vec![1, 2])]);
    scene.add(1, 1);
    (0..3).for_each(|ticket| scene.say(0b11, ticket, at(ticket)));
    assert_eq!(scene.frames(ALL), [(ALL, vec![3])]);
    assert_eq!(scene.tracker.deadline(scene.now), None);
}

#[test]
fn what_waits_for_half_its_life_is_rejected_unsent_and_the_line_then_stays_short() {
    let mut scene = Scene::new();
    scene.grant(ALL, 1, 0);
    scene.add(2, 1);
    scene.wait(4_999);
    scene.add(1, 1);
    assert_eq!((scene.frames(ALL), &scene.fates), (vec![(ALL, vec![0])], &vec![]));
    scene.wait(1);
    assert_eq!(scene.frames(ALL), []);
    assert_eq!(scene.fates, [(1, Fate::Rejected(Refusal::Busy))]);
    let another = Transaction::new("x", u64::MAX);
    assert_eq!(scene.tracker.add(scene.now, another, 9), Err((9, Refusal::Busy)));
    scene.say(0b11, 0, at(0));
    assert_eq!(scene.frames(ALL), [(ALL, vec![2])]);
    scene.add(3, 1);
}

#[test]
fn the_table_matches_a_map_whatever_order_tickets_leave_in() {
    use rand::{Rng, SeedableRng};
    let mut rng = rand::rngs::StdRng::seed_from_u64(1);
    let (mut table, mut model) = (TicketMap::new(), std::collections::BTreeSet::new());
    for step in 0..20_000 {
        let near = (table.end() + 2).saturating_sub(rng.random_range(0..300));
        if step % 4_000 < 2_000 && rng.random_bool(0.2) {
            model.insert(table.end());
            table.push(table.end());
        } else {
            assert_eq!(table.remove(near), model.take(&near));
        }
        if step % 50 == 0 {
            let found = table.iter_from(near).map(|(ticket, value)| (ticket, *value));
            assert!(found.eq(model.range(near..).map(|&ticket| (ticket, ticket))));
            assert_eq!(table.len(), model.len());
        }
    }
}
