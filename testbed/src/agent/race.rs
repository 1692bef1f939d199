//! The two clients of a front-running race: the victim, and the attacker at the leader's side.
//! `flashorder_faults::race` has the replicas' share.

use std::collections::{HashMap, VecDeque};
use std::time::Duration;

use flashorder_client::{Fate, Link, Pipeline};
use flashorder_faults::race;
use flashorder_types::{Committee, ReplicaId};
use tokio::time::{Instant, sleep_until};

use super::forgery::Forgery;
use crate::Error;
use crate::figures::Attacks;
use crate::script::Part;

pub(super) async fn run(
    committee: &Committee,
    part: &Part,
    links: &[Link],
    start: Instant,
) -> Result<Attacks, Error> {
    let Some(plan) = part.attackers.race else { return Ok(Attacks::default()) };
    let leader = committee.rules().fixed_leader.unwrap_or(ReplicaId(0));
    // The attacker cannot know of a victim before it reaches the leader.
    let head_start =
        links.get(leader.index()).map_or(Duration::ZERO, |link| link[0].delay) + plan.reaction;
    let (mut victims, mut copies) = tokio::try_join!(
        Pipeline::connect_with(committee, links),
        Pipeline::connect_with(committee, &part.attackers.from_leader),
    )?;
    let (mut forgery, mut score) = (Forgery::new(committee, race::FIRST_NONCE)?, Score::default());
    let (end, mut next, mut planned) = (start + part.duration, start, VecDeque::new());
    while next < end || !planned.is_empty() || victims.unsettled() + copies.unsettled() > 0 {
        let next_copy = planned.front().map(|&(due, _, _)| due);
        let mut fates = [Vec::new(), Vec::new()];
        let [of_victims, of_copies] = &mut fates;
        tokio::select! {
            () = sleep_until(next), if next < end => {
                let ((payload, expires_at), number) = (forgery.next(), score.attacks.races);
                let victim = race::victim(payload, expires_at);
                if let Some(copy) = race::copy(&victim, leader, committee.size()) {
                    victims.submit([(victim, number)], |number, fate| of_victims.push((number, fate)));
                    planned.push_back((Instant::now() + head_start, copy, number));
                    score.attacks.races += 1;
                }
                next += Duration::from_secs(1) / plan.per_second;
            }
            () = sleep_until(next_copy.unwrap_or(end)), if next_copy.is_some() => {
                let copy = planned.pop_front().map(|(_, copy, number)| (copy, number));
                copies.submit(copy, |number, fate| of_copies.push((number, fate)));
            }
            () = victims.advance(|number, fate| of_victims.push((number, fate))) => {}
            () = copies.advance(|number, fate| of_copies.push((number, fate))) => {}
            () = sleep_until(end + part.drain) => break,
        }
        for (side, fates) in fates.into_iter().enumerate() {
            fates.into_iter().for_each(|(number, fate)| score.settle(number, side, fate));
        }
    }
    Ok(score.attacks)
}

#[derive(Default)]
struct Score {
    attacks: Attacks,
    /// The fates of the victim and the copy, for races that have only one so far.
    open: HashMap<u64, [Option<Fate>; 2]>,
}

impl Score {
    fn settle(&mut self, number: u64, side: usize, fate: Fate) {
        let fates = self.open.entry(number).or_default();
        fates[side] = Some(fate);
        let [Some(victim), Some(copy)] = *fates else { return };
        self.open.remove(&number);
        let won = match (victim, copy) {
            (Fate::Committed { seq: victim, .. }, Fate::Committed { seq: copy, .. }) => {
                copy < victim
            }
            (Fate::Expired, Fate::Committed { .. }) => true,
            (Fate::Committed { .. }, Fate::Expired) => false,
            _ => return,
        };
        self.attacks.races_decided += 1;
        self.attacks.races_won += u64::from(won);
    }
}

#[cfg(test)]
mod tests {
    use flashorder_types::Outcome;

    use super::*;

    #[test]
    fn the_attacker_wins_only_with_a_copy_that_runs_before_the_victim() {
        let at = |seq| Fate::Committed { seq, outcome: Outcome::Applied(0) };
        let races =
            [[at(2), at(1)], [at(1), at(2)], [Fate::Expired, at(3)], [at(4), Fate::Unknown]];
        let mut score = Score::default();
        for side in [1, 0] {
            (0..).zip(races).for_each(|(number, fates)| score.settle(number, side, fates[side]));
        }
        assert_eq!((score.attacks.races_decided, score.attacks.races_won), (3, 2));
    }
}
