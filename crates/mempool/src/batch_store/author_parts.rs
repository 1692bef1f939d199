//! One author's undelivered parts and certified headers.
//!
//! The first part to arrive for a position keeps it until a header names another: a certified one,
//! or the one that the primary asks about. That one comes after every header that we have promised
//! to hold, so only a certified rival ever displaces a part that we may have voted for.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::mem;
use std::time::Duration;

use flashorder_types::machine::{Effects, Recipient};
use flashorder_types::messages::{
    Fetch, Header, Message, PART_WINDOW, Part, PartKind, Run, Span, Verified, Vertex,
};
use flashorder_types::planted::Defect;
use flashorder_types::storage::Write;
use flashorder_types::{Backoff, Digest, ReplicaId, Timestamp, Tuning, earliest};

use super::Output;
use super::fetcher::Fetcher;
use crate::quota::Quota;
use crate::{Certified, Frontier, PartsCheck};

/// Whether there is room for a part.
pub(super) enum Room {
    /// It is held, delivered, beyond the window, or not the one for its position.
    Unwanted,
    /// A certified header names it.
    Certified,
    /// The header that the primary asks about names it.
    Proposed,
    /// Nothing has its position yet.
    Free,
}

#[derive(Debug, Default)]
struct Row {
    /// The first undelivered index.
    start: u64,
    /// The parts below this index are certified and held.
    complete: u64,
    /// What undelivered certified headers name.
    named: BTreeMap<u64, Digest>,
    parts: BTreeMap<u64, Verified<Part>>,
    /// The undelivered positions for which a short part has come.
    attempted: BTreeSet<u64>,
}

impl Row {
    fn window_end(&self) -> u64 {
        self.start + PART_WINDOW
    }

    fn holds(&self, index: u64, digest: Digest) -> bool {
        self.parts.get(&index).is_some_and(|part| part.digest() == digest)
    }

    /// Whether this position is inside the window, and does not hold this part.
    fn may_want(&self, index: u64, digest: Digest) -> bool {
        (self.start..self.window_end()).contains(&index) && !self.holds(index, digest)
    }

    /// The indices of those of `wanted` that are inside the window and that we lack.
    fn lacking(&self, wanted: impl Iterator<Item = (u64, Digest)>) -> impl Iterator<Item = u64> {
        let lacks = |&(index, digest): &_| index < self.window_end() && !self.holds(index, digest);
        wanted.filter(lacks).map(|(index, _)| index)
    }

    /// The certified parts inside the window that we lack.
    fn missing(&self) -> impl Iterator<Item = u64> {
        self.lacking(self.named.range(self.complete..).map(|(index, digest)| (*index, *digest)))
    }

    fn certified_end(&self) -> u64 {
        self.named.last_key_value().map_or(0, |(index, _)| index + 1)
    }
}

#[derive(Debug)]
pub(super) struct AuthorParts {
    author: ReplicaId,
    is_ours: bool,
    rows: [Row; 2],
    certified: VecDeque<Certified>,
    /// The last segment that a certified one displaced: half of a proof of equivocation.
    displaced: Option<Verified<Part>>,
    quota: Quota,
    /// The primary's question, until we can say yes.
    check: Option<PartsCheck>,
    /// Runs while we lack some of its parts.
    check_timer: Backoff,
    fetcher: Fetcher,
}

impl AuthorParts {
    pub(super) fn new(
        author: ReplicaId,
        me: ReplicaId,
        frontier: &Frontier,
        tuning: &Tuning,
    ) -> Self {
        let row = |kind| {
            let start = frontier.next(kind, author).start;
            Row { start, complete: start, ..Row::default() }
        };
        Self {
            author,
            is_ours: author == me,
            rows: PartKind::BOTH.map(row),
            certified: VecDeque::new(),
            displaced: None,
            quota: Quota::new(tuning, frontier.ends.len()),
            check: None,
            check_timer: Backoff::new(tuning.fetch_delay, 3),
            fetcher: Fetcher::new(me.index()),
        }
    }

    pub(super) fn part(&self, kind: PartKind, index: u64) -> Option<&Verified<Part>> {
        self.rows[kind as usize].parts.get(&index)
    }

    pub(super) fn vertex(&self, index: u64) -> Option<&Verified<Vertex>> {
        let first = self.certified.front()?.vertex.header().index();
        Some(&self.certified.get(usize::try_from(index.checked_sub(first)?).ok()?)?.vertex)
    }

    /// The parts of one kind that the primary asks about.
    fn proposed(&self, kind: PartKind) -> Option<&Span> {
        self.check.as_ref().map(|check| check.signed.header.span(kind))
    }

    pub(super) fn place_for(&self, part: &Verified<Part>) -> Room {
        let (row, index, digest) = (&self.rows[part.kind() as usize], part.index, part.digest());
        if !row.may_want(index, digest) {
            return Room::Unwanted;
        }
        let proposed = self.proposed(part.kind()).and_then(|span| span.digest_at(index));
        match row.named.get(&index) {
            Some(named) if *named == digest => Room::Certified,
            None if proposed == Some(digest) => Room::Proposed,
            None if !row.parts.contains_key(&index) => Room::Free,
            _ => Room::Unwanted,
        }
    }

    /// Whether to fill in a short part. That is far more work than sending one, so each position gets
    /// one attempt.
    pub(super) fn first_attempt(&mut self, kind: PartKind, index: u64, digest: Digest) -> bool {
        let row = &mut self.rows[kind as usize];
        row.may_want(index, digest) && row.attempted.insert(index)
    }

    /// Another segment that this author signed for the same position, if we have one.
    pub(super) fn rival(&self, part: &Verified<Part>) -> Option<&Verified<Part>> {
        let rivals =
            |other: &&Verified<Part>| other.key() == part.key() && other.digest() != part.digest();
        self.part(PartKind::Segment, part.index).into_iter().chain(&self.displaced).find(rivals)
    }

    /// Whether this author may have another batch.
    pub(super) fn has_quota(&mut self, now: Timestamp) -> bool {
        self.quota.expire(now);
        self.quota.room() > 0
    }

    pub(super) fn put(&mut self, part: Verified<Part>) {
        self.quota.charge(&part);
        self.rows[part.kind() as usize].parts.insert(part.index, part);
    }

    pub(super) fn check(&mut self, check: PartsCheck) {
        if Defect::ResettableFetch.is_planted() {
            self.fetcher.stop();
        }
        self.check = Some(check);
    }

    pub(super) fn certify(&mut self, certified: Certified) {
        let header = certified.vertex.header();
        self.check.take_if(|check| check.signed.header.index() <= header.index());
        for (row, span) in self.rows.iter_mut().zip(&header.spans) {
            for (index, digest) in span.iter() {
                row.named.insert(index, digest);
                if row.parts.get(&index).is_some_and(|held| held.digest() != digest) {
                    let displaced = row.parts.remove(&index);
                    self.displaced = displaced.filter(|part| part.kind() == PartKind::Segment);
                }
            }
        }
        self.certified.push_back(certified);
    }

    pub(super) fn drop_delivered(&mut self, frontier: &Frontier, effects: &mut Effects<Output>) {
        let delivered = frontier.ends[self.author.index()].count;
        self.certified.retain(|it| it.vertex.header().index() >= delivered);
        for (row, kind) in self.rows.iter_mut().zip(PartKind::BOTH) {
            let start = frontier.next(kind, self.author).start;
            let later = row.parts.split_off(&start);
            for (index, part) in mem::replace(&mut row.parts, later) {
                // An author that has lost its store skips these, and knows nothing of their charge.
                // Retention weighs only what is delivered, so they could also fill the disk.
                if !row.named.contains_key(&index) {
                    self.quota.refund(&part);
                    effects.writes.push(Write::Delete(part.key()));
                }
            }
            row.named = row.named.split_off(&start);
            row.attempted = row.attempted.split_off(&start);
            (row.start, row.complete) = (start, row.complete.max(start));
        }
    }

    /// Reports what has become complete, and gives what has not `patience` to arrive.
    pub(super) fn review(
        &mut self,
        patience: Duration,
        now: Timestamp,
        effects: &mut Effects<Output>,
    ) {
        self.quota.expire(now);
        for row in &mut self.rows {
            while let Some((&index, _)) = row.named.range(row.complete..).next()
                && let Some(part) = row.parts.get(&index)
            {
                if part.kind() == PartKind::Batch || self.is_ours {
                    effects.emit(Output::Certified(part.clone()));
                }
                row.complete = index + 1;
            }
        }
        if self.check.as_ref().is_some_and(|check| self.holds(&check.signed.header)) {
            self.check.take().into_iter().for_each(|check| effects.emit(Output::Stored(check)));
        }
        self.check_timer.run_while(self.check.is_some(), now);
        let gaps = self.rows.each_ref().map(|row| row.missing().next());
        self.fetcher.watch(gaps, self.rows.each_ref().map(Row::certified_end), patience, now);
    }

    /// Whether we hold the very parts that `header` names, and they form a chain.
    fn holds(&self, header: &Header) -> bool {
        self.rows.iter().zip(&header.spans).all(|(row, span)| {
            let mut previous = span.previous;
            span.iter().all(|(index, digest)| {
                let expected = (mem::replace(&mut previous, digest), digest);
                row.parts.get(&index).is_some_and(|part| (part.previous, part.digest()) == expected)
            })
        })
    }

    pub(super) fn deadline(&self) -> Option<Timestamp> {
        earliest([self.fetcher.deadline(), self.check_timer.due()])
    }

    pub(super) fn fetch(&mut self, me: ReplicaId, now: Timestamp, effects: &mut Effects<Output>) {
        let (turn, check_is_due) = (self.fetcher.fire(now), self.check_timer.fire(now));
        for (row, kind) in self.rows.iter().zip(PartKind::BOTH) {
            if let Some(turn) = turn
                && let Some(fetch) = self.request(kind, row.missing())
            {
                effects.send(self.holder(kind, fetch.from, me, turn), &Message::Fetch(fetch));
            }
            if let Some(span) = self.proposed(kind).filter(|_| check_is_due)
                && let Some(fetch) = self.request(kind, row.lacking(span.iter()))
            {
                // If the header is ours we have lost our store, and any one peer may have its parts.
                let to = if self.is_ours { Recipient::Others } else { Recipient::One(self.author) };
                effects.send(to, &Message::Fetch(fetch));
            }
        }
    }

    /// The request that spans `indices`, unless there are none.
    fn request(&self, kind: PartKind, mut indices: impl Iterator<Item = u64>) -> Option<Fetch> {
        let from = indices.next()?;
        let count = indices.last().unwrap_or(from) + 1 - from;
        Some(Fetch { run: Run::Parts(kind, self.author), from, count })
    }

    /// Whose `turn` it is among those who voted for a part, less its author, who did not send it.
    fn holder(&self, kind: PartKind, index: u64, me: ReplicaId, turn: usize) -> Recipient {
        let names = |it: &&Certified| it.vertex.header().span(kind).indices().contains(&index);
        let signers = self.certified.iter().filter(names).flat_map(|it| it.voters.iter().copied());
        let others: Vec<_> = signers.filter(|signer| ![me, self.author].contains(signer)).collect();
        turn.checked_rem(others.len())
            .map_or(Recipient::Others, |turn| Recipient::One(others[turn]))
    }
}
