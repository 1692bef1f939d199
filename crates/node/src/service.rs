//! Answering clients' questions about a transaction or the application's state, over HTTP or QUIC.

use std::sync::Arc;

use bytes::Bytes;
use flashorder_execution::Inspector;
use flashorder_replica::wiring::{self, Viewed};
use flashorder_replica::{Plugins, find_in_log};
use flashorder_types::client::{Found, MAX_QUERY_BYTES, MAX_RESULT_BYTES, Reply, Verdict};
use flashorder_types::epoch::Charter;
use flashorder_types::pipeline::Whereabouts;
use flashorder_types::{Height, TxId};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::task::spawn_blocking;

use crate::clients::Share;
use crate::credit::{self, Budget};
use crate::disk::StoreDisk;
use crate::following::Feed;
use crate::router::Router;

/// The most exports and searches of the stored log at once.
const MAX_SCANS: usize = 2;
/// The most queries that run at once. The rest wait their turn.
const MAX_QUERIES: usize = 4;
/// An application's error is cut to this many characters.
const MAX_ERROR_CHARS: usize = 1_000;

/// Why a question has no answer.
pub(crate) enum Unserved {
    /// There are too many of these at once.
    Busy(&'static str),
    /// The stages did not answer in time, or are stopping.
    Silent,
}

#[derive(Clone)]
pub(crate) struct Service {
    pub(crate) router: Arc<Router>,
    pub(crate) disk: StoreDisk,
    pub(crate) budget: Budget,
    pub(crate) feed: Feed,
    plugins: Arc<Plugins>,
    inspector: Option<Arc<dyn Inspector>>,
    scans: Arc<Semaphore>,
    queries: Arc<Semaphore>,
}

impl Service {
    pub(crate) fn new(
        router: Arc<Router>,
        disk: StoreDisk,
        feed: Feed,
        plugins: Plugins,
        inspector: Option<Arc<dyn Inspector>>,
    ) -> Self {
        let [scans, queries] = [MAX_SCANS, MAX_QUERIES].map(|most| Arc::new(Semaphore::new(most)));
        let (budget, plugins) = (Budget::new(credit::ALL_CLIENTS), Arc::new(plugins));
        Self { router, disk, budget, feed, plugins, inspector, scans, queries }
    }

    /// Why this binary could not be a member of the committee in `charter`, if it could not.
    pub(crate) async fn vet(&self, share: &Share, charter: Charter) -> Result<(), String> {
        let (_turn, place) =
            (share.reads.take(0).await, self.queries.clone().acquire_owned().await);
        let Self { router, plugins, inspector, .. } = self.clone();
        let check = spawn_blocking(move || {
            let _place = place;
            let next = charter.committee(&router.committee);
            let next = next.map_err(|why| why.to_string())?;
            // The application is the one that runs here already.
            let started = inspector.map(|inspector| plugins.actor(next.rules(), inspector));
            started.transpose().map(drop).map_err(|why| why.to_string())
        });
        let verdict =
            check.await.unwrap_or_else(|_| Err("the engine panicked on those rules".into()));
        verdict.map_err(|why| why.chars().take(MAX_ERROR_CHARS).collect())
    }

    /// Room for one of `what`, which reads much of the store.
    pub(crate) fn scan(&self, what: &'static str) -> Result<OwnedSemaphorePermit, Unserved> {
        self.scans.clone().try_acquire_owned().or(Err(Unserved::Busy(what)))
    }

    pub(crate) async fn look_up(&self, share: &Share, id: TxId) -> Result<Found, Unserved> {
        let (_turn, requests) = (share.reads.take(0).await, &self.router.requests);
        let question = requests.ask_about(None);
        self.tell(wiring::inquire(question.ticket, id))?;
        let answer = question.answer().await.and_then(Result::ok).ok_or(Unserved::Silent)?;
        let whereabouts = match (answer, requests.recall(&id)) {
            (Whereabouts::Unknown | Whereabouts::Forgotten, Some(recalled)) => recalled,
            (answer, _) => answer,
        };
        let entry = match whereabouts {
            Whereabouts::Unknown => None,
            Whereabouts::Pending => return Ok(Found::Pending),
            Whereabouts::Decided(Verdict::Committed { seq, .. }) => {
                match self.router.read_log(seq, 1).await.ok_or(Unserved::Silent)? {
                    Reply::Entries(mut entries) => entries.pop(),
                    _ => None,
                }
            }
            Whereabouts::Decided(_) => return Ok(Found::Expired),
            Whereabouts::Forgotten => {
                let (place, Self { disk, router, .. }) =
                    (self.scan("searches of the stored log")?, self.clone());
                let search = spawn_blocking(move || {
                    let _place = place;
                    find_in_log(&disk, &router.committee, id)
                });
                search.await.ok().and_then(Result::ok).ok_or(Unserved::Silent)?
            }
        };
        Ok(entry.map_or(Found::Unknown, Found::Committed))
    }

    /// Runs `query` on a thread of its own, against the state at `height` if that is still held, and
    /// otherwise the newest.
    pub(crate) async fn ask_application(
        &self,
        share: &Share,
        query: Bytes,
        height: Option<Height>,
    ) -> Result<(Height, Result<Bytes, String>), Unserved> {
        let _turn = share.reads.take(0).await;
        let question = self.router.requests.ask_for_view();
        self.tell(wiring::view(question.ticket, height))?;
        let Viewed { height, view } = question.answer().await.ok_or(Unserved::Silent)?;
        let Some(view) = view else {
            return Ok((height, Err("the application takes no queries".into())));
        };
        if query.len() > MAX_QUERY_BYTES {
            return Ok((height, Err("a query has at most 256 KiB".into())));
        }
        let place = self.queries.clone().acquire_owned().await;
        let run = spawn_blocking(move || {
            let _place = place;
            view.query(&query)
        });
        Ok((
            height,
            match run.await {
                Ok(Ok(result)) if result.len() <= MAX_RESULT_BYTES => Ok(result.into()),
                Ok(Ok(result)) => {
                    Err(format!("the result has {} bytes, and the limit is 768 KiB", result.len()))
                }
                Ok(Err(why)) => Err(why.to_string().chars().take(MAX_ERROR_CHARS).collect()),
                Err(_) => Err("the application panicked on that query".into()),
            },
        ))
    }

    fn tell(&self, route: wiring::Route) -> Result<(), Unserved> {
        self.router.route(route, &self.budget.try_take(0).ok_or(Unserved::Busy("requests"))?);
        Ok(())
    }
}
