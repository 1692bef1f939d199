//! Reads the log from a whole committee.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use flashorder_types::client::MAX_ITEMS;
use flashorder_types::{Committee, Entry, ReplicaId};
use tokio::sync::{Notify, mpsc};
use tokio::task::JoinSet;
use tokio::time::sleep;

use crate::office::Office;
use crate::{Connection, Dialer, Error};

const FIRST_PAUSE: Duration = Duration::from_millis(5);
const LONGEST_IDLE: Duration = Duration::from_millis(200);
const LONGEST_AWAY: Duration = Duration::from_secs(1);

type Answer = (ReplicaId, Result<Vec<Entry>, Error>);

/// The log from a chosen position on, without gaps or repeats.
///
/// Every replica is read at its own pace, and an entry is yielded once f + 1 have given the same
/// one. So f replicas that lie, lag, are away or have pruned can neither fool nor delay it. It holds
/// at most one reply from each replica, and reads ahead no further.
///
/// ```
/// # mod mock { include!(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/mock/example.rs")); }
/// # #[tokio::main] async fn main() -> Result<(), flashorder_client::Error> {
/// # let committee = mock::committee();
/// let mut follower = flashorder_client::Follower::connect(&committee, 0).await?;
/// while follower.position() < 3 {
///     for entry in follower.next_batch().await? {
///         println!("{} {}", entry.seq, entry.transaction.id());
///     }
/// }
/// # Ok(()) }
/// ```
#[derive(Debug)]
pub struct Follower {
    office: Office,
    committee: Arc<Committee>,
    sources: Vec<Source>,
    faults: usize,
    /// Shared, so that a replica that returns is asked for what is wanted by then.
    position: Arc<AtomicU64>,
    answers: mpsc::Receiver<Answer>,
    /// Dropping it ends the tasks.
    _readers: JoinSet<()>,
}

/// What one replica has said.
#[derive(Debug, Default)]
struct Source {
    ask: Arc<Notify>,
    asked: bool,
    /// Whether its latest answer came from the replica. `None` before the first.
    reachable: Option<bool>,
    /// Consecutive entries, the first at the follower's position.
    entries: VecDeque<Entry>,
    /// The oldest position that it keeps, if its latest answer said so.
    oldest: Option<u64>,
}

impl Follower {
    /// Dials every replica, to read from position `from`, which may be beyond the end of the log.
    /// Fails if fewer than f + 1 answer the first time.
    pub async fn connect(committee: &Committee, from: u64) -> Result<Self, Error> {
        let mut follower = Self::open(Office::new(committee), from);
        let mut example = None;
        while follower.reachable() <= follower.faults {
            example = follower.listen().await.or(example);
            let (reached, faults) = (follower.reachable(), follower.faults);
            let all_tried = follower.sources.iter().all(|source| source.reachable.is_some());
            if let Some(example) = example.take_if(|_| all_tried && reached <= faults) {
                let (needed, example) = (faults + 1, Box::new(example));
                return Err(Error::Unreachable { reached, needed, example });
            }
        }
        Ok(follower)
    }

    fn open(office: Office, from: u64) -> Self {
        let (committee, position) = (office.holder(), Arc::new(AtomicU64::new(from)));
        let (sender, answers) = mpsc::channel(committee.size());
        let (mut readers, mut sources) = (JoinSet::new(), Vec::new());
        for replica in committee.replicas() {
            let source = Source::default();
            let (ask, position) = (source.ask.clone(), position.clone());
            readers.spawn(read(
                (office.clone(), committee.clone()),
                replica,
                ask,
                position,
                sender.clone(),
            ));
            sources.push(source);
        }
        let faults = committee.faults();
        Self { office, committee, sources, faults, position, answers, _readers: readers }
    }

    /// The committee that it reads from, which may be a successor of the one that it was given.
    pub fn committee(&self) -> &Committee {
        &self.committee
    }

    /// The position of the next entry to be yielded.
    pub fn position(&self) -> u64 {
        self.position.load(Relaxed)
    }

    /// How many replicas answered when last asked, and have not pruned [`position`](Self::position).
    /// While that is f or fewer, nothing can be confirmed.
    pub fn serving(&self) -> usize {
        let position = self.position();
        let serves = |source: &&Source| {
            source.reachable == Some(true) && source.oldest.is_none_or(|oldest| oldest <= position)
        };
        self.sources.iter().filter(serves).count()
    }

    /// The next 1 to 4,096 entries. It waits for as long as the log is idle or too few replicas
    /// serve it, and fails only with [`Error::Pruned`], once n − f no longer keep the position.
    /// Cancel-safe.
    pub async fn next_batch(&mut self) -> Result<Vec<Entry>, Error> {
        loop {
            let batch: Vec<_> = std::iter::from_fn(|| self.confirm()).take(MAX_ITEMS).collect();
            if !batch.is_empty() {
                self.ask();
                return Ok(batch);
            }
            if let Some(oldest) = self.pruned() {
                return Err(Error::Pruned { oldest });
            }
            if let Some(error) = self.listen().await {
                tracing::debug!("{error}");
            }
        }
    }

    fn reachable(&self) -> usize {
        self.sources.iter().filter(|source| source.reachable == Some(true)).count()
    }

    /// Takes the next entry, if f + 1 replicas gave the same one.
    fn confirm(&mut self) -> Option<Entry> {
        let offers = || self.sources.iter().filter_map(|source| source.entries.front());
        let backed =
            |entry: &&Entry| offers().filter(|other| other == entry).nth(self.faults).is_some();
        let entry = offers().find(backed)?.clone();
        self.sources.iter_mut().for_each(|source| drop(source.entries.pop_front()));
        self.position.store(entry.seq.saturating_add(1), Relaxed);
        Some(entry)
    }

    /// Where to resume, if n − f replicas have pruned the position. The (f + 1)th lowest claim lies
    /// between two honest ones, so liars cannot move it beyond those.
    fn pruned(&self) -> Option<u64> {
        let mut claims = self.claims();
        claims.sort_unstable();
        (claims.len() >= self.sources.len() - self.faults).then(|| claims[self.faults])
    }

    /// The oldest positions of the replicas that say they have pruned ours.
    fn claims(&self) -> Vec<u64> {
        let claims = self.sources.iter().filter_map(|source| source.oldest);
        claims.filter(|&oldest| oldest > self.position()).collect()
    }

    fn ask(&mut self) {
        self.ask_those(|source| source.entries.is_empty());
    }

    fn ask_those(&mut self, wanted: fn(&Source) -> bool) {
        for source in self.sources.iter_mut().filter(|it| !it.asked && wanted(it)) {
            source.asked = true;
            source.ask.notify_one();
        }
    }

    /// Waits for one answer. Gives the reason if it is that a replica cannot be read.
    async fn listen(&mut self) -> Option<Error> {
        self.ask();
        // The readers end only with their runtime.
        let Some((replica, answer)) = self.answers.recv().await else {
            return std::future::pending().await;
        };
        let position = self.position();
        let source = &mut self.sources[replica.index()];
        (source.asked, source.reachable, source.oldest) = (false, Some(true), None);
        match answer {
            Ok(entries) => {
                source.entries = entries.into_iter().skip_while(|it| it.seq < position).collect();
            }
            Err(Error::Pruned { oldest }) => {
                source.oldest = Some(oldest);
                // Those whose entries wait for a match may have pruned them since, and without
                // their word there may never be n − f.
                if self.claims().len() > self.faults {
                    self.ask_those(|source| !source.entries.is_empty());
                }
            }
            Err(error) => {
                source.reachable = Some(false);
                if self.office.after(&self.committee).is_some() {
                    *self = Self::open(self.office.clone(), position);
                }
                return Some(error);
            }
        }
        None
    }
}

/// Gives one answer each time it is asked, and pauses after one that holds no entries.
async fn read(
    (office, committee): (Office, Arc<Committee>),
    replica: ReplicaId,
    ask: Arc<Notify>,
    position: Arc<AtomicU64>,
    answers: mpsc::Sender<Answer>,
) {
    let (mut connection, mut pause) = (None, Duration::ZERO);
    loop {
        ask.notified().await;
        let answer = async {
            let open = match &mut connection {
                Some(open) => open,
                none => {
                    let halves = office.dial(&Dialer::default(), &committee, replica).await?;
                    none.insert(Connection::over(halves, &committee, replica))
                }
            };
            open.read(position.load(Relaxed), MAX_ITEMS as u32).await
        }
        .await;
        pause = match &answer {
            Ok(entries) if !entries.is_empty() => Duration::ZERO,
            Ok(_) | Err(Error::Pruned { .. }) => (pause * 2).clamp(FIRST_PAUSE, LONGEST_IDLE),
            Err(_) => {
                connection = None;
                (pause * 2).clamp(FIRST_PAUSE, LONGEST_AWAY)
            }
        };
        if answers.send((replica, answer)).await.is_err() {
            return;
        }
        if !pause.is_zero() {
            sleep(pause).await;
        }
    }
}
