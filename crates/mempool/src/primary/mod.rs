//! The primary: this replica's headers, and the DAG that everyone's form.
//!
//! | module | job |
//! |---|---|
//! | `proposer`, `pace` | when to sign our next header, and what goes in it |
//! | `certifier`, `round_trip` | sending it, and collecting votes if no block names it |
//! | `voter` | the rules for holding another's header, and for voting |
//! | `dag`, `chain` | which headers are certified, and which are tips |
//! | `sync` | fetching the certified headers that we lack |

mod certifier;
mod chain;
mod dag;
mod pace;
mod proposer;
mod round_trip;
mod sync;
mod voter;

use std::time::Duration;

use flashorder_types::machine::{Effects, KEY_IN_USE, Machine, Recipient};
use flashorder_types::messages::{
    Certificate, CertifiedBlock, Equivocation, Fetch, HeaderVote, Message, Part, Run, SignedHeader,
    Stored, TipId, Verified, Vertex,
};
use flashorder_types::storage::{Caveat, Disk, DiskError, Fences};
use flashorder_types::{Cut, ReplicaId, Round, Signer, Timestamp, Tuning, Version, earliest};

use crate::{Certified, Frontier, PartsCheck};
use certifier::Certifier;
use dag::Dag;
pub use proposer::ORPHAN_PATIENCE;
use proposer::Proposer;
use sync::Sync;
use voter::Standing;

/// What the primary is told.
#[derive(Debug)]
pub enum Input {
    /// A peer's header, which asks for our vote.
    Header(Verified<SignedHeader>),
    /// A header that asks for none, and who sent it.
    Tip(ReplicaId, Verified<SignedHeader>),
    /// A peer has stored our tip at this index.
    TipStored(ReplicaId, u64),
    /// The batch store has stored all that this header names.
    Stored(PartsCheck),
    /// A vote for our header.
    Vote(Verified<HeaderVote>),
    /// A certificate, from anyone.
    Certificate(Verified<Certificate>),
    /// A peer says that it holds these headers.
    Claimed(ReplicaId, Cut),
    /// We are voting for another's block.
    Voting,
    /// We are proposing a block.
    Proposing,
    /// The next committed block.
    Committed(Verified<CertifiedBlock>),
    /// These headers have been handed to ordering.
    Delivered(Cut),
    /// A part of ours, for the next header.
    Sealed(Verified<Part>),
    /// The worker has something for the next header, or a replica needs a round.
    Pending,
    /// The worker and observer have sealed what they had.
    Flushed,
    /// A block is wanted at this time even without traffic. It replaces any earlier wish.
    WakeAt(Option<Timestamp>),
    /// A peer that may have lost its store asks what we have signed.
    RollCall(ReplicaId, Fetch),
    /// A peer has connected.
    LinkUp(ReplicaId),
}

/// What the primary tells other stages.
#[derive(Debug)]
pub enum Output {
    /// Seal what is open, then answer [`Input::Flushed`]. This many of our headers are uncertified.
    Flush(u64),
    /// Answer [`Input::Stored`] once this header's parts are stored.
    Check(PartsCheck),
    /// A certified header, after all its ancestors.
    Certified(Certified),
    /// Every certified header.
    Cut(Cut),
    /// The newest headers of one author that we can vote for by their digests.
    Tips(ReplicaId, Vec<TipId>),
    /// Answer this roll call from the store, which now holds every vote that we have cast.
    RollCall(ReplicaId, Fetch),
    /// An author signed two headers for one round.
    Equivocation(Equivocation),
    /// How long our headers have lately taken to be stored by n − f replicas.
    RoundTrip(Duration),
    /// Our header for this round is durable.
    Round(Round),
    /// Our vote for our own header is durable, so it counts.
    Voted(Verified<HeaderVote>),
}

/// The primary's state.
#[derive(Debug)]
pub struct Primary {
    signer: Signer,
    dag: Dag,
    proposer: Proposer,
    certifier: Certifier,
    sync: Sync,
    standings: Vec<Standing>,
    /// How many questions the batch store has been asked.
    checks: u64,
}

impl Primary {
    /// Starts from `frontier`, whose block had `version`, and whatever `disk` holds beyond it.
    pub fn recover(
        signer: Signer,
        tuning: &Tuning,
        disk: &dyn Disk,
        frontier: &Frontier,
        version: Version,
        effects: &mut Effects<Output>,
    ) -> Result<Self, DiskError> {
        let (fences, is_lifted) =
            (Fences::load(disk)?, Caveat::load(disk)? == Some(Caveat::Lifted));
        let mut primary = Self {
            dag: Dag::new(signer.committee().quorum(), frontier),
            proposer: Proposer::recover(signer.clone(), tuning, disk, frontier, &fences, version)?,
            certifier: Certifier::new(signer.clone(), tuning),
            sync: Sync::new(&signer, tuning),
            standings: Vec::new(),
            checks: 0,
            signer,
        };
        let me = primary.signer.id();
        for (author, count) in frontier.cut().iter() {
            let chain = &mut primary.dag[author];
            for stored in Vertex::load_from(disk, Run::Headers(author).key(count)) {
                let stored = stored?;
                match stored.tip() {
                    Some(signed) => chain.lock(signed),
                    None => chain.keep(stored, false),
                }
            }
            let fence = fences.votes.get(author.index()).filter(|_| !is_lifted && author != me);
            let standing = Standing::recover(disk, author, fence.copied().unwrap_or(0))?;
            standing.newest.iter().for_each(|signed| chain.lock(signed.clone()));
            primary.standings.push(standing);
        }
        if let Some(last) = primary.proposer.last() {
            // If we took it over from a lost store, we lack the headers before it.
            primary.sync.need(&last.header.parents);
        }
        primary.offer_last();
        primary.certify(effects);
        primary.report(effects);
        Ok(primary)
    }

    /// Offers our last header to ourselves. It is kept only once the window has reached it.
    fn offer_last(&mut self) {
        if let Some(last) = self.proposer.unfinished(&self.dag) {
            self.dag[self.signer.id()].keep(last.clone().into(), true);
        }
    }

    fn on_header(
        &mut self,
        signed: Verified<SignedHeader>,
        now: Timestamp,
        effects: &mut Effects<Output>,
    ) {
        let author = signed.header.author;
        if author == self.signer.id() {
            return;
        }
        if signed.header.index() < self.dag[author].certified.count {
            // Its author has lost the certificate, and will fetch it when it sees our cut.
            self.sync.announce(Recipient::One(author), &self.dag, effects);
        }
        self.standings[author.index()].asked = Some(signed.digest());
        self.sync.claim(author, &signed.header.parents, &self.dag, now);
        self.on_tip(author, signed, now, effects);
    }

    fn on_tip(
        &mut self,
        from: ReplicaId,
        signed: Verified<SignedHeader>,
        now: Timestamp,
        effects: &mut Effects<Output>,
    ) {
        let header = &signed.header;
        let (author, index) = (header.author, header.index());
        if self.proposer.is_foreign(header) {
            effects.halt(KEY_IN_USE);
        }
        self.compare(header, Message::Header(signed.share()), effects);

        let mut parents = header.parents.clone();
        if index.checked_sub(1).is_some_and(|previous| self.dag[author].has_header(previous)) {
            parents[author] = 0;
        }
        self.sync.claim(from, &parents, &self.dag, now);
        let precedes = |last: &Verified<SignedHeader>| {
            last.header.author == author && index < last.header.index()
        };
        let is_offered = from == author || self.proposer.last().is_some_and(precedes);
        self.dag[author].keep(signed.into(), is_offered);
        self.grow(now, effects);
        self.consider(author, effects);
    }

    fn on_certificate(
        &mut self,
        certificate: Verified<Certificate>,
        now: Timestamp,
        effects: &mut Effects<Output>,
    ) {
        let header = &certificate.header;
        if certificate.signatures.signers().any(|signer| signer == header.author) {
            self.compare(header, Message::Certificate(certificate.share()), effects);
        }
        self.sync.need(&header.parents);
        self.dag[header.author].keep(certificate.clone().into(), false);
        self.grow(now, effects);
    }

    fn on_committed(
        &mut self,
        certified: &Verified<CertifiedBlock>,
        now: Timestamp,
        effects: &mut Effects<Output>,
    ) {
        let CertifiedBlock { block, signatures } = &**certified;
        self.proposer.saw_version(block.version);
        self.certifier.on_committed(block);
        self.dag.commit(certified.clone());
        self.grow(now, effects);
        self.sync.need(&block.cut);
        // Each voter held what is new in the block, and one of any f + 1 is honest.
        let voters = signatures.signers().filter(|voter| *voter != self.signer.id());
        for voter in voters.take(self.signer.committee().faults() + 1) {
            self.sync.claim(voter, &block.cut, &self.dag, now);
        }
    }

    /// Certifies all that can be, and acts on that.
    fn grow(&mut self, now: Timestamp, effects: &mut Effects<Output>) {
        if self.certify(effects) {
            self.sync.grew(now);
            self.report(effects);
        }
        self.dag.committed_tips().for_each(|vertex| self.sync.need(&vertex.header().parents));
    }

    /// Certifies all that can be, and says whether there was any.
    fn certify(&mut self, effects: &mut Effects<Output>) -> bool {
        let mut has_grown = false;
        while let Some(certified) = self.dag.next_certified() {
            let (vertex, header) = (&certified.vertex, certified.vertex.header());
            let chain = &mut self.dag[header.author];
            let was_tip = chain.certify(vertex);
            if !was_tip {
                effects.emit(Output::Tips(header.author, chain.newest()));
            }
            if !was_tip || vertex.is_certificate() {
                effects.put(header.key(), &vertex.message());
            }
            self.proposer.saw_certified(header);
            effects.emit(Output::Certified(certified));
            has_grown = true;
        }
        has_grown
    }

    /// Tells consensus what is certified, and looks again at the headers that waited for it.
    fn report(&mut self, effects: &mut Effects<Output>) {
        effects.emit(Output::Cut(self.dag.cut()));
        self.consider_all(effects);
    }

    fn consider_all(&mut self, effects: &mut Effects<Output>) {
        let authors = self.signer.committee().size() as u16;
        (0..authors).for_each(|author| self.consider(ReplicaId(author), effects));
    }
}

impl Machine for Primary {
    type Input = Input;
    type Output = Output;

    fn handle(&mut self, input: Input, now: Timestamp, effects: &mut Effects<Output>) {
        match input {
            Input::Header(signed) => self.on_header(signed, now, effects),
            Input::Tip(from, signed) => self.on_tip(from, signed, now, effects),
            Input::TipStored(peer, index) => self.certifier.on_stored(peer, index, now, effects),
            Input::Stored(answer) => self.on_stored(answer, effects),
            Input::Vote(vote) => {
                if let Some(certificate) = self.certifier.on_vote(&vote, now, effects) {
                    effects.send(Recipient::Others, &Message::Certificate(certificate.share()));
                    self.on_certificate(certificate, now, effects);
                }
            }
            Input::Certificate(certificate) => {
                if self.proposer.is_foreign(&certificate.header) {
                    effects.halt(KEY_IN_USE);
                }
                self.on_certificate(certificate, now, effects);
            }
            Input::Claimed(peer, cut) => self.sync.claim(peer, &cut, &self.dag, now),
            Input::Voting => self.proposer.take_turn(now),
            // The others cut their logs when our block reaches them. If we cut ours sooner, what they
            // log meanwhile would wait a view for the bodies that we batch.
            Input::Proposing => self.proposer.take_turn(now + self.certifier.round_trip() / 2),
            Input::Committed(block) => self.on_committed(&block, now, effects),
            Input::Delivered(cut) => {
                cut.iter().for_each(|(author, count)| self.dag[author].delivered(count));
                self.offer_last();
                self.consider_all(effects);
            }
            Input::Sealed(part) => self.proposer.add(&part),
            Input::Pending => self.proposer.expect_payload(),
            Input::Flushed => {
                if let Some(signed) = self.proposer.propose(&self.dag, now, effects) {
                    self.certifier.publish(&signed, now, effects);
                    self.hold(signed, effects);
                }
            }
            Input::WakeAt(time) => self.proposer.wake_at(time),
            Input::RollCall(peer, fetch) => {
                // A lock taken after the answer would bind us to a header that its author never
                // learns of, and enough such locks would end its chain for good.
                self.dag[peer].withdraw_offers();
                self.consider(peer, effects);
                effects.emit_durable(Output::RollCall(peer, fetch));
            }
            Input::LinkUp(peer) => {
                self.sync.announce(Recipient::One(peer), &self.dag, effects);
                self.certifier.greet(peer, &self.dag[self.signer.id()], effects);
            }
        }
        self.wake(now, effects);
    }

    fn deadline(&self) -> Option<Timestamp> {
        earliest([
            self.certifier.deadline(&self.dag[self.signer.id()]),
            self.proposer.deadline(&self.dag, self.certifier.is_named()),
            self.sync.deadline(),
        ])
    }

    fn wake(&mut self, now: Timestamp, effects: &mut Effects<Output>) {
        if self.proposer.gives_up(&self.dag, now) {
            self.dag[self.signer.id()].withdraw_offers();
            self.consider(self.signer.id(), effects);
        }
        self.certifier.wake(&self.dag[self.signer.id()], now, effects);
        self.proposer.wake(&self.dag, self.certifier.is_named(), now, effects);
        self.sync.wake(&self.dag, now, effects);
    }
}
