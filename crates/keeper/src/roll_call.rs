//! Starting on an empty store without signing twice.
//!
//! A replica cannot tell a first start from a lost disk, so it asks. Each peer answers with the
//! newest things that it signed, all of which prove themselves.
//!
//! **A new key** waits for n − f − 1 answers. If one holds a header of its own, it is not new, and
//! the replica halts before anything signed has left it.
//!
//! **A key that is rejoining** waits for n − f answers, and derives [`Fences`] from them. Whatever
//! it signed rested on a certificate one step earlier, whose n − f signers each stored that step.
//! At least one of them is honest and among those who answer. So it cannot have signed more than one
//! view, round or header beyond what they report. Its segments have no such bound, so its log
//! restarts at an index taken from the clock, far beyond any it used.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use flashorder_types::machine::{Effects, Recipient};
use flashorder_types::messages::{Attendance, Fetch, Message, Run, SignedHeader, Verified};
use flashorder_types::storage::{Disk, DiskError, Fences, Table, Write};
use flashorder_types::{Backoff, ReplicaId, Round, Signer, Timestamp, Tuning, View};

use crate::Output;

/// Whether a replica's store is known to hold all that its key has signed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    /// It is, or its fences make up for what it does not.
    Member,
    /// It is empty, and the key is thought to be new.
    New,
    /// It is empty, and the key has been used. No stage but the keeper may run.
    Rejoining,
}

impl Standing {
    /// The standing of the replica that owns `disk`.
    pub fn of(disk: &dyn Disk, tuning: &Tuning) -> Result<Self, DiskError> {
        Ok(match disk.get(Table::Fences.only())? {
            Some(_) => Self::Member,
            None if tuning.rejoin => Self::Rejoining,
            None => Self::New,
        })
    }
}

/// Shut until the roll call is passed.
#[derive(Clone, Debug)]
pub struct Gate(Arc<AtomicBool>);

impl Gate {
    pub(crate) fn new(open: bool) -> Self {
        Self(Arc::new(AtomicBool::new(open)))
    }

    pub(crate) fn open(&self) {
        self.0.store(true, Ordering::Release);
    }

    /// Whether signed messages may leave.
    pub fn is_open(&self) -> bool {
        self.0.load(Ordering::Acquire)
    }
}

#[derive(Debug)]
pub(crate) struct RollCall {
    standing: Standing,
    nonce: u64,
    answers: BTreeMap<ReplicaId, Verified<Attendance>>,
    timer: Backoff,
}

impl RollCall {
    pub(crate) fn new(standing: Standing, tuning: &Tuning, now: Timestamp) -> Option<Self> {
        let timer = Backoff::new(tuning.fetch_delay, 3);
        let roll_call = Self { standing, nonce: now.0, answers: BTreeMap::new(), timer };
        (standing != Standing::Member).then_some(roll_call)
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

    fn headers_of(&self, author: ReplicaId) -> impl Iterator<Item = &SignedHeader> + Clone {
        let all = self.answers.values().flat_map(|answer| &answer.headers);
        all.filter(move |signed| signed.header.author == author)
    }

    /// Asks again if it is time. Once enough have answered, stores the fences and returns the
    /// standing that the replica had.
    pub(crate) fn advance(
        &mut self,
        signer: &Signer,
        now: Timestamp,
        effects: &mut Effects<Output>,
    ) -> Option<Standing> {
        let committee = signer.committee();
        if !self.is_rejoining() && self.headers_of(signer.id()).next().is_some() {
            effects.halt(
                "this store is empty, but peers hold messages signed with this key. If the key runs \
                 elsewhere, stop this copy; if its store was lost, start it with --rejoin",
            );
            return None;
        }
        let needed = committee.quorum() - usize::from(!self.is_rejoining());
        if self.answers.len() < needed.min(committee.size() - 1) {
            self.timer.run_while(true, now);
            if self.timer.fire(now) {
                self.ask(Recipient::Others, effects);
            }
            return None;
        }
        let fences =
            if self.is_rejoining() { self.rejoin(signer, now, effects) } else { Fences::default() };
        effects.put(Table::Fences.only(), &fences);
        Some(self.standing)
    }

    fn rejoin(&self, signer: &Signer, now: Timestamp, effects: &mut Effects<Output>) -> Fences {
        let (me, committee) = (signer.id(), signer.committee());
        // A start without --rejoin may have signed things here before it halted. None was sent.
        for table in [Table::Batches, Table::Segments] {
            effects.writes.push(Write::DeleteRange(table.of(me, 0).onwards()));
        }
        for table in [Table::Safety, Table::OwnHeader, Table::Candidates, Table::Inbox] {
            effects.writes.push(Write::DeleteRange(table.at(0).onwards()));
        }

        // Peers that voted for our last header will vote for no other in its position, so it must
        // be finished. We are one of the f, so of f who report it, one is honest and has its parts.
        let ours = self.headers_of(me);
        let is_backed = |signed: &&SignedHeader| {
            ours.clone().filter(|other| other == signed).count() >= committee.faults()
        };
        let last =
            ours.clone().filter(is_backed).max_by_key(|it| (it.header.index(), it.header.round));
        if let Some(last) = last {
            effects.put(Table::OwnHeader.only(), &Message::Header(last.clone().into()));
        }

        let view = self.answers.values().map(|answer| answer.progress.view()).max();
        let newest = |author| self.headers_of(author).map(|signed| &signed.header);
        let next_vote = |author| newest(author).map(|it| it.index().saturating_add(2)).max();
        // An author can sign any round for itself, so the f highest are set aside.
        let round = |author| newest(author).map(|header| header.round).max().unwrap_or_default();
        let mut rounds: Vec<Round> = committee.replicas().map(round).collect();
        rounds.sort_unstable();
        let fences = Fences {
            view: view.unwrap_or(View(1)).next(),
            round: rounds[rounds.len() - 1 - committee.faults()].next(),
            votes: committee.replicas().map(|author| next_vote(author).unwrap_or(1)).collect(),
            parts: now.millis() << 20,
        };
        tracing::info!(view = %fences.view, round = %fences.round, "rejoining; will sign only after");
        fences
    }
}
