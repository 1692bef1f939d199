//! What a replica knows of one author's chain of headers.
//!
//! From the bottom up, a chain has delivered headers, certified ones, and then *tips*: uncertified
//! headers whose parts we have stored. Holding a tip *locks* its position. We hold no other header
//! there, whatever becomes of the tip, until one is certified. Every vote that we cast, for a header
//! or for a block that names it, rests on that lock.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;

use flashorder_types::messages::{MAX_TIPS, SignedHeader, TipId, Verified, Vertex};
use flashorder_types::{Digest, ReplicaId, Round};

use crate::HEADER_WINDOW;
use crate::frontier::ChainEnd;

/// A header that is neither certified here nor locked.
#[derive(Debug)]
struct Loose {
    vertex: Verified<Vertex>,
    /// Whether its author stands by it, so that it may become a tip. Anyone else may be replaying a
    /// header that the author signed before it lost its store.
    is_offered: bool,
}

#[derive(Debug)]
pub(super) struct Chain {
    author: ReplicaId,
    delivered: u64,
    /// The end of the certified headers.
    pub(super) certified: ChainEnd,
    /// The rounds of those, from the last delivered one on.
    rounds: VecDeque<Round>,
    /// The digests of those, and of a few before. A block that is slow to reach us may name any.
    recent: VecDeque<Digest>,
    locked: BTreeMap<u64, Verified<SignedHeader>>,
    /// How many of the locked headers are tips. The rest have to be checked again, after a restart
    /// or because a rival of an earlier one has been certified.
    tips: usize,
    /// At most one for each position in the window.
    loose: BTreeMap<u64, Loose>,
    /// What committed blocks name at positions that are not yet certified here.
    committed: BTreeMap<u64, Digest>,
}

impl Chain {
    pub(super) fn new(author: ReplicaId, delivered: &ChainEnd) -> Self {
        Self {
            author,
            delivered: delivered.count,
            certified: delivered.clone(),
            rounds: VecDeque::from([delivered.round]),
            recent: VecDeque::new(),
            locked: BTreeMap::new(),
            tips: 0,
            loose: BTreeMap::new(),
            committed: BTreeMap::new(),
        }
    }

    /// The round of the last of the first `count` certified headers. For one that has been dropped,
    /// a later round: that errs towards letting a slow author's header through.
    pub(super) fn round_at(&self, count: u64) -> Round {
        self.rounds[count.saturating_sub(self.delivered) as usize]
    }

    /// The uncertified positions for which headers are kept.
    fn window(&self) -> Range<u64> {
        self.certified.count..self.delivered + HEADER_WINDOW
    }

    /// The indices from the first for which we have neither a certificate nor the committed header,
    /// to the window's end.
    pub(super) fn lacking(&self) -> Range<u64> {
        let is_settled = |&index: &u64| {
            let tip = |&digest| TipId { author: self.author, index, digest };
            self.certificate(index).is_some()
                || self.committed.get(&index).is_some_and(|it| self.find(&tip(it)).is_some())
        };
        let Range { start, end } = self.window();
        start + self.window().take_while(is_settled).count() as u64..end
    }

    /// The tips, oldest first.
    pub(super) fn tips(&self) -> impl Iterator<Item = &Verified<SignedHeader>> {
        self.locked.values().take(self.tips)
    }

    /// The index after the tips.
    pub(super) fn next_index(&self) -> u64 {
        self.certified.count + self.tips as u64
    }

    /// The end of the tips, which the next header must continue.
    pub(super) fn end(&self) -> ChainEnd {
        self.tips()
            .last()
            .map_or_else(|| self.certified.clone(), |tip| ChainEnd::after(&tip.header))
    }

    /// Whether there is room for another tip.
    pub(super) fn has_room(&self) -> bool {
        self.tips < MAX_TIPS && self.window().contains(&self.next_index())
    }

    /// The newest headers that we can vote for by their digests: the tips, and the recent ones.
    pub(super) fn newest(&self) -> Vec<TipId> {
        let digests = self.recent.iter().copied().chain(self.tips().map(Verified::digest));
        let indices = self.certified.count - self.recent.len() as u64..;
        indices
            .zip(digests)
            .map(|(index, digest)| TipId { author: self.author, index, digest })
            .collect()
    }

    pub(super) fn locked(&self) -> impl Iterator<Item = &Verified<SignedHeader>> {
        self.locked.values()
    }

    /// Whether we have some header for this position.
    pub(super) fn has_header(&self, index: u64) -> bool {
        index < self.next_index() || self.loose.contains_key(&index)
    }

    /// Keeps a header until it is certified or locked, unless a better one has its position.
    pub(super) fn keep(&mut self, vertex: Verified<Vertex>, is_offered: bool) {
        let (index, new) = (vertex.header().index(), Loose { vertex, is_offered });
        let rank = |it: &Loose| {
            let is_committed = self.committed.get(&index) == Some(&it.vertex.digest());
            (it.vertex.is_certificate(), is_committed, it.is_offered)
        };
        if self.window().contains(&index)
            && self.loose.get(&index).is_none_or(|old| rank(old) <= rank(&new))
        {
            self.loose.insert(index, new);
        }
    }

    /// Makes no tip of what the author has offered so far.
    pub(super) fn withdraw_offers(&mut self) {
        self.loose.values_mut().for_each(|loose| loose.is_offered = false);
    }

    /// The header that may become the next tip, and whether its position is locked to it already.
    pub(super) fn candidate(&self) -> Option<(Verified<SignedHeader>, bool)> {
        let index = Some(self.next_index()).filter(|_| self.has_room())?;
        let offered = || self.loose.get(&index).filter(|it| it.is_offered)?.vertex.tip();
        let locked = self.locked.get(&index).map(|signed| (signed.clone(), true));
        let (signed, is_locked) = locked.or_else(|| Some((offered()?, false)))?;
        let has_rival = self.certificate(index).is_some_and(|it| it.digest() != signed.digest());
        (!has_rival).then_some((signed, is_locked))
    }

    /// Restores a lock from the store.
    pub(super) fn lock(&mut self, signed: Verified<SignedHeader>) {
        if signed.header.index() >= self.certified.count {
            self.locked.entry(signed.header.index()).or_insert(signed);
        }
    }

    /// Makes `signed`, which is at the next index, a tip.
    pub(super) fn hold(&mut self, signed: Verified<SignedHeader>) {
        self.lock(signed);
        self.tips += 1;
    }

    /// Notes what a committed block names.
    pub(super) fn commit(&mut self, tip: &TipId) {
        if tip.index >= self.certified.count {
            self.committed.insert(tip.index, tip.digest);
        }
    }

    /// The certificate for a position that is not yet certified here, if we have one.
    pub(super) fn certificate(&self, index: u64) -> Option<&Verified<Vertex>> {
        self.loose.get(&index).map(|it| &it.vertex).filter(|it| it.is_certificate())
    }

    /// The certificate for the first such position.
    pub(super) fn next_certificate(&self) -> Option<&Verified<Vertex>> {
        self.certificate(self.certified.count)
    }

    /// The header that `tip` names, if we have it.
    pub(super) fn find(&self, tip: &TipId) -> Option<Verified<Vertex>> {
        let loose = self.loose.get(&tip.index).map(|it| it.vertex.clone());
        let locked = self.locked.get(&tip.index).map(|it| it.clone().into());
        loose.into_iter().chain(locked).find(|vertex| vertex.digest() == tip.digest)
    }

    /// Certifies the first uncertified position. Says whether `vertex` was our tip there.
    pub(super) fn certify(&mut self, vertex: &Verified<Vertex>) -> bool {
        let index = self.certified.count;
        let was_locked =
            self.locked.remove(&index).is_some_and(|it| it.digest() == vertex.digest());
        let was_tip = was_locked && self.tips > 0;
        self.tips = if was_tip { self.tips - 1 } else { 0 };
        self.loose.remove(&index);
        self.committed.remove(&index);

        self.certified = ChainEnd::after(vertex.header());
        self.rounds.push_back(self.certified.round);
        self.recent.push_back(vertex.digest());
        was_tip
    }

    /// Drops what ordering has been given, which moves the window.
    pub(super) fn delivered(&mut self, count: u64) {
        let count = count.clamp(self.delivered, self.certified.count);
        self.rounds.drain(..(count - self.delivered) as usize);
        self.delivered = count;
        let kept = (self.certified.count - count) as usize + MAX_TIPS;
        self.recent.drain(..self.recent.len().saturating_sub(kept));
    }
}
