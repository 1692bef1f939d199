//! Bugs planted in every replica, to show that the checks catch them. Only tests compile this.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use flashorder_consensus as consensus;
use flashorder_mempool::{batch_store, primary};
use flashorder_ordering::{Engine, Window};
use flashorder_replica::wiring::{Input, Route};
use flashorder_replica::{DEFAULT_ENGINE, Plugins, StageId};
use flashorder_sequencing::{ActorError, Decision, OrderingActor, Pending};
use flashorder_types::machine::{Action, Effects};
use flashorder_types::messages::{HeaderVote, Message, Timeout, Verified, Vote};
#[cfg(debug_assertions)]
use flashorder_types::planted::{Defect, plant};
use flashorder_types::storage::{Table, Write};
use flashorder_types::{Digest, ReplicaId, Signer, codec};
use rayon::prelude::*;

use crate::host::Host;
use crate::plan::Plan;
use crate::world::{KEYS, World};
use crate::{Check, Options, Run};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Bug {
    /// n − f − 1 votes or timeouts make a certificate.
    SmallQuorum,
    /// Consensus sends what it signs without waiting for the disk.
    EarlyVote,
    /// Whatever is ready is released.
    NoHeldSet,
    /// A restart forgets the last view voted in.
    ForgottenView,
    /// A block is committed on its own certificate, without a child from the next view.
    HastyCommit,
    /// Blocks that commit together are delivered newest first.
    ReversedAncestors,
    /// One that lies inside a stage, where the simulator cannot reach.
    #[cfg(debug_assertions)]
    Inner(Defect),
}

#[derive(Default)]
pub(crate) struct Planted {
    bug: Option<Bug>,
    signers: Vec<Signer>,
    voters: BTreeMap<(usize, Digest), BTreeSet<ReplicaId>>,
}

impl Planted {
    pub(crate) fn before_start(&self, host: &mut Host) {
        if self.bug == Some(Bug::ForgottenView) {
            host.storage.disk.apply(Write::Delete(Table::Safety.only()));
        }
    }

    /// A quorum that is one short is made up with a vote that was never cast.
    pub(crate) fn on_input(&mut self, host: usize, input: &Input) -> Option<Input> {
        use consensus::Input::{Proposal, Timeout as TimedOut, Vote as Voted};
        self.bug.filter(|bug| *bug == Bug::SmallQuorum)?;
        let (subject, voter) = match input {
            Input::Primary(primary::Input::Vote(vote)) => (vote.header, vote.voter),
            Input::Consensus(Proposal(it)) => (it.digest(), it.block.author),
            Input::Consensus(Voted(vote)) => (vote.digest(), vote.voter),
            Input::Consensus(TimedOut(it)) => (Digest::of("view", &it.progress.view()), it.voter),
            _ => return None,
        };
        let voters = self.voters.entry((host, subject)).or_default();
        if !voters.insert(voter) || voters.len() + 1 != self.signers[0].committee().quorum() {
            return None;
        }
        let absent = self.signers.iter().find(|signer| !voters.contains(&signer.id()))?;
        Some(match input {
            Input::Consensus(Proposal(it)) => {
                Input::Consensus(Voted(Vote::new(it.block.id(), absent)))
            }
            Input::Consensus(Voted(vote)) => Input::Consensus(Voted(Vote::new(vote.block, absent))),
            Input::Consensus(TimedOut(it)) => {
                Input::Consensus(TimedOut(Timeout::new(it.progress.clone(), absent)))
            }
            _ => Input::Primary(primary::Input::Vote(Verified::trusted(HeaderVote::new(
                subject, absent,
            )))),
        })
    }

    pub(crate) fn on_effects(&self, stage: StageId, mut effects: Effects<Route>) -> Effects<Route> {
        match self.bug.filter(|_| stage == StageId::Consensus) {
            Some(Bug::EarlyVote) => effects.immediate.append(&mut effects.durable),
            Some(Bug::HastyCommit) => {
                let commit = |write: &Write| match write {
                    Write::Put(key, record) if key.table == Table::Certified => {
                        let Ok(Message::Block(it)) = codec::decode(record) else { return None };
                        Some(Write::Put(Table::Blocks.at(it.block.height().0), record.clone()))
                    }
                    _ => None,
                };
                let commits: Vec<_> = effects.writes.iter().filter_map(commit).collect();
                effects.writes.extend(commits);
            }
            Some(Bug::ReversedAncestors) => {
                let is_commit = |action: &mut Action<Route>| {
                    matches!(
                        action,
                        Action::Emit(Route::Stage(Input::BatchStore(batch_store::Input::Commit(
                            _
                        ))))
                    )
                };
                let commits: Vec<_> = effects.immediate.extract_if(.., is_commit).collect();
                effects.immediate.extend(commits.into_iter().rev());
            }
            _ => {}
        }
        effects
    }
}

/// The strict engine behind a release rule that holds nothing back.
struct Unheld(Arc<dyn Engine>);

impl OrderingActor for Unheld {
    fn order(&mut self, pending: &Pending) -> Result<Decision, ActorError> {
        let mut slots: Vec<u32> =
            (0..).zip(pending.ready()).filter(|it| it.1).map(|it| it.0).collect();
        if slots.is_empty() {
            return Ok(Decision::default());
        }
        slots.sort_by_key(|&slot| pending.id(slot));
        let place = |slot: &u32| slots.iter().position(|it| it == slot).map(|place| place as u32);
        let rows = pending.logs().iter().map(|log| log.iter().filter_map(place).collect());
        let window = Window::new(slots.len(), rows.collect()).map_err(ActorError::new)?;
        let order = self.0.order(&window, &pending.rules().params).map_err(ActorError::new)?;
        let order: Vec<_> = order.sequence().iter().map(|&place| slots[place as usize]).collect();
        let windows = order.chunks(pending.rules().limits.max_window);
        Ok(Decision::new(windows.map(<[u32]>::to_vec).collect()))
    }
}

fn run(seed: u64, bug: Option<Bug>) -> Run {
    #[cfg(debug_assertions)]
    plant(if let Some(Bug::Inner(defect)) = bug { Some(defect) } else { None });
    let mut plugins = Plugins::builtin();
    if bug == Some(Bug::NoHeldSet) {
        let engine = plugins.engines.get(DEFAULT_ENGINE).unwrap();
        plugins.actors.register(DEFAULT_ENGINE, move |_| Ok(Unheld(engine.clone())));
    }
    let mut world = World::new(Plan::new(seed, &Options::default()), &plugins);
    let signers = KEYS
        .iter()
        .filter_map(|key| Signer::new(key.clone(), world.committees[0].clone()))
        .collect();
    world.planted = Planted { bug, signers, voters: BTreeMap::new() };
    world.run()
}

/// Finds the first seed at which `bug` fails `check`, and makes sure that the seed is otherwise clean.
/// Any change to the protocol moves that seed, so it is searched for and not pinned.
fn is_caught(bug: Bug, check: Check) {
    let caught = |seed| {
        let violation = run(seed, Some(bug)).violation?;
        (violation.check == check).then_some((seed, violation))
    };
    let blocks = (0..125).map(|block| (block * 16..(block + 1) * 16u64).into_par_iter());
    let found = blocks.map(|seeds| seeds.find_map_first(caught)).find_map(|found| found);
    let (seed, violation) = found.expect("no seed catches the bug");
    println!("{bug:?} is caught at seed {seed}: {violation}");
    assert_eq!(run(seed, None).violation, None);
}

#[test]
fn a_quorum_one_too_small_breaks_agreement() {
    is_caught(Bug::SmallQuorum, Check::Agreement);
}

#[test]
fn a_vote_sent_before_it_is_durable_leads_to_two_signatures() {
    is_caught(Bug::EarlyVote, Check::OneSignature);
}

#[test]
fn releasing_without_a_held_set_is_unfair() {
    is_caught(Bug::NoHeldSet, Check::Fairness);
}

#[test]
fn forgetting_the_last_voted_view_leads_to_two_signatures() {
    is_caught(Bug::ForgottenView, Check::OneSignature);
}

#[test]
fn committing_on_one_certificate_breaks_agreement() {
    is_caught(Bug::HastyCommit, Check::Agreement);
}

#[test]
fn delivering_ancestors_newest_first_breaks_agreement() {
    is_caught(Bug::ReversedAncestors, Check::Agreement);
}

#[cfg(debug_assertions)]
mod inner {
    use super::*;

    #[test]
    fn a_vote_for_a_tip_that_is_not_held_breaks_agreement() {
        is_caught(Bug::Inner(Defect::BlindVote), Check::Agreement);
    }

    #[test]
    fn pending_transactions_that_change_their_order_at_a_handover_are_unfair() {
        is_caught(Bug::Inner(Defect::SortedCarry), Check::Fairness);
    }

    #[test]
    fn ids_that_are_forgotten_at_a_handover_run_twice() {
        is_caught(Bug::Inner(Defect::ForgetfulEpoch), Check::ExactlyOnce);
    }

    #[test]
    fn a_tip_that_never_asks_for_votes_breaks_the_bound() {
        is_caught(Bug::Inner(Defect::NoFallback), Check::Timely);
    }

    #[test]
    fn a_part_that_outlives_the_inbox_damages_the_store() {
        is_caught(Bug::Inner(Defect::DanglingPart), Check::Health);
    }

    #[test]
    fn a_fetch_timer_that_the_author_can_restart_breaks_the_bound() {
        is_caught(Bug::Inner(Defect::ResettableFetch), Check::Timely);
    }

    #[test]
    fn a_body_that_dies_before_its_id_breaks_the_bound() {
        is_caught(Bug::Inner(Defect::TwoClocks), Check::Timely);
    }

    #[test]
    fn an_honest_log_that_loses_entries_breaks_the_bound() {
        is_caught(Bug::Inner(Defect::DroppedEntries), Check::Timely);
    }

    #[test]
    fn repeats_that_cost_nothing_make_a_replica_refuse_what_it_took() {
        is_caught(Bug::Inner(Defect::FreeRepeats), Check::Receipts);
    }

    #[test]
    fn certificates_fetched_late_break_the_bound() {
        is_caught(Bug::Inner(Defect::SlowCertificates), Check::Timely);
    }

    #[test]
    fn a_quota_charged_to_the_latest_expiry_breaks_the_bound() {
        is_caught(Bug::Inner(Defect::LatestExpiry), Check::Timely);
    }
}
