//! The HTTP API. `openapi.json`, beside this crate's manifest, is its contract.

mod bundle;
mod scrape;
mod status;
mod transactions;

use axum::body::Bytes;
use axum::routing::{get, post};
use flashorder_http::{Caller, Failure, Settings, Source, reading_routes};
use flashorder_types::client::{Found, Reply};
use flashorder_types::{Entry, Height, TxId};
use tokio::net::TcpListener;

use crate::service::{Service, Unserved};

/// Serves until this task is dropped, which also ends every connection.
pub(crate) async fn serve(listener: TcpListener, service: Service, settings: Settings) {
    let routes = axum::Router::new()
        .route("/v1/transactions", post(transactions::submit))
        .route("/v1/bundle", get(bundle::export))
        .route("/v1/status", get(status::status))
        .route("/metrics", get(status::metrics))
        .with_state(service.clone())
        .merge(reading_routes(service, &settings));
    flashorder_http::serve(listener, routes, include_str!("../../openapi.json"), settings).await;
}

impl From<Unserved> for Failure {
    fn from(why: Unserved) -> Self {
        match why {
            Unserved::Busy(what) => {
                Self::busy(format!("too many {what} at once; try again shortly"))
            }
            Unserved::Silent => {
                Self::unavailable("the replica is not answering; see /v1/status, or ask another")
            }
        }
    }
}

impl Source for Service {
    const UNKNOWN: &str = "this replica has not seen that transaction, or no longer keeps it";

    async fn read(&self, caller: &Caller, from: u64, limit: usize) -> Result<Vec<Entry>, Failure> {
        let share = self.router.intake.share(caller.sender());
        let _turn = share.reads.take(0).await;
        match self.router.read_log(from, limit).await {
            Some(Reply::Entries(entries)) => Ok(entries),
            Some(Reply::Pruned { oldest }) => Err(Failure::pruned(oldest)),
            _ => Err(Unserved::Silent.into()),
        }
    }

    async fn reached(&self, seq: u64) {
        // The router holds the sender, so this cannot fail.
        let _ = self.router.vitals.entries.subscribe().wait_for(|length| *length > seq).await;
    }

    async fn find(&self, caller: &Caller, id: TxId) -> Result<Found, Failure> {
        Ok(self.look_up(&self.router.intake.share(caller.sender()), id).await?)
    }

    async fn query(&self, caller: &Caller, query: Bytes) -> Result<(Bytes, Height), Failure> {
        let share = self.router.intake.share(caller.sender());
        let (height, result) = self.ask_application(&share, query, None).await?;
        Ok((result.map_err(Failure::malformed)?, height))
    }
}
