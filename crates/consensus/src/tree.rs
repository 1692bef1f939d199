//! The blocks above the last commit, and the commit rule.
//!
//! A block is stored before we vote for it, and a certified one before we vote for its child. So
//! after any crash, every block under a certificate is still held by honest replicas.

use std::collections::{BTreeMap, BTreeSet};

use flashorder_types::machine::Effects;
use flashorder_types::messages::{
    Block, BlockId, CertifiedBlock, Message, QuorumCertificate, Signatures, Stored, Verified,
};
use flashorder_types::storage::{Disk, DiskError, Table, Write};
use flashorder_types::{Height, View};

use crate::Output;

/// How far above the commit a block may be if its parent is unknown, how far the commit may run
/// ahead of delivery, and how many blocks one request is answered with.
pub(crate) const BLOCK_WINDOW: u64 = 256;

/// The most blocks held without a certificate, and certificates without a block. The oldest go.
const MAX_UNPAIRED: usize = 1_024;

#[derive(Debug)]
pub(crate) struct Tree {
    committed: BlockId,
    committed_block: Block,
    /// Ids sort by view, so parents come before their children.
    certified: BTreeMap<BlockId, Verified<CertifiedBlock>>,
    /// Those of `certified` that descend from the commit with no block missing.
    connected: BTreeSet<BlockId>,
    /// Blocks that we voted for.
    candidates: BTreeMap<BlockId, Block>,
    certificates: BTreeMap<BlockId, Signatures>,
    /// Whether `connected` is out of date, or a commit had to wait.
    unsettled: bool,
}

impl Tree {
    /// The tree above `committed`, as stored.
    pub(crate) fn recover(committed: Block, disk: &dyn Disk) -> Result<Self, DiskError> {
        let certified = CertifiedBlock::load_from(disk, Table::Certified.at(0))
            .map(|stored| stored.map(|it| (it.block.id(), it)));
        let candidates = disk
            .load_from::<Block>(Table::Candidates.at(0))
            .map(|stored| stored.map(|(_, block)| (block.id(), block)));
        Ok(Self {
            committed: committed.id(),
            committed_block: committed,
            certified: certified.collect::<Result<_, _>>()?,
            connected: BTreeSet::new(),
            candidates: candidates.collect::<Result<_, _>>()?,
            certificates: BTreeMap::new(),
            unsettled: true,
        })
    }

    pub(crate) fn committed(&self) -> BlockId {
        self.committed
    }

    /// The last committed block, or a certified one above it.
    pub(crate) fn get(&self, id: &BlockId) -> Option<&Block> {
        let above = || self.certified.get(id).map(|certified| &certified.block);
        (*id == self.committed).then_some(&self.committed_block).or_else(above)
    }

    pub(crate) fn newest_certificate(&self) -> Option<QuorumCertificate> {
        self.certified.last_key_value().map(|(_, block)| block.certificate())
    }

    pub(crate) fn is_connected(&self, id: &BlockId) -> bool {
        *id == self.committed || self.connected.contains(id)
    }

    pub(crate) fn connected_height(&self) -> Height {
        self.connected.last().unwrap_or(&self.committed).height
    }

    pub(crate) fn uncommitted_from(
        &self,
        from: Height,
    ) -> impl Iterator<Item = &Verified<CertifiedBlock>> {
        let wanted = self.certified.iter().filter(move |(id, _)| id.height >= from);
        wanted.map(|(_, block)| block).take(BLOCK_WINDOW as usize)
    }

    /// The block that we voted for in `view`, if that was our last vote.
    pub(crate) fn candidate_in(&self, view: View) -> Option<&Block> {
        self.candidates.values().next_back().filter(|block| block.view == view)
    }

    pub(crate) fn add_candidate(&mut self, block: Block, effects: &mut Effects<Output>) {
        effects.put(Table::Candidates.at(block.view.0), &block);
        self.candidates.insert(block.id(), block);
        if self.candidates.len() > MAX_UNPAIRED
            && let Some((oldest, _)) = self.candidates.pop_first()
        {
            effects.writes.push(Write::Delete(Table::Candidates.at(oldest.view.0)));
        }
    }

    pub(crate) fn add_certificate(&mut self, certificate: &QuorumCertificate) {
        let id = certificate.block;
        if id.height > self.committed.height && !self.certified.contains_key(&id) {
            self.certificates.entry(id).or_insert_with(|| certificate.signatures.clone());
            if self.certificates.len() > MAX_UNPAIRED {
                self.certificates.pop_first();
            }
        }
    }

    pub(crate) fn add_certified(
        &mut self,
        certified: Verified<CertifiedBlock>,
        effects: &mut Effects<Output>,
    ) {
        let id = certified.block.id();
        // A chain longer than the window is taken only while no commit is waiting for delivery.
        let fits = id.height.0 <= self.committed.height.0 + BLOCK_WINDOW
            || !self.unsettled && self.is_connected(&certified.block.parent);
        if id.height > self.committed.height && fits && !self.certified.contains_key(&id) {
            effects.put(Table::Certified.at(id.view.0), &Message::Block(certified.share()));
            self.certificates.remove(&id);
            self.certified.insert(id, certified);
            self.unsettled = true;
        }
    }

    /// Pairs certificates with blocks, our own or `proposed`, and commits as far as `limit`.
    pub(crate) fn settle<'a>(
        &mut self,
        proposed: impl Iterator<Item = &'a Block>,
        limit: Height,
        effects: &mut Effects<Output>,
    ) {
        if !self.certificates.is_empty() {
            self.pair_all(proposed, effects);
        }
        if self.unsettled {
            self.commit(limit, effects);
        }
    }

    fn pair_all<'a>(
        &mut self,
        proposed: impl Iterator<Item = &'a Block>,
        effects: &mut Effects<Output>,
    ) {
        let voted = self.candidates.iter().filter(|(id, _)| self.certificates.contains_key(id));
        let voted: Vec<_> = voted.map(|(id, block)| (*id, block.clone())).collect();
        voted.into_iter().for_each(|(id, block)| self.pair(id, block, effects));
        for block in proposed {
            // Hashing a block is not free, so its view is looked up first.
            let first = BlockId { view: block.view, ..BlockId::default() };
            if self.certificates.range(first..).next().is_some_and(|(id, _)| id.view == block.view)
            {
                self.pair(block.id(), block.clone(), effects);
            }
        }
    }

    fn pair(&mut self, id: BlockId, block: Block, effects: &mut Effects<Output>) {
        if let Some(signatures) = self.certificates.get(&id).cloned() {
            self.add_certified(Verified::trusted(CertifiedBlock { block, signatures }), effects);
        }
    }

    fn commit(&mut self, limit: Height, effects: &mut Effects<Output>) {
        self.connected.clear();
        let mut target = self.committed;
        for (id, certified) in &self.certified {
            if self.is_connected(&certified.block.parent) {
                self.connected.insert(*id);
                if certified.block.is_consecutive() {
                    target = target.max(certified.block.parent);
                }
            }
        }
        self.unsettled = target.height > limit;

        let mut chain = Vec::new();
        while let Some(certified) = self.certified.get(&target).filter(|_| target != self.committed)
        {
            chain.push((target, certified.clone()));
            target = certified.block.parent;
        }
        for (id, certified) in chain.into_iter().rev().take_while(|(id, _)| id.height <= limit) {
            effects.put(Table::Blocks.at(id.height.0), &Message::Block(certified.share()));
            (self.committed, self.committed_block) = (id, certified.block.clone());
            effects.emit(Output::Commit(certified));
        }
        self.prune(effects);
    }

    fn prune(&mut self, effects: &mut Effects<Output>) {
        let committed = self.committed;
        let dead = |id: &BlockId| id.height <= committed.height || id.view <= committed.view;
        for (id, _) in self.certified.extract_if(.., |id, _| dead(id)) {
            effects.writes.push(Write::Delete(Table::Certified.at(id.view.0)));
        }
        for (id, _) in self.candidates.extract_if(.., |id, _| dead(id)) {
            effects.writes.push(Write::Delete(Table::Candidates.at(id.view.0)));
        }
        self.certificates.retain(|id, _| !dead(id));
        self.connected.retain(|id| !dead(id));
    }
}
