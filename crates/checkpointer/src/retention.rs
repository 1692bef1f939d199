//! Deleting old history, one snapshot's worth at a time.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::Duration;

use flashorder_types::machine::Effects;
use flashorder_types::messages::{Message, Part, PartKind, Run, Stored};
use flashorder_types::storage::{Disk, DiskError, Key, Table, Write};
use flashorder_types::{GRACE, Height, ReplicaId, Timestamp, Tuning};
use serde::{Deserialize, Serialize};

use crate::{Output, Seat, Snapshot, base};

/// The fewest snapshots kept, so that a peer which has just fetched one can also fetch what follows.
const MIN_MARKS: usize = 2;
/// The most, whatever their age and size.
const MAX_MARKS: usize = 16_384;

/// Where a snapshot stands in each run of the store. All before that can go once it is the oldest.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Mark {
    pub(crate) height: Height,
    time: Timestamp,
    /// For each author: its next certificate, batch and segment.
    next: Vec<[u64; 3]>,
    log: u64,
    /// Roughly what is stored for the snapshot and for the blocks since the one before.
    pub(crate) bytes: u64,
    /// The first chunk of the inbox that later parts need. It is stored in a table of its own.
    #[serde(skip)]
    inbox: u64,
    /// The height of its [base](crate::base), if it has one. That too has a table of its own.
    #[serde(skip)]
    pub(crate) base: Option<Height>,
    /// When we saw it certified, or else when we started.
    #[serde(skip)]
    certified_at: Timestamp,
}

impl Mark {
    pub(crate) fn new(snapshot: &Snapshot, inbox: u64, bytes: u64) -> Self {
        let Snapshot { block, frontier, base, .. } = snapshot;
        let next = |(author, count)| {
            let [batch, segment] = PartKind::BOTH.map(|kind| frontier.next(kind, author).start);
            [count, batch, segment]
        };
        let next = frontier.cut().iter().map(next).collect();
        Self {
            height: frontier.height(),
            time: block.time,
            next,
            log: snapshot.log_start(),
            bytes,
            inbox,
            base: base.map(|it| it.position.height),
            certified_at: Timestamp(0),
        }
    }

    /// The epoch of its block, counted from that of `seat` as in a [`Key`].
    fn epoch(&self, seat: &Seat) -> i32 {
        seat.lineage.at(self.height).epoch().cast_signed() - seat.committee.epoch().cast_signed()
    }

    /// The keys of `author`'s next batch and segment.
    fn parts_of(&self, author: ReplicaId) -> [Key; 2] {
        let [_, batch, segment] = self.next[author.index()];
        [Table::Batches.of(author, batch), Table::Segments.of(author, segment)]
    }
}

fn delete_below(key: Key, effects: &mut Effects<Output>) {
    effects.writes.push(Write::DeleteRange(key.earlier()));
}

/// The key of the first part before `end` that holds an id still remembered at `now`, or `end`.
fn first_remembered(disk: &dyn Disk, end: Key, now: Timestamp) -> Result<Key, DiskError> {
    for part in Part::load_from(disk, Key { index: 0, ..end }) {
        let part = part?;
        if part.key() >= end || part.latest_expiry() + GRACE > now {
            return Ok(part.key().min(end));
        }
    }
    Ok(end)
}

/// The first chunk of the inbox to which any of these parts refers.
fn first_chunk(disk: &dyn Disk, parts: Range<Key>) -> Result<u64, DiskError> {
    let mut first = u64::MAX;
    for record in disk.load_from(parts.start) {
        match record? {
            (key, _) if key >= parts.end => break,
            (_, Message::PackedPart(packed)) => first = first.min(packed.first_chunk()),
            _ => {}
        }
    }
    Ok(first)
}

/// The heights of the certified snapshots in `disk`, oldest first.
pub fn snapshot_heights(
    disk: &dyn Disk,
) -> impl DoubleEndedIterator<Item = Result<Height, DiskError>> {
    disk.scan(Table::Marks.at(0).onwards()).map(|record| Ok(Height(record?.0.index)))
}

#[derive(Debug)]
pub(crate) struct Retention {
    keeps_all: bool,
    max_age: Duration,
    max_bytes: u64,
    /// What a snapshot covers is kept at least this long. A peer from which a liar has kept one
    /// part needs that to notice, and to ask f + 1 others. Snapshots alone measure no time: after a
    /// lull, block time can pass two of them in consecutive blocks.
    min_age: Duration,
    marks: VecDeque<Mark>,
    /// Our own parts outlast the rest while their ids are remembered. After a restart, the segments
    /// say what we must not log again, and the batches what peers still charge to our quota. The
    /// inbox goes with them. For each deletion still owed: when it is safe, and the keys below which
    /// it deletes.
    own_parts: VecDeque<(Timestamp, [Key; 3])>,
}

impl Retention {
    /// Reads the marks, and makes the deletions that were still owed when the replica stopped, as
    /// far as they are due. The next pruning covers the rest.
    pub(crate) fn recover(
        seat: &Seat,
        tuning: &Tuning,
        disk: &dyn Disk,
        now: Timestamp,
        effects: &mut Effects<Output>,
    ) -> Result<Self, DiskError> {
        let marks = disk.load_from(Table::Marks.at(0)).map(|record| {
            let (key, mark) = record?;
            let inbox = disk.load(Table::InboxMarks.at(key.index))?.unwrap_or(0);
            let base = disk.load(Table::StateMarks.at(key.index))?;
            Ok(Mark { inbox, base, certified_at: now, ..mark })
        });
        let marks: VecDeque<Mark> = marks.collect::<Result<_, _>>()?;
        if let Some((floor, me)) = marks.front().filter(|it| it.epoch(seat) == 0).zip(seat.id()) {
            let mut inbox = floor.inbox;
            for end in floor.parts_of(me) {
                let first = first_remembered(disk, end, now)?;
                delete_below(first, effects);
                inbox = inbox.min(first_chunk(disk, first..end)?);
            }
            delete_below(Table::Inbox.at(inbox), effects);
        }
        Ok(Self {
            min_age: tuning.fetch_delay * (seat.committee.faults() as u32 + 2),
            keeps_all: tuning.keep_history,
            max_age: tuning.retain,
            max_bytes: tuning.retain_bytes,
            marks,
            own_parts: VecDeque::new(),
        })
    }

    /// Records our own snapshot, now certified, and deletes what is no longer worth keeping.
    pub(crate) fn add(
        &mut self,
        mark: Mark,
        seat: &Seat,
        now: Timestamp,
        effects: &mut Effects<Output>,
    ) {
        let mark = self.store(mark, seat, now, effects);
        if self.keeps_all {
            return self.marks = VecDeque::from([mark]);
        }
        let (cutoff, oldest) = (mark.time.before(self.max_age), self.oldest_epoch(seat));
        self.marks.push_back(mark);
        let mut bytes: u64 = self.marks.iter().skip(1).map(|mark| mark.bytes).sum();
        let before = self.marks.len();
        while self.marks.len() > MIN_MARKS
            && (self.marks.len() > MAX_MARKS
                || self.marks[1].certified_at + self.min_age <= now
                    && (self.marks[1].time < cutoff || bytes > self.max_bytes))
        {
            self.marks.pop_front();
            bytes -= self.marks[0].bytes;
        }
        if self.marks.len() < before {
            self.prune(oldest, seat, now, effects);
        }
        while let Some((_, parts)) = self.own_parts.pop_front_if(|(safe, _)| *safe <= now) {
            parts.into_iter().for_each(|end| delete_below(end, effects));
        }
    }

    /// Records a downloaded snapshot. Nothing that we held before it connects to it.
    pub(crate) fn replace(
        &mut self,
        mark: Mark,
        seat: &Seat,
        now: Timestamp,
        effects: &mut Effects<Output>,
    ) {
        let oldest = self.oldest_epoch(seat);
        self.marks = VecDeque::from([self.store(mark, seat, now, effects)]);
        if !self.keeps_all {
            self.prune(oldest, seat, now, effects);
        }
    }

    /// The first epoch of which the store may hold anything.
    fn oldest_epoch(&self, seat: &Seat) -> i32 {
        self.marks.front().map_or(0, |floor| floor.epoch(seat))
    }

    /// The height of the base that the newest snapshot rests on.
    pub(crate) fn newest_base(&self) -> Option<Height> {
        self.marks.back()?.base
    }

    fn store(
        &self,
        mark: Mark,
        seat: &Seat,
        now: Timestamp,
        effects: &mut Effects<Output>,
    ) -> Mark {
        // A snapshot that was downloaded or replayed knows nothing of the inbox.
        let last = self.marks.back().filter(|last| last.epoch(seat) == mark.epoch(seat));
        let inbox = last.map_or(0, |last| last.inbox).max(mark.inbox);
        effects.put(Table::Marks.at(mark.height.0), &mark);
        effects.put(Table::InboxMarks.at(mark.height.0), &inbox);
        mark.base.iter().for_each(|base| effects.put(Table::StateMarks.at(mark.height.0), base));
        Mark { inbox, certified_at: now, ..mark }
    }

    /// Deletes what comes before the first mark, from the epoch `oldest` on.
    fn prune(&mut self, oldest: i32, seat: &Seat, now: Timestamp, effects: &mut Effects<Output>) {
        let Some(floor) = self.marks.front() else { return };
        let epoch = floor.epoch(seat);
        for earlier in oldest..epoch {
            let whole = |table: Table| Write::DeleteRange(table.whole()).shifted(earlier);
            effects.writes.extend(Table::OF_EPOCH.map(whole));
        }
        let marks = [Table::Marks, Table::InboxMarks, Table::StateMarks];
        for table in [Table::Blocks, Table::Checkpoints].into_iter().chain(marks) {
            delete_below(table.at(floor.height.0).shifted(epoch), effects);
        }
        let base = floor.base.unwrap_or(floor.height);
        delete_below(Run::Snapshot(base).key(0), effects);
        if base < floor.height {
            let since = Run::Snapshot(base.next()).key(0)..Run::Snapshot(floor.height).key(0);
            effects.writes.extend([base::snapshot_keys(base), since].map(Write::DeleteRange));
        }
        delete_below(Table::Log.at(floor.log), effects);

        for (author, &[certificate, ..]) in (0..).map(ReplicaId).zip(&floor.next) {
            delete_below(Table::Certificates.of(author, certificate).shifted(epoch), effects);
            let parts = floor.parts_of(author).map(|key| key.shifted(epoch));
            if epoch == 0 && Some(author) == seat.id() {
                // They were sealed before now. Block time says less, for it may lag any clock.
                let ends = [parts[0], parts[1], Table::Inbox.at(floor.inbox)];
                self.own_parts.push_back((now + seat.committee.limits().memory(), ends));
            } else {
                parts.into_iter().for_each(|end| delete_below(end, effects));
            }
        }
    }
}
