//! Holding headers as tips, and voting for them.
//!
//! A replica holds a header as a tip only if
//! 1. it is the next in its author's chain, its other parents are certified here, and n − f of its
//!    parents are from a recent round;
//! 2. its batches and segments begin where its author's last header ended, or it names none and
//!    skips ahead, as an author must that has lost its store;
//! 3. the batch store has stored them all; and
//! 4. it has held no other header of that author's in that position, or for that round or a later
//!    one. That is on disk before any vote leaves.
//!
//! It votes, for a header or for a block, only if it holds the tips in question. So n − f votes of
//! either kind prove that the parts are available, and that their author has one log.

use flashorder_types::machine::{Effects, Recipient};
use flashorder_types::messages::{
    Equivocation, Header, HeaderVote, Message, SignedHeader, Stored, Verified,
};
use flashorder_types::storage::{Disk, DiskError, Table};
use flashorder_types::{Digest, ReplicaId};

use super::dag::Fit;
use super::round_trip::TIMED_EVERY;
use super::{Output, Primary};
use crate::PartsCheck;

/// Where one author stands with us.
#[derive(Debug)]
pub(super) struct Standing {
    /// The first index that we cannot have held before losing a store.
    fence: u64,
    /// The newest header that we have held, unless the author is this replica.
    pub(super) newest: Option<Verified<SignedHeader>>,
    /// The question that the batch store has yet to answer.
    check: Option<PartsCheck>,
    /// The header for which it has asked our vote.
    pub(super) asked: Option<Digest>,
}

impl Standing {
    pub(super) fn recover(
        disk: &dyn Disk,
        author: ReplicaId,
        fence: u64,
    ) -> Result<Self, DiskError> {
        let newest = SignedHeader::load(disk, Table::HeaderVotes.of(author, 0))?;
        Ok(Self { fence, newest, check: None, asked: None })
    }

    /// Whether we may lock the position of `header`. An author that equivocates can offer one round
    /// again in a later position.
    fn may_lock(&self, header: &Header) -> bool {
        let is_earlier = |it: &Verified<SignedHeader>| {
            it.header.index() < header.index() && it.header.round < header.round
        };
        header.index() >= self.fence && self.newest.as_ref().is_none_or(is_earlier)
    }
}

impl Primary {
    /// Asks the batch store about the header that may be `author`'s next tip, and casts a vote if one is due.
    pub(super) fn consider(&mut self, author: ReplicaId, effects: &mut Effects<Output>) {
        let candidate = self.candidate(author);
        let standing = &mut self.standings[author.index()];
        let asking = standing.check.as_ref().map(|check| check.signed.digest());
        if candidate.as_ref().map(Verified::digest) != asking {
            self.checks += 1;
            standing.check = candidate.map(|signed| PartsCheck { signed, number: self.checks });
            standing.check.iter().for_each(|check| effects.emit(Output::Check(check.clone())));
        }
        // A certificate is of use only on top of certified headers, so only the first tip gets a vote.
        let first = self.dag[author].tips().next().map(Verified::digest);
        if let Some(digest) = standing.asked.take_if(|asked| Some(*asked) == first) {
            let vote = HeaderVote::new(digest, &self.signer);
            effects.send_durable(Recipient::One(author), &Message::HeaderVote(vote.into()));
        }
    }

    /// `author`'s next header, if it meets every rule but the one about its parts.
    fn candidate(&mut self, author: ReplicaId) -> Option<Verified<SignedHeader>> {
        let (signed, is_locked) = self.dag[author].candidate()?;
        match self.dag.fit(&signed.header) {
            Fit::Next => self.proposer.saw_header(&signed.header),
            Fit::Early => return None,
            Fit::Broken(problem) => {
                tracing::debug!(%author, problem, "refused a header");
                return None;
            }
        }
        let standing = &self.standings[author.index()];
        let is_fenced = signed.header.index() < standing.fence;
        (is_locked && !is_fenced || standing.may_lock(&signed.header)).then_some(signed)
    }

    pub(super) fn on_stored(&mut self, answer: PartsCheck, effects: &mut Effects<Output>) {
        let PartsCheck { signed, number } = answer;
        let (author, index) = (signed.header.author, signed.header.index());
        let standing = &mut self.standings[author.index()];
        if standing.check.take_if(|check| check.number == number).is_none() {
            return;
        }
        if author != self.signer.id() && standing.may_lock(&signed.header) {
            effects.put(Table::HeaderVotes.of(author, 0), &Message::Header(signed.share()));
            standing.newest = Some(signed.clone());
            let is_timed =
                index.is_multiple_of(TIMED_EVERY) || self.dag[author].tips().next().is_none();
            if is_timed && standing.asked != Some(signed.digest()) {
                effects.send_durable(Recipient::One(author), &Message::TipStored(index));
            }
        }
        self.hold(signed, effects);
        self.consider(author, effects);
    }

    /// Makes `signed` its author's next tip.
    pub(super) fn hold(&mut self, signed: Verified<SignedHeader>, effects: &mut Effects<Output>) {
        let author = signed.header.author;
        // The store may hold its certificate from before a restart, and a block may need that.
        let certificate = self.dag[author].certificate(signed.header.index());
        let record = certificate.map_or(Message::Tip(signed.share()), |it| it.message());
        effects.put(signed.header.key(), &record);
        self.dag[author].hold(signed);
        effects.emit(Output::Tips(author, self.dag[author].newest()));
    }

    /// Reports `message`, which holds its author's signature on `header`, if we have held another
    /// header of that author's for the same round.
    pub(super) fn compare(&self, header: &Header, message: Message, effects: &mut Effects<Output>) {
        let newest = &self.standings[header.author.index()].newest;
        let mut held = self.dag[header.author].locked().chain(newest);
        if header.author != self.signer.id()
            && let Some(other) =
                held.find(|it| it.header.round == header.round && it.header != *header)
        {
            let messages = [Message::Header(other.share()), message];
            effects.emit(Output::Equivocation(Equivocation { culprit: header.author, messages }));
        }
    }
}
