//! Questions to a whole committee, answered by what f + 1 replicas agree on.

mod line;
mod poll;

use std::cmp::Reverse;
use std::fmt;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use bytes::Bytes;
use flashorder_types::client::{Found, MAX_ITEMS, MAX_QUERY_BYTES, Reply, Request};
use flashorder_types::codec::Blob;
use flashorder_types::{Committee, Entry, Height, TxId};
use tokio::time::Instant;

use self::line::Lines;
use self::poll::Poll;
use crate::office::Office;
use crate::tracker::Set;
use crate::{Error, Pipeline};

/// The lane of the questions about the log.
const LOG: usize = Reader::LANES;
/// How long a question may take.
const PATIENCE: Duration = Duration::from_secs(10);
/// How long a query tries for a height that only one honest replica may have, unless the replicas are
/// further away than that.
const WISH_TIME: Duration = Duration::from_millis(200);

/// The application's result for a query.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Answer {
    /// The result.
    pub result: Bytes,
    /// It is of the state after the block at this height.
    pub height: Height,
}

/// Asks every replica, and believes f + 1 that say the same. So f replicas that lie or are away can
/// neither fool nor stop it. A call fails with [`Error::Unconfirmed`] after ten seconds.
///
/// Its answers do not go back: once it has given an entry, the log is never shorter than that, and
/// queries are of that entry's block or a later one. Clones share this and their connections.
#[derive(Clone)]
pub struct Reader {
    shared: Arc<Shared>,
    lane: usize,
}

struct Shared {
    office: Office,
    lines: Mutex<Arc<Lines>>,
    known: Mutex<Known>,
}

impl Shared {
    /// The lines to the committee in office.
    fn lines(&self) -> Arc<Lines> {
        let mut lines = self.lines.lock().unwrap_or_else(PoisonError::into_inner);
        if self.office.after(&lines.committee).is_some() {
            *lines = Arc::new(Lines::open(&self.office));
        }
        lines.clone()
    }
}

/// What earlier answers have shown.
#[derive(Clone, Copy)]
struct Known {
    length: u64,
    /// The height of the newest entry.
    logged: Height,
    /// The height of the newest query. Blocks after `logged` may be empty, and known to few replicas.
    queried: Height,
    /// The replicas that gave the last page. They alone are asked for the next, at first.
    suppliers: Set,
}

impl Reader {
    /// See [`in_lane`](Self::in_lane).
    #[doc(hidden)]
    pub const LANES: usize = 4;

    /// A reader that dials the replicas when it is first asked something. It needs a tokio runtime.
    pub fn new(committee: &Committee) -> Self {
        Self::of(Office::new(committee))
    }

    /// A reader that learns of handovers together with `pipeline`, even while it is asked nothing.
    #[doc(hidden)]
    pub fn beside<T>(pipeline: &Pipeline<T>) -> Self {
        Self::of(pipeline.office.clone())
    }

    fn of(office: Office) -> Self {
        let known = Known { length: 0, logged: Height(0), queried: Height(0), suppliers: Set::MAX };
        let (lines, known) = (Mutex::new(Arc::new(Lines::open(&office))), Mutex::new(known));
        Self { shared: Arc::new(Shared { office, lines, known }), lane: 0 }
    }

    /// The committee that it asks, which may be a successor of the one that it was given.
    pub fn committee(&self) -> Arc<Committee> {
        self.shared.office.holder()
    }

    /// A clone whose queries and look-ups wait only for those in the same lane.
    #[doc(hidden)]
    pub fn in_lane(&self, lane: usize) -> Self {
        Self { shared: self.shared.clone(), lane: lane % Self::LANES }
    }

    /// How many entries the log has.
    pub async fn length(&self) -> Result<u64, Error> {
        let mut poll = Poll::start(&self.shared, LOG, &Request::Length, Set::MAX);
        loop {
            poll.advance().await?;
            let lengths = poll.replies().map(|it| if let Reply::Length(it) = it { *it } else { 0 });
            if let Some(length) = highest(lengths, poll.faults()).filter(|_| poll.has_quorum()) {
                return Ok(self.note_length(length));
            }
        }
    }

    /// Notes that the log is at least this long, as f + 1 receipts show, and gives what is now known.
    #[doc(hidden)]
    pub fn note_length(&self, length: u64) -> u64 {
        let mut known = self.known();
        known.length = known.length.max(length);
        known.length
    }

    /// Up to `limit` consecutive entries from position `from`, and at most 4,096. Fewer do not mean that
    /// the log ends there, but none do.
    pub async fn read(&self, from: u64, limit: usize) -> Result<Vec<Entry>, Error> {
        let (known, limit) = (*self.known(), limit.min(MAX_ITEMS));
        let exists = from < known.length && limit > 0;
        let first = if exists { known.suppliers } else { Set::MAX };
        let mut poll =
            Poll::start(&self.shared, LOG, &Request::Read { from, limit: limit as u32 }, first);
        loop {
            poll.advance().await?;
            let faults = poll.faults();
            let at =
                |place| agreed(poll.replies().filter_map(move |it| page(it)?.get(place)), faults);
            let entries: Vec<_> = (0..limit).map_while(at).cloned().collect();
            // A liar must not cut the page short, or stay a supplier if it tries.
            let is_whole = poll.replies().filter_map(page).all(|it| it.len() <= entries.len());
            if let Some(last) = entries.last() {
                if !is_whole && !poll.has_quorum() && poll.is_fresh() {
                    continue;
                }
                let gave = |it: &Option<Reply>| {
                    it.as_ref().and_then(page).and_then(|it| it.get(entries.len() - 1))
                        == Some(last)
                };
                let suppliers =
                    poll.answers.iter().enumerate().filter(|(_, it)| gave(it)).take(faults + 1);
                self.known().suppliers = suppliers.fold(0, |set, (replica, _)| set | 1 << replica);
                self.note_entry(last);
                return Ok(entries);
            }
            let ended = poll.replies().filter_map(page).filter(|it| it.is_empty()).count();
            let pruned = poll.replies().filter(|it| matches!(it, Reply::Pruned { .. })).count();
            if !exists && ended > faults && pruned <= faults && poll.has_quorum() {
                return Ok(entries);
            }
            let claims = poll.replies().filter_map(|it| {
                if let Reply::Pruned { oldest } = it { Some(Reverse(*oldest)) } else { None }
            });
            // The (f + 1)th lowest claim lies between two honest ones.
            if let Some(Reverse(oldest)) =
                highest(claims, faults).filter(|_| pruned >= poll.quorum())
            {
                return Err(Error::Pruned { oldest });
            }
        }
    }

    /// What has become of the transaction `id`. Only `Committed` and `Expired` are final.
    pub async fn find(&self, id: TxId) -> Result<Found, Error> {
        let mut poll = Poll::start(&self.shared, self.lane, &Request::Find(id), Set::MAX);
        loop {
            poll.advance().await?;
            let faults = poll.faults();
            let words = poll
                .replies()
                .filter_map(|it| if let Reply::Found(it) = it { Some(it) } else { None });
            let fates =
                words.clone().filter(|it| matches!(it, Found::Committed(_) | Found::Expired));
            if let Some(fate) = agreed(fates, faults) {
                if let Found::Committed(entry) = fate {
                    self.note_entry(entry);
                }
                return Ok(fate.clone());
            }
            let seen = words.clone().filter(|it| **it != Found::Unknown).count();
            let guess = [(seen, Found::Pending), (words.count() - seen, Found::Unknown)];
            if let Some((_, found)) =
                guess.into_iter().find(|(votes, _)| *votes > faults && poll.has_quorum())
            {
                return Ok(found);
            }
        }
    }

    /// Puts a query of at most 256 KiB to the application. Its refusal is [`Error::Query`].
    pub async fn query(&self, query: impl Into<Bytes>) -> Result<Answer, Error> {
        let (known, query) = (*self.known(), Blob(query.into()));
        if query.0.len() > MAX_QUERY_BYTES {
            return Err(Error::Usage("a query has at most 256 KiB".into()));
        }
        let request = |height| Request::Query { query: query.clone(), height };
        let (started, mut aims) = (Instant::now(), None);
        let mut poll = Poll::start(&self.shared, self.lane, &request(None), Set::MAX);
        loop {
            poll.advance().await?;
            if !poll.has_quorum() {
                continue;
            }
            let faults = poll.faults();
            let answers = poll.replies().filter_map(|it| match it {
                Reply::Answer { height, result } => Some((*height, result)),
                _ => None,
            });
            // At least f answers are as low as `reached` and, given n − f, 2f are as high. So liars cannot
            // lower it, and f + 1 honest replicas are there. Perhaps only one is at `newest`.
            let heights = answers.clone().map(|(height, _)| height);
            let higher = heights.clone().count().saturating_sub(faults + 1).min(2 * faults);
            let (Some(reached), Some(newest)) =
                (highest(heights.clone(), higher), highest(heights, faults))
            else {
                continue;
            };
            let (floor, wish, until) = *aims.get_or_insert_with(|| {
                let floor = reached.max(known.logged);
                (
                    floor,
                    floor.max(newest).max(known.queried),
                    Instant::now() + WISH_TIME.max(2 * started.elapsed()),
                )
            });
            let least = if Instant::now() < until { wish } else { floor };
            let mut recent: Vec<_> = answers.filter(|(height, _)| *height >= least).collect();
            recent.sort_by_key(|(height, _)| Reverse(*height));
            if let Some((height, result)) = agreed(recent.into_iter(), faults) {
                let mut known = self.known();
                known.queried = if height < wish { height } else { known.queried.max(height) };
                return result
                    .clone()
                    .map(|Blob(result)| Answer { result, height })
                    .map_err(Error::Query);
            }
            poll.rephrase(&request(Some(reached.max(least))));
        }
    }

    fn note_entry(&self, entry: &Entry) {
        let mut known = self.known();
        (known.length, known.logged) =
            (known.length.max(entry.seq.saturating_add(1)), known.logged.max(entry.height));
    }

    fn known(&self) -> MutexGuard<'_, Known> {
        self.shared.known.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

fn page(reply: &Reply) -> Option<&[Entry]> {
    if let Reply::Entries(entries) = reply { Some(entries) } else { None }
}

/// A value that more than `faults` of these are equal to.
fn agreed<T: PartialEq>(values: impl Iterator<Item = T> + Clone, faults: usize) -> Option<T> {
    values.clone().find(|value| values.clone().filter(|other| other == value).nth(faults).is_some())
}

/// The highest value once the `skipped` highest are left out.
fn highest<T: Ord>(values: impl Iterator<Item = T>, skipped: usize) -> Option<T> {
    let mut values: Vec<_> = values.collect();
    values.sort_unstable();
    values.into_iter().nth_back(skipped)
}

impl fmt::Debug for Reader {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Reader").finish_non_exhaustive()
    }
}
