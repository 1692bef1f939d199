//! The committed logs as ordering must have seen them, derived with no code of ordering's.

use std::iter::Peekable;
use std::vec;

use flashorder_types::pipeline::SubDag;
use flashorder_types::{Committee, Height, ReplicaId, Timestamp, TxId, Version};
use foldhash::{HashMap, HashSet};

use super::log::Log;

/// Where a transaction stands in each of some logs; last, in those that lack it.
pub(super) type Ranks = Vec<u32>;

/// The committed logs, less what has left or expired, replayed a block at a time.
pub(super) struct Waiting<'a> {
    committee: &'a Committee,
    /// Only these may lose entries to `max_unready`, so an honest log that does is not excused.
    liars: Vec<ReplicaId>,
    blocks: Peekable<vec::IntoIter<SubDag>>,
    output: &'a Log,
    logs: Vec<Vec<TxId>>,
    bodies: HashSet<TxId>,
    time: Timestamp,
    version: Version,
}

impl<'a> Waiting<'a> {
    pub(super) fn new(
        committee: &'a Committee,
        liars: Vec<ReplicaId>,
        blocks: Vec<SubDag>,
        output: &'a Log,
    ) -> Self {
        Self {
            committee,
            liars,
            blocks: blocks.into_iter().peekable(),
            output,
            logs: vec![Vec::new(); committee.size()],
            bodies: HashSet::default(),
            time: Timestamp(0),
            version: Version::FIRST,
        }
    }

    /// What was waiting when the block at `height` was ordered. Heights must be asked for in order.
    pub(super) fn at(&mut self, height: Height) -> Vec<(TxId, Ranks)> {
        while let Some(block) = self.blocks.next_if(|block| block.height <= height) {
            self.drop_decided(block.height);
            self.drop_unready();
            self.add(&block);
            self.drop_decided(block.height);
        }
        let mut waiting = HashMap::<TxId, Ranks>::default();
        for (author, log) in self.logs.iter().enumerate() {
            for (rank, id) in (0..).zip(log) {
                waiting.entry(*id).or_insert_with(|| vec![u32::MAX; self.logs.len()])[author] =
                    rank;
            }
        }
        waiting.into_iter().collect()
    }

    fn add(&mut self, block: &SubDag) {
        (self.time, self.version) = (self.time.max(block.time), block.version);
        for part in &block.parts {
            self.bodies.extend(part.transactions().iter().map(|body| body.id()));
            if let Some(observed) = part.observations() {
                let log = &mut self.logs[part.author.index()];
                let mut logged: HashSet<_> = log.iter().copied().collect();
                log.extend(observed.ids().filter(|id| logged.insert(*id)));
            }
        }
    }

    /// Drops what has expired, or left before `height`.
    fn drop_decided(&mut self, height: Height) {
        let (output, time) = (self.output, self.time);
        let left = |seq| output.entries()[seq as usize].height < height;
        for log in &mut self.logs {
            log.retain(|id| id.expiry() > time && !output.position(id).is_some_and(left));
        }
    }

    /// Drops each liar's newest entries beyond `max_unready`.
    fn drop_unready(&mut self) {
        let limit = self.committee.limits().max_unready;
        for liar in self.liars.iter().map(|liar| liar.index()) {
            let in_quorum = |id| {
                self.logs.iter().filter(|log| log.contains(id)).count() >= self.committee.quorum()
            };
            let is_ready =
                |id| self.bodies.contains(id) && (self.version > Version::FIRST || in_quorum(id));
            let unready = self.logs[liar].iter().filter(|id| !is_ready(id));
            let excess: HashSet<_> = unready.skip(limit).copied().collect();
            self.logs[liar].retain(|id| !excess.contains(id));
        }
    }
}

#[cfg(test)]
mod tests {
    use flashorder_types::messages::{Observations, Part};
    use flashorder_types::{Digest, Member, Signer};

    use super::*;
    use crate::world::KEYS;

    #[test]
    fn only_a_liar_loses_its_newest_entries_without_bodies_and_only_after_their_block() {
        let mut rules = crate::plan::rules(5, "none");
        rules.limits.max_unready = 16;
        let members =
            KEYS[..5].iter().map(|key| Member::new(key.verifying_key(), "", "")).collect();
        let committee = std::sync::Arc::new(Committee::new(members, rules).unwrap());
        let mut seen = Observations::default();
        (1..=17).for_each(|id| seen.push(TxId([id; 32]), Timestamp(0)));
        let segment = |author: usize| {
            let signer = Signer::new(KEYS[author].clone(), committee.clone()).unwrap();
            Part::segment(&signer, 0, Digest::default(), seen.clone())
        };
        let block = |height, parts| SubDag {
            height: Height(height),
            version: Version::LATEST,
            time: Timestamp(1),
            parts,
        };
        let (blocks, log) =
            (vec![block(1, vec![segment(0), segment(1)]), block(2, Vec::new())], Log::default());
        let mut waiting = Waiting::new(&committee, vec![ReplicaId(1)], blocks, &log);
        let mut newest = |height| {
            waiting.at(Height(height)).into_iter().find(|it| it.0 == TxId([17; 32])).unwrap().1
        };
        assert_eq!(newest(1)[..2], [16, 16]);
        assert_eq!(newest(2)[..2], [16, u32::MAX]);
    }
}
