//! Fairness against the true receive orders, from the definitions and with no code of the engines.

use std::collections::BTreeMap;
use std::ops::Range;

use flashorder_types::{Committee, ReplicaId, TxId};
use foldhash::HashSet;

use super::evidence::Evidence;
use super::log::Log;
use super::waiting::{Ranks, Waiting};
use crate::report::{Checked, ensure};

/// The engines that promise anything inside a window.
const PROTECTING: [&str; 2] = ["flashorder-strict", "flashorder-majority"];

/// How many of the logs hold `a`, and either lack `b` or have it later.
fn ahead(a: &Ranks, b: &Ranks) -> usize {
    a.iter().zip(b).filter(|(a, b)| a < b).count()
}

/// Checks the entries that `committee` released, at the `positions`, against all later ones and the orders
/// in which its truthful replicas `received`. Returns how many
/// pairs had to be in order, and how many of those were inverted on a cycle.
///
/// A pair must be in order if the truthful replicas that saw it the other way round, together with
/// all the other replicas, are fewer than τ. That includes every pair on which γn agree.
pub(crate) fn audit(
    (committee, positions): (&Committee, Range<usize>),
    received: &BTreeMap<ReplicaId, Vec<TxId>>,
    log: &Log,
    evidence: &Evidence,
) -> Checked<(u64, u64)> {
    // An actor that keeps no logs promises nothing.
    if received.values().all(|order| order.is_empty()) {
        return Ok((0, 0));
    }
    let (rules, entries) = (committee.rules(), log.entries());
    let mut truth = vec![vec![u32::MAX; received.len()]; entries.len()];
    for (replica, order) in received.values().enumerate() {
        for (rank, id) in (0..).zip(order) {
            if let Some(seq) = log.position(id) {
                let first = &mut truth[seq as usize][replica];
                *first = rank.min(*first);
            }
        }
    }
    let (tau, untruthful) = (rules.params.tau(), rules.params.nodes - received.len());
    let (mut required, mut inverted) = (0, Vec::new());
    for (late, a) in entries.iter().enumerate() {
        for (early, b) in
            entries.iter().enumerate().take(late.min(positions.end)).skip(positions.start)
        {
            if a.window == b.window && !PROTECTING.contains(&&*rules.engine.name) {
                continue;
            }
            if ahead(&truth[early], &truth[late]) + untruthful < tau {
                inverted.push((early, late));
            } else {
                required += u64::from(ahead(&truth[late], &truth[early]) + untruthful < tau);
            }
        }
    }
    if inverted.is_empty() {
        return Ok((required, 0));
    }

    inverted.sort_unstable();
    let liars = committee.replicas().filter(|it| !received.contains_key(it)).collect();
    let mut evidence = Waiting::new(committee, liars, evidence.committed(committee)?, log);
    for at_height in inverted.chunk_by(|x, y| entries[x.0].height == entries[y.0].height) {
        let height = entries[at_height[0].0].height;
        let waiting = evidence.at(height);
        for of_one in at_height.chunk_by(|x, y| x.0 == y.0) {
            let reached = bound_by(entries[of_one[0].0].id, &waiting, tau);
            for &(early, late) in of_one {
                ensure!(
                    reached.contains(&entries[late].id),
                    Fairness,
                    "entry {late} was received before entry {early}, and the evidence at block \
                     {height} puts them on no cycle"
                );
            }
        }
    }
    Ok((required + inverted.len() as u64, inverted.len() as u64))
}

/// All that `start` reaches through binding pairs.
fn bound_by(start: TxId, waiting: &[(TxId, Ranks)], tau: usize) -> HashSet<TxId> {
    let (mut open, mut rest): (Vec<_>, Vec<_>) = waiting.iter().partition(|(id, _)| *id == start);
    let mut reached = HashSet::default();
    while let Some((id, from)) = open.pop() {
        reached.insert(*id);
        open.extend(rest.extract_if(.., |(_, to)| ahead(to, from) < tau));
    }
    reached
}
