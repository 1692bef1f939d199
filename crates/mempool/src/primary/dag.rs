//! The shape of the DAG: each author's chain, certified as far as all its ancestors are.

use std::collections::VecDeque;
use std::ops::{Index, IndexMut};

use flashorder_types::messages::{
    CertifiedBlock, Header, PartKind, ROUNDS_AHEAD, Verified, Vertex,
};
use flashorder_types::{Cut, ReplicaId, Round};

use super::chain::Chain;
use crate::{Certified, Frontier};

/// How a header at the end of its author's tips relates to the DAG.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum Fit {
    /// Some parents are missing.
    Early,
    /// No honest author would have made it.
    Broken(&'static str),
    /// It is a valid next header of its author.
    Next,
}

#[derive(Debug)]
pub(super) struct Dag {
    quorum: usize,
    chains: Vec<Chain>,
    /// The committed blocks that name headers which are not yet certified here. Consensus bounds
    /// these. They certify their tips in order: a header that an earlier block commits as an ancestor
    /// must be stored with its certificate, or that block could not be replayed.
    blocks: VecDeque<Verified<CertifiedBlock>>,
}

impl Dag {
    pub(super) fn new(quorum: usize, frontier: &Frontier) -> Self {
        let ends = (0..).map(ReplicaId).zip(&frontier.ends);
        let chains = ends.map(|(author, end)| Chain::new(author, end)).collect();
        Self { quorum, chains, blocks: VecDeque::new() }
    }

    /// The certified headers.
    pub(super) fn cut(&self) -> Cut {
        Cut(self.chains.iter().map(|chain| chain.certified.count).collect())
    }

    /// A cut that covers what the committed blocks name.
    pub(super) fn committed(&self) -> Cut {
        self.blocks.back().map_or_else(|| self.cut(), |newest| newest.block.cut.clone())
    }

    /// Whether all of `cut` is certified here.
    pub(super) fn holds(&self, cut: &Cut) -> bool {
        self.chains.iter().zip(&cut.0).all(|(chain, count)| chain.certified.count >= *count)
    }

    /// The round after the latest in which n − f authors have a certified header.
    pub(super) fn open_round(&self) -> Round {
        self.round_after(self.chains.iter().map(|chain| chain.certified.round).collect())
    }

    fn round_after(&self, mut rounds: Vec<Round>) -> Round {
        let behind = rounds.len() - self.quorum;
        rounds.select_nth_unstable(behind).1.next()
    }

    pub(super) fn fit(&self, header: &Header) -> Fit {
        let end = self[header.author].end();
        let round_of = |(author, count)| match &self[author] {
            _ if author == header.author => Some(end.round),
            chain => (count <= chain.certified.count).then(|| chain.round_at(count)),
        };
        let Some(rounds) = header.parents.iter().map(round_of).collect() else { return Fit::Early };
        let follows = |kind: PartKind| header.span(kind).follows(&end.next[kind as usize]);
        if header.round.0 > self.round_after(rounds).0.saturating_add(ROUNDS_AHEAD) {
            Fit::Broken("it lacks n − f parents from a recent round")
        } else if header.round <= end.round {
            Fit::Broken("its round is no later than its author's last")
        } else if !PartKind::BOTH.into_iter().all(follows) {
            Fit::Broken("its parts do not extend its author's chain")
        } else {
            Fit::Next
        }
    }

    /// Takes the next committed block.
    pub(super) fn commit(&mut self, certified: Verified<CertifiedBlock>) {
        certified.block.tips.iter().for_each(|tip| self[tip.author].commit(tip));
        self.blocks.push_back(certified);
    }

    /// The tips of the first block that waits, where they are next in their chains and we have them.
    pub(super) fn committed_tips(&self) -> impl Iterator<Item = Verified<Vertex>> {
        let tips = self.blocks.front().into_iter().flat_map(|it| &it.block.tips);
        let next = tips.filter(|tip| tip.index == self[tip.author].certified.count);
        next.filter_map(|tip| self[tip.author].find(tip))
    }

    /// Whether `author`'s next header is named only by a later block than the first that waits. The
    /// first may have it as an ancestor, and then needs its certificate.
    pub(super) fn may_need_certificate(&self, author: ReplicaId) -> bool {
        let (chain, first) = (&self[author], self.blocks.front());
        let index = chain.certified.count;
        let tips = first.map_or(&[][..], |first| first.block.tips_of(author));
        chain.lacking().start > index
            && chain.next_certificate().is_none()
            && tips.iter().all(|tip| tip.index != index)
    }

    /// A header that has a certificate or is committed, and whose parents are all certified here.
    pub(super) fn next_certified(&mut self) -> Option<Certified> {
        while self.blocks.front().is_some_and(|first| self.holds(&first.block.cut)) {
            self.blocks.pop_front();
        }
        let certificates = self.chains.iter().filter_map(Chain::next_certificate).cloned();
        let mut candidates = certificates.chain(self.committed_tips());
        let vertex = candidates.find(|vertex| self.holds(&vertex.header().parents))?;
        let votes = match &*vertex {
            Vertex::Certificate(certificate) => &certificate.signatures,
            Vertex::Tip(_) => &self.blocks.front()?.signatures,
        };
        Some(Certified { voters: votes.signers().collect(), vertex })
    }
}

impl Index<ReplicaId> for Dag {
    type Output = Chain;

    fn index(&self, author: ReplicaId) -> &Chain {
        &self.chains[author.index()]
    }
}

impl IndexMut<ReplicaId> for Dag {
    fn index_mut(&mut self, author: ReplicaId) -> &mut Chain {
        &mut self.chains[author.index()]
    }
}
