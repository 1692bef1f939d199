//! Handovers, new members and learners, beside a liar.

use std::sync::atomic::Ordering::Relaxed;

use flashorder_checkpointer::snapshot_heights;
use flashorder_replica::wiring::Route;
use flashorder_replica::*;
use flashorder_types::epoch::{Approval, Charter, Handover};
use flashorder_types::messages::{CertifiedCheckpoint, Checkpoint, Message, Signatures, Stored};
use flashorder_types::storage::Table;
use flashorder_types::*;

use crate::five::{millis, rules};
use crate::world::*;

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
fn a_new_member_does_not_follow_a_rival_that_retired_keys_vouch_for() {
    // These processes stand for whoever holds the keys of the retired first committee.
    let mut world = World::new();
    let (in_office, rival) = (world.next([5, 6, 7, 8, 9], |_| {}), world.next(SAME, |_| {}));
    world.approve(&rival, &[0, 1, 2, 3]);
    let forged = world.transaction(30_000);
    world.submit(&forged);
    world.run(millis(1_000));
    assert!(world.has_logged(0, &forged));

    world.add(&in_office, Some(key(NEWCOMER)), world.first.clone());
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
    assert!(checks <= 1_000, "the checkpointer checked {checks} signatures");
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

#[test]
fn a_learner_with_the_newest_file_does_not_follow_retired_keys_that_never_hand_over() {
    // These processes stand for whoever holds the keys of the retired first committee.
    let mut world = World::new();
    world.add(&world.next([6, 7, 8, 9, 10], |_| {}), None, world.first.clone());
    let forged = world.transaction(30_000);
    world.submit(&forged);
    world.run(millis(10_000));
    assert!(world.has_logged(0, &forged));
    assert!(!world.has_logged(NEWCOMER, &forged), "it serves a fork of epoch 0");
}

#[test]
fn two_new_members_keep_the_order_of_10_mib_that_were_pending_however_far_away_they_are() {
    for round_trip in [100, 200, 400] {
        let mut world = World::new();
        let next = world.next([0, 1, 5, 6, LIAR], |_| {});
        let expiry = world.now.millis() + 55_000;
        world.last_in = (0..160).map(|it| Transaction::new(vec![it; 64 << 10], expiry)).collect();
        world.first_in = vec![Transaction::new("front-run", expiry)];
        world.round_trip = millis(round_trip);
        (5..7).for_each(|at| world.add(&next, Some(key(at)), world.first.clone()));
        world.approve(&next, &[0, 1, 2, 3]);
        world.run(millis(20_000));

        let log = world.log(0);
        let place = |it: &Transaction| log.iter().position(|id| *id == it.id()).expect("lost");
        let overtaken = world.last_in.iter().filter(|it| place(it) > place(&world.first_in[0]));
        assert_eq!(overtaken.count(), 0, "at a round trip of {round_trip} ms");
    }
}

#[test]
fn an_approval_that_was_held_up_does_not_replace_a_later_one_even_after_a_restart() {
    let mut world = World::new();
    let [dropped, preferred] = [64, 128].map(|size| world.next(SAME, |it| it.max_window = size));
    let signer = Signer::new(key(0), world.first.clone()).unwrap();
    let held_up = Approval::transaction(&signer, &dropped, world.now.millis() + 30_000);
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
    assert!(world.has_logged(0, &held_up));

    world.approve(&preferred, &[3]);
    assert!((0..5).all(|at| world.votes_in(at) == Some(1)));
}
