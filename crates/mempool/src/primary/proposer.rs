//! This replica's next header: when to sign it, and what goes in it.
//!
//! A header follows once the last is certified. While blocks name our tips, one also follows each of
//! our votes, so that it reaches the next leader together with the vote.

use std::collections::VecDeque;
use std::time::Duration;

use flashorder_types::machine::Effects;
use flashorder_types::messages::{
    Header, Message, PART_WINDOW, Part, PartKind, ROUNDS_AHEAD, Run, SignedHeader, Span, Stored,
    Verified,
};
use flashorder_types::storage::{Caveat, Disk, DiskError, Fences, Table};
use flashorder_types::{Digest, Round, Signer, Timestamp, Tuning, Version};

use super::Output;
use super::dag::Dag;
use super::pace::Pace;
use crate::Frontier;
use crate::frontier::ChainEnd;

/// The most parts of one kind in a header of ours. Well inside the window, so that a backlog does
/// not have to wait for each header to be executed before the next gets votes.
const MAX_SPAN: usize = PART_WINDOW as usize / 4;

/// A header from a lost store is given up when it is still not whole after this many committed
/// rounds, and as many `fetch_delay`s. Only a liar, or another lost store, can then have had it.
pub const ORPHAN_PATIENCE: u32 = 256;

#[derive(Debug)]
pub(super) struct Proposer {
    signer: Signer,
    pace: Pace,
    /// Our sealed parts that no certified header names yet, as index and digest.
    parts: [VecDeque<(u64, Digest)>; 2],
    /// The round for which the worker is sealing what it has.
    flushing: Option<Round>,
    payload_expected: bool,
    /// From when a header may follow one that is not yet certified.
    turn: Option<Timestamp>,
    /// The latest round that each replica is known to have begun.
    begun: Vec<Round>,
    /// The version of the newest committed block.
    version: Version,
    wake_at: Option<Timestamp>,
    /// The latest round in which we may have signed a header.
    signed_round: Round,
    /// The last header that this store has signed, or has taken over from a lost one.
    last: Option<Verified<SignedHeader>>,
    /// The latest round in which we may have signed a header before this store began.
    lost_round: Round,
    /// When, and from which round, to give up on `last` if it is not whole by then.
    give_up: Option<(Timestamp, Round)>,
    fetch_delay: Duration,
    /// The index at which our parts begin, if we lost our store; see `Fences`.
    first_part: u64,
}

impl Proposer {
    pub(super) fn recover(
        signer: Signer,
        tuning: &Tuning,
        disk: &dyn Disk,
        frontier: &Frontier,
        fences: &Fences,
        version: Version,
    ) -> Result<Self, DiskError> {
        let last = SignedHeader::load(disk, Table::OwnHeader.only())?;
        let signed_round = last.as_ref().map_or(Round(0), |last| last.header.round);
        let is_lifted = Caveat::load(disk)? == Some(Caveat::Lifted);
        let mut proposer = Self {
            pace: Pace::new(tuning, signer.committee().size()),
            parts: Default::default(),
            flushing: None,
            payload_expected: false,
            turn: None,
            begun: frontier.ends.iter().map(|end| end.round).collect(),
            version,
            wake_at: None,
            signed_round: if is_lifted { signed_round } else { signed_round.max(fences.round) },
            last,
            lost_round: fences.round,
            give_up: None,
            fetch_delay: tuning.fetch_delay,
            first_part: fences.parts,
            signer,
        };
        let me = proposer.signer.id();
        for kind in PartKind::BOTH {
            let first = frontier.next(kind, me).start.max(fences.parts);
            for part in Part::load_from(disk, Run::Parts(kind, me).key(first)) {
                proposer.add(&part?);
            }
        }
        Ok(proposer)
    }

    pub(super) fn last(&self) -> Option<&Verified<SignedHeader>> {
        self.last.as_ref()
    }

    pub(super) fn add(&mut self, part: &Verified<Part>) {
        self.pace.batched(part.transactions().len(), part.payload_bytes());
        self.parts[part.kind() as usize].push_back((part.index, part.digest()));
    }

    pub(super) fn expect_payload(&mut self) {
        self.payload_expected = true;
    }

    pub(super) fn wake_at(&mut self, time: Option<Timestamp>) {
        self.wake_at = time;
    }

    /// Lets one more header follow from `time` on, without waiting for the last to be certified.
    pub(super) fn take_turn(&mut self, time: Timestamp) {
        self.turn.get_or_insert(time);
    }

    pub(super) fn saw_version(&mut self, version: Version) {
        self.version = version;
    }

    pub(super) fn saw_header(&mut self, header: &Header) {
        let begun = &mut self.begun[header.author.index()];
        *begun = header.round.max(*begun);
    }

    pub(super) fn saw_certified(&mut self, header: &Header) {
        self.saw_header(header);
        if header.author == self.signer.id() {
            for (parts, span) in self.parts.iter_mut().zip(&header.spans) {
                parts.retain(|(index, _)| *index >= span.indices().end);
            }
        }
    }

    /// Whether a signature on `header` shows that another process has signed with our key.
    pub(super) fn is_foreign(&self, header: &Header) -> bool {
        let is_unknown = |last: &Verified<SignedHeader>| {
            header.round >= last.header.round && *header != last.header
        };
        header.author == self.signer.id()
            && header.round > self.lost_round
            && self.last.as_ref().is_none_or(is_unknown)
    }

    /// Our parts of one kind that come after `end`.
    fn unnamed(&self, kind: PartKind, end: &ChainEnd) -> impl Iterator<Item = Digest> {
        let start = end.next[kind as usize].start;
        self.parts[kind as usize].iter().filter(move |it| it.0 >= start).map(|it| it.1)
    }

    /// Whether we hold our last header, with its parts and all before it.
    fn is_whole(&self, dag: &Dag) -> bool {
        self.last.as_ref().is_none_or(|it| it.header.index() < dag[it.header.author].next_index())
    }

    /// Our last header, unless it is whole.
    pub(super) fn unfinished(&self, dag: &Dag) -> Option<&Verified<SignedHeader>> {
        self.last.as_ref().filter(|_| !self.is_whole(dag))
    }

    /// Forgets a header from a lost store if it is time to, and says whether it has. The wait begins
    /// only when we have caught up with the rounds, however long that takes.
    pub(super) fn gives_up(&mut self, dag: &Dag, now: Timestamp) -> bool {
        let is_inherited = |it: &Verified<SignedHeader>| it.header.round <= self.lost_round;
        if !self.unfinished(dag).is_some_and(is_inherited) || dag.open_round() < self.lost_round {
            return false;
        }
        let open = dag.open_round();
        let later = Round(open.0.saturating_add(ORPHAN_PATIENCE.into()));
        let (time, round) =
            *self.give_up.get_or_insert((now + ORPHAN_PATIENCE * self.fetch_delay, later));
        self.last.take_if(|_| time <= now && round <= open).is_some()
    }

    /// The round of our next header, and the earliest time for it, unless it must wait for the DAG.
    fn next(&self, dag: &Dag, is_named: bool) -> Option<(Round, Timestamp)> {
        let ours = &dag[self.signer.id()];
        // Without room for the header we would forget it, and sign that position again.
        if !self.is_whole(dag) || !ours.has_room() {
            return None;
        }
        let turn = match ours.tips().next() {
            Some(_) => self.turn.filter(|_| is_named)?,
            None => Timestamp(0),
        };
        let open = dag.open_round();
        let latest = Round(open.0.saturating_add(if is_named { ROUNDS_AHEAD } else { 0 }));
        let mut begun = self.begun.clone();
        let honest = begun.len() - 1 - self.signer.committee().faults();
        let common = (*begun.select_nth_unstable(honest).1).clamp(open, latest);
        let round = self.signed_round.max(ours.end().round).next().max(common);
        (round <= latest).then_some((round, turn))
    }

    /// Our next header's round, and when it is due: once there is something to add, or others need
    /// the round.
    fn due(&self, dag: &Dag, is_named: bool) -> Option<(Round, Timestamp)> {
        let (round, turn) = self.next(dag, is_named).filter(|_| self.flushing.is_none())?;
        let end = dag[self.signer.id()].end();
        let backlog = PartKind::BOTH.map(|kind| self.unnamed(kind, &end).take(MAX_SPAN).count());
        let has_payload = self.payload_expected || backlog != [0; 2];
        // Parts that our last header had no room for must not wait out a long round each time.
        let is_behind = backlog.contains(&MAX_SPAN);
        let begun = self.begun.iter().filter(|begun| **begun >= round).count();
        let due = if is_behind || self.must_skip(&end) || begun > self.signer.committee().faults() {
            self.pace.follow_at()
        } else if has_payload || begun > 0 {
            self.pace.lead_at()
        } else {
            self.wake_at?.max(self.pace.lead_at())
        };
        Some((round, due.max(turn)))
    }

    /// Whether our chains, which reach to `end`, have yet to get to where our parts now begin.
    fn must_skip(&self, end: &ChainEnd) -> bool {
        end.next.iter().any(|next| next.start < self.first_part)
    }

    pub(super) fn deadline(&self, dag: &Dag, is_named: bool) -> Option<Timestamp> {
        self.due(dag, is_named).map(|(_, due)| due)
    }

    pub(super) fn wake(
        &mut self,
        dag: &Dag,
        is_named: bool,
        now: Timestamp,
        effects: &mut Effects<Output>,
    ) {
        if let Some((round, _)) = self.due(dag, is_named).filter(|(_, due)| *due <= now) {
            (self.flushing, self.turn, self.payload_expected) = (Some(round), None, false);
            self.pace.begin(now);
            self.wake_at.take_if(|time| *time <= now);
            effects.emit(Output::Flush(dag[self.signer.id()].tips().count() as u64));
        }
    }

    /// Signs and stores the header for which we have flushed.
    pub(super) fn propose(
        &mut self,
        dag: &Dag,
        now: Timestamp,
        effects: &mut Effects<Output>,
    ) -> Option<Verified<SignedHeader>> {
        let author = self.signer.id();
        let end = dag[author].end();
        // A certificate of ours from before a lost store may have come during the flush.
        let round = self.flushing.take().filter(|it| *it > end.round && dag[author].has_room())?;
        let spans = PartKind::BOTH.map(|kind| {
            if self.must_skip(&end) {
                return Span::fresh(self.first_part);
            }
            let digests = self.unnamed(kind, &end).take(MAX_SPAN).collect();
            Span { digests, ..end.next[kind as usize].clone() }
        });
        let mut parents = dag.cut();
        parents[author] = end.count;
        let time = (self.version >= Version::SECOND).then_some(now);
        let signed =
            SignedHeader::new(Header { author, round, parents, spans, time }, &self.signer);
        effects.put(Table::OwnHeader.only(), &Message::Header(signed.share()));
        effects.emit_durable(Output::Round(round));
        (self.signed_round, self.last) = (round, Some(signed.clone()));
        Some(signed)
    }
}
