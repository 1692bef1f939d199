//! The routes that read: the log, one transaction, and the application's state.

use axum::body::{Body, Bytes};
use axum::extract::rejection::PathRejection;
use axum::extract::{Path, State};
use axum::http::{HeaderMap, StatusCode};
use axum::routing::{get, post};
use axum::{Extension, Json, Router};
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use flashorder_network::Places;
use flashorder_types::client::{Found, MAX_QUERY_BYTES};
use flashorder_types::{Entry, Height, TxId};
use serde::Deserialize;
use serde_json::{Value, json};

use crate::{Caller, Failure, Settings, Status, body, log};

/// One in this many connections may follow the log, so that followers cannot shut out everyone else.
const CONNECTIONS_PER_STREAM: usize = 4;

/// Whose word the routes give: one replica's, or that of f + 1.
pub trait Source: Clone + Send + Sync + 'static {
    /// Why a transaction is answered with 404.
    const UNKNOWN: &str;

    /// Up to `limit` consecutive entries. None mean that the log ends before `from`.
    fn read(
        &self,
        caller: &Caller,
        from: u64,
        limit: usize,
    ) -> impl Future<Output = Result<Vec<Entry>, Failure>> + Send;

    /// Completes when the log has an entry at `seq`.
    fn reached(&self, seq: u64) -> impl Future<Output = ()> + Send;

    /// What is known of a transaction.
    fn find(
        &self,
        caller: &Caller,
        id: TxId,
    ) -> impl Future<Output = Result<Found, Failure>> + Send;

    /// The application's result for a query, and the height at which it holds.
    fn query(
        &self,
        caller: &Caller,
        query: Bytes,
    ) -> impl Future<Output = Result<(Bytes, Height), Failure>> + Send;
}

/// The routes, for a server with these `settings`.
pub fn reading_routes<S: Source>(source: S, settings: &Settings) -> Router {
    let streams = Places::new(settings.connections / CONNECTIONS_PER_STREAM);
    Router::new()
        .route("/v1/transactions/{id}", get(look_up::<S>))
        .route("/v1/log", get(log::page::<S>))
        .route("/v1/log/stream", get(log::stream::<S>).route_layer(Extension(streams)))
        .route("/v1/query", post(query::<S>))
        .with_state(source)
}

async fn look_up<S: Source>(
    State(source): State<S>,
    Extension(caller): Extension<Caller>,
    id: Result<Path<String>, PathRejection>,
) -> Result<Json<Status>, Failure> {
    let id: TxId = id?.parse().map_err(Failure::malformed)?;
    let status = Status::new(id, &source.find(&caller, id).await?);
    status.map(Json).ok_or_else(|| Failure::new(StatusCode::NOT_FOUND, S::UNKNOWN))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Asked {
    query: String,
}

async fn query<S: Source>(
    State(source): State<S>,
    Extension(caller): Extension<Caller>,
    headers: HeaderMap,
    body: Body,
) -> Result<Json<Value>, Failure> {
    let too_large = || Failure::new(StatusCode::PAYLOAD_TOO_LARGE, "a query has at most 256 KiB");
    let body = body::read(&headers, body, body::limit_for(MAX_QUERY_BYTES), too_large).await?;
    let Asked { query } = body::parse(&body, r#"{"query": BASE64}"#)?;
    let query = body::base64("query", &query)?;
    if query.len() > MAX_QUERY_BYTES {
        return Err(too_large());
    }
    let (result, height) = source.query(&caller, query.into()).await?;
    Ok(Json(json!({ "result": BASE64_STANDARD.encode(result), "height": height })))
}
