//! What the routes, and an application's own, can ask of the committee.

use std::fmt;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use axum::body::Bytes;
use axum::http::StatusCode;
use flashorder_client::{Answer, Credential, Error, Fate, Pipeline, Reader, expires_in};
use flashorder_execution::Inspector;
use flashorder_http::{Caller, Failure, Source};
use flashorder_types::client::{Found, Refusal};
use flashorder_types::{Committee, Entry, Height, Timestamp, Transaction, TxId};
use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinSet;

use crate::dispatch::{self, Fates, Message};
use crate::entries::{self, Wanted};
use crate::metrics::Metrics;
use crate::stamps::Stamps;
use crate::tail::Tail;
use crate::turns::Turns;

/// The most requests that wait for each of the gateway's tasks. More wait outside.
const QUEUED: usize = 1_024;

/// A gateway's connections to a committee. Clones share them.
#[derive(Clone)]
pub struct Gateway(pub(crate) Arc<Shared>);

pub(crate) struct Shared {
    pub(crate) reader: Reader,
    pub(crate) inspector: Option<Arc<dyn Inspector>>,
    pub(crate) metrics: Arc<Metrics>,
    stamps: Mutex<Stamps>,
    turns: Turns,
    dispatch: mpsc::Sender<Message>,
    entries: mpsc::Sender<Wanted>,
    tail: Arc<Tail>,
    /// Dropping it ends the tasks.
    _tasks: JoinSet<()>,
}

pub(crate) fn failure(error: Error) -> Failure {
    match error {
        Error::Pruned { oldest } => Failure::pruned(oldest),
        Error::Query(_) | Error::Usage(_) => Failure::malformed(error),
        _ => Failure::unavailable(error),
    }
}

fn stopping<E>(_: E) -> Failure {
    Failure::unavailable("the gateway is stopping")
}

/// Why a transaction that was sent has no final fate.
fn unsettled(fate: Fate) -> Failure {
    match fate {
        Fate::Rejected(Refusal::Unlisted) => Failure::unavailable(
            "the replicas take transactions only from listed clients; start the gateway with --key or --token-file",
        ),
        Fate::Rejected(refusal) => refusal.into(),
        _ => Failure::unavailable(
            "too few replicas answered in time; the transaction may be in the log",
        ),
    }
}

impl Gateway {
    /// Fails if fewer than f + 1 replicas answer. With the application's `inspector`, it can refuse a
    /// bad payload to a caller that does not wait for the replicas.
    #[doc(hidden)]
    pub async fn connect(
        committee: Committee,
        credential: Option<&Credential>,
        inspector: Option<Arc<dyn Inspector>>,
    ) -> Result<Self, Error> {
        let pipeline = match credential {
            Some(credential) => Pipeline::connect_as(&committee, credential).await?,
            None => Pipeline::connect(&committee).await?,
        };
        let (reader, metrics, mut tasks) =
            (Reader::beside(&pipeline), Arc::new(Metrics::new()), JoinSet::new());
        let ((dispatch, messages), (entries, wanted)) =
            (mpsc::channel(QUEUED), mpsc::channel(QUEUED));
        let tail = Arc::new(Tail::new(reader.clone()));
        metrics.connected.set(pipeline.connected() as i64);
        tasks.spawn(dispatch::run(pipeline, messages, tail.clone(), metrics.clone()));
        tasks.spawn(entries::run(reader.clone(), wanted));
        tasks.spawn(tail.clone().follow());
        let (stamps, turns) = (Mutex::default(), Turns::default());
        let shared = Shared {
            reader,
            inspector,
            metrics,
            stamps,
            turns,
            dispatch,
            entries,
            tail,
            _tasks: tasks,
        };
        Ok(Self(Arc::new(shared)))
    }

    /// The committee in office.
    pub fn committee(&self) -> Arc<Committee> {
        self.0.reader.committee()
    }

    /// Sends `payload` to every replica as a new transaction, and waits for its entry in the log. There
    /// is none if it expired first. Later queries see its effect.
    pub async fn submit(
        &self,
        caller: &Caller,
        payload: Vec<u8>,
    ) -> Result<Option<Entry>, Failure> {
        let fates = self.send(caller, vec![self.transaction(payload, None)?]).await?;
        let found = self.conclude(fates).await?.pop().transpose()?;
        Ok(if let Some(Found::Committed(entry)) = found { Some(entry) } else { None })
    }

    /// Puts a query to the application.
    pub async fn query(&self, caller: &Caller, query: impl Into<Bytes>) -> Result<Answer, Failure> {
        self.ask(caller, |reader| async move { reader.query(query).await }).await?.map_err(failure)
    }

    /// Waits until the log has more than `length` entries, and gives how many it has. Later queries see
    /// the effect of them all.
    pub async fn grown(&self, length: u64) -> Result<u64, Failure> {
        let length = self.0.tail.reached(length).await;
        self.0.reader.read(length.saturating_sub(1), 1).await.map_err(failure)?;
        Ok(length)
    }

    /// The transaction with `payload`, unless every replica would refuse it for its size or expiry.
    pub(crate) fn transaction(
        &self,
        payload: Vec<u8>,
        expires_at: Option<u64>,
    ) -> Result<Transaction, Failure> {
        let committee = self.committee();
        let (limits, now) = (committee.limits(), expires_in(Duration::ZERO));
        if payload.len() > limits.max_payload_bytes {
            return Err(Refusal::TooLarge.into());
        }
        let expires_at = match expires_at {
            Some(given) if given <= now => return Err(Refusal::Expired.into()),
            Some(given)
                if Timestamp::from_millis(given)
                    > Timestamp::from_millis(now) + limits.max_lifetime =>
            {
                return Err(Refusal::TooFarAhead.into());
            }
            Some(given) => given,
            None => {
                let stamp = self
                    .0
                    .stamps
                    .lock()
                    .unwrap_or_else(PoisonError::into_inner)
                    .stamp(&payload, limits, now);
                stamp.ok_or_else(|| {
                    Failure::busy("one payload can be sent 1,000 times a second; put a nonce in it")
                })?
            }
        };
        Ok(Transaction::new(payload, expires_at))
    }

    /// Sends all of `transactions`, in order, or none. There must be some.
    pub(crate) async fn send(
        &self,
        caller: &Caller,
        transactions: Vec<Transaction>,
    ) -> Result<Fates, Failure> {
        let (answer, admitted) = oneshot::channel();
        self.0
            .dispatch
            .send(Message::Send(caller.sender(), transactions, answer))
            .await
            .map_err(stopping)?;
        admitted.await.map_err(stopping)?
    }

    /// Waits for what becomes of each transaction that was sent.
    pub(crate) async fn conclude(
        &self,
        fates: Fates,
    ) -> Result<Vec<Result<Found, Failure>>, Failure> {
        let started = Instant::now();
        let fates = fates.await.map_err(stopping)?;
        let found = self.detail(fates).await;
        self.0.metrics.waits.observe(started.elapsed().as_secs_f64());
        found
    }

    async fn detail(&self, fates: Vec<Fate>) -> Result<Vec<Result<Found, Failure>>, Failure> {
        let position =
            |fate: &Fate| if let Fate::Committed { seq, .. } = fate { Some(*seq) } else { None };
        let (answer, entries) = oneshot::channel();
        self.0
            .entries
            .send((fates.iter().filter_map(position).collect(), answer))
            .await
            .map_err(stopping)?;
        let mut entries = entries.await.map_err(stopping)?.map(Vec::into_iter);
        let found = fates.into_iter().map(|fate| match (fate, &mut entries) {
            (Fate::Committed { .. }, Ok(entries)) => {
                entries.next().map(Found::Committed).ok_or_else(|| stopping(()))
            }
            (Fate::Committed { seq, .. }, Err(why)) => {
                Err(Failure::unavailable(format!("it is committed at position {seq}, but {why}")))
            }
            (Fate::Expired, _) => Ok(Found::Expired),
            _ => Err(unsettled(fate)),
        });
        Ok(found.collect())
    }

    async fn ask<F: Future>(
        &self,
        caller: &Caller,
        question: impl FnOnce(Reader) -> F,
    ) -> Result<F::Output, Failure> {
        self.0.turns.ask(caller.sender(), &self.0.reader, question).await
    }
}

impl Source for Gateway {
    const UNKNOWN: &str = "no f + 1 replicas have seen that transaction and still keep it";

    async fn read(&self, caller: &Caller, from: u64, limit: usize) -> Result<Vec<Entry>, Failure> {
        self.ask(caller, |reader| async move { reader.read(from, limit).await })
            .await?
            .map_err(failure)
    }

    async fn reached(&self, seq: u64) {
        self.0.tail.reached(seq).await;
    }

    /// The replicas may not have had a transaction yet that was sent from here, and they soon forget
    /// one that expired.
    async fn find(&self, caller: &Caller, id: TxId) -> Result<Found, Failure> {
        let (answer, recalled) = oneshot::channel();
        self.0.dispatch.send(Message::Recall(id, answer)).await.map_err(stopping)?;
        let refusal = match recalled.await {
            Ok(None) => return Ok(Found::Pending),
            Ok(Some(Fate::Expired)) => return Ok(Found::Expired),
            Ok(Some(Fate::Committed { seq, .. })) => {
                self.0.tail.note(seq + 1);
                return match self
                    .ask(caller, |reader| async move { reader.read(seq, 1).await })
                    .await?
                {
                    Err(Error::Pruned { .. }) => Ok(Found::Unknown),
                    read => {
                        Ok(read.map_err(failure)?.pop().map_or(Found::Unknown, Found::Committed))
                    }
                };
            }
            Ok(Some(Fate::Rejected(refusal))) => Some(refusal),
            _ => None,
        };
        let found = self.ask(caller, |reader| async move { reader.find(id).await }).await?;
        match (found.map_err(failure)?, refusal) {
            (Found::Unknown, Some(refusal)) => Err(Failure::new(
                StatusCode::NOT_FOUND,
                format!("no replica took that transaction: {refusal}"),
            )),
            (found, _) => Ok(found),
        }
    }

    async fn query(&self, caller: &Caller, query: Bytes) -> Result<(Bytes, Height), Failure> {
        Gateway::query(self, caller, query).await.map(|answer| (answer.result, answer.height))
    }
}

impl fmt::Debug for Gateway {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Gateway").finish_non_exhaustive()
    }
}
