//! Starting without signing twice.
//!
//! A replica cannot tell from its store alone whether that holds all that its key has signed. The
//! disk may have been replaced or restored from a backup, or the key may be running elsewhere. So
//! at every start it asks, and each peer answers with the newest things that it signed, all of
//! which prove themselves.
//!
//! The replica signs nothing until n − f − 1 peers have answered. If an answer holds a
//! signature of ours that is newer than the store's, the store is marked as outdated. It can then
//! only rejoin, which takes n − f answers and derives [fences](crate::fences) from them.

use std::collections::BTreeMap;

use flashorder_consensus::last_signed_view;
use flashorder_mempool::Frontier;
use flashorder_types::machine::{Effects, Recipient};
use flashorder_types::messages::{
    Attendance, Fetch, Message, PartKind, Run, SignedHeader, Stored, Verified, Vertex,
};
use flashorder_types::storage::{Caveat, Disk, DiskError, Fences, Key, Table};
use flashorder_types::{Backoff, ReplicaId, Signer, Timestamp, Tuning, View};

use crate::{Output, Standing, fences};

impl Standing {
    /// The standing of the replica that owns `disk`.
    pub fn of(disk: &dyn Disk, tuning: &Tuning) -> Result<Self, DiskError> {
        let caveat = Caveat::load(disk)?;
        let is_outdated = caveat == Some(Caveat::Outdated);
        Ok(match disk.get(Table::Fences.only())? {
            Some(_) if !is_outdated => Self::Member,
            _ if tuning.rejoin || caveat == Some(Caveat::Unfinished) => Self::Rejoining,
            _ if is_outdated => Self::Outdated,
            _ => Self::New,
        })
    }
}

/// How far the store had signed when the replica started.
#[derive(Debug)]
struct Signed {
    header: Option<Verified<SignedHeader>>,
    view: View,
    fences: Fences,
}

impl Signed {
    /// Whether `answer` holds a signature of `me` that the store does not account for.
    fn lacks_any_in(&self, answer: &Attendance, me: ReplicaId) -> bool {
        let is_newer = |theirs: &SignedHeader| {
            let is_beyond = |ours: &Verified<SignedHeader>| {
                theirs.header.round >= ours.header.round && theirs.header != ours.header
            };
            theirs.header.round > self.fences.round && self.header.as_ref().is_none_or(is_beyond)
        };
        let (votes, timeouts) = (&answer.progress.certified, answer.progress.timeouts.as_ref());
        let voted = votes.signatures.signers().any(|it| it == me).then_some(votes.block.view);
        let timed_out = timeouts.filter(|it| it.reports.iter().any(|(voter, ..)| *voter == me));
        answer.headers.iter().any(|signed| signed.header.author == me && is_newer(signed))
            || voted.max(timed_out.map(|it| it.view)) > Some(self.view.max(self.fences.view))
    }
}

#[derive(Debug)]
pub(crate) struct RollCall {
    standing: Standing,
    signed: Signed,
    /// The first of our headers, batches and segments that the store cannot show to be certified.
    uncertified: [Key; 3],
    nonce: u64,
    answers: BTreeMap<ReplicaId, Verified<Attendance>>,
    timer: Backoff,
}

impl RollCall {
    pub(crate) fn new(
        me: ReplicaId,
        tuning: &Tuning,
        disk: &dyn Disk,
        frontier: &Frontier,
        now: Timestamp,
    ) -> Result<Self, DiskError> {
        let header = SignedHeader::load(disk, Table::OwnHeader.only())?;
        let delivered = frontier.cut()[me];
        let mut ours = Vertex::load_from(disk, Run::Headers(me).key(delivered));
        let last =
            ours.rfind(|it| !it.as_ref().is_ok_and(|it| !it.is_certificate())).transpose()?;
        let last = last.as_ref().map(|it| it.header());
        let [batch, segment] = PartKind::BOTH.map(|kind| {
            let span = last.map_or(frontier.next(kind, me), |it| it.span(kind));
            Run::Parts(kind, me).key(span.indices().end)
        });
        let next = Run::Headers(me).key(last.map_or(delivered, |it| it.index() + 1));
        Ok(Self {
            standing: Standing::of(disk, tuning)?,
            signed: Signed { header, view: last_signed_view(disk)?, fences: Fences::load(disk)? },
            uncertified: [next, batch, segment],
            nonce: now.0,
            answers: BTreeMap::new(),
            timer: Backoff::new(tuning.fetch_delay, 3),
        })
    }

    pub(crate) fn is_rejoining(&self) -> bool {
        self.standing == Standing::Rejoining
    }

    pub(crate) fn deadline(&self) -> Option<Timestamp> {
        self.timer.due()
    }

    pub(crate) fn ask(&self, to: Recipient, effects: &mut Effects<Output>) {
        effects.send(to, &Message::Fetch(Fetch { run: Run::RollCall, from: self.nonce, count: 1 }));
    }

    pub(crate) fn on_answer(&mut self, from: ReplicaId, answer: &Verified<Attendance>) {
        if answer.nonce == self.nonce {
            self.answers.insert(from, answer.clone());
        }
    }

    /// Asks again if it is time. Once the answers decide it, stores the result and returns the
    /// standing that the replica turns out to have had.
    pub(crate) fn advance(
        &mut self,
        signer: &Signer,
        now: Timestamp,
        effects: &mut Effects<Output>,
    ) -> Option<Standing> {
        let (committee, answers) = (signer.committee(), self.answers.values());
        if !self.is_rejoining()
            && answers.clone().any(|it| self.signed.lacks_any_in(it, signer.id()))
        {
            // The peers that answer the next start may know less.
            effects.put(Table::Caveat.only(), &Caveat::Outdated);
            return Some(Standing::Outdated);
        }
        let needed = committee.quorum() - usize::from(!self.is_rejoining());
        if answers.len() < needed.min(committee.size() - 1) {
            self.timer.run_while(true, now);
            if self.timer.fire(now) {
                self.ask(Recipient::Others, effects);
            }
            return None;
        }
        match self.standing {
            Standing::New => effects.put(Table::Fences.only(), &Fences::default()),
            Standing::Rejoining => {
                let answers: Vec<_> = answers.map(|answer| &**answer).collect();
                fences::erect(&answers, self.uncertified, signer, now, effects);
            }
            Standing::Member | Standing::Outdated => {}
        }
        Some(self.standing)
    }
}
