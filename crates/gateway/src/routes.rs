//! The gateway's server.

use std::time::Duration;

use axum::extract::{Request, State};
use axum::http::{StatusCode, header};
use axum::middleware::{self, Next};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Extension, Json, Router};
use flashorder_http::{Caller, Failure, Settings, reading_routes};
use flashorder_network::Places;
use flashorder_types::client::Sender;
use serde_json::{Value, json};
use tokio::net::TcpListener;
use tokio::time::timeout;

use crate::Gateway;
use crate::transactions::{MAX_LONG_BATCHES, submit, submit_batch};

/// How long the status waits for the length of the log.
const LENGTH_WITHIN: Duration = Duration::from_secs(2);

/// Serves the gateway's routes, and an application's `own`, until this task is dropped. If the settings
/// have tokens, all of those need one. The runtime must be multi-threaded.
pub async fn serve(listener: TcpListener, gateway: Gateway, own: Router, settings: Settings) {
    let long_batches = Extension(Places::new(MAX_LONG_BATCHES));
    let routes = Router::new()
        .route("/v1/transactions", post(submit))
        .route("/v1/transactions/batch", post(submit_batch).route_layer(long_batches))
        .route("/v1/status", get(status))
        .route("/metrics", get(metrics))
        .with_state(gateway.clone())
        .merge(reading_routes(gateway.clone(), &settings))
        .merge(own)
        .route_layer(middleware::from_fn_with_state((gateway, settings.roster.is_some()), admit));
    flashorder_http::serve(listener, routes, include_str!("../openapi.json"), settings).await;
}

async fn admit(
    State((gateway, needs_token)): State<(Gateway, bool)>,
    Extension(caller): Extension<Caller>,
    request: Request,
    next: Next,
) -> Response {
    let answer = if needs_token && !matches!(caller.sender(), Sender::Listed(_)) {
        let message =
            "send the header \"Authorization: Bearer TOKEN\" with one of this gateway's tokens";
        Failure::new(StatusCode::UNAUTHORIZED, message).into_response()
    } else {
        next.run(request).await
    };
    gateway.0.metrics.answers.with_label_values(&[answer.status().as_str()]).inc();
    answer
}

async fn status(State(gateway): State<Gateway>) -> Json<Value> {
    let entries = timeout(LENGTH_WITHIN, gateway.0.reader.length()).await.ok().and_then(Result::ok);
    let (committee, metrics) = (gateway.committee(), &gateway.0.metrics);
    let (connected, quorum) = (metrics.connected.get(), committee.quorum());
    let problem = (connected < quorum as i64)
        .then(|| format!("the gateway reaches {connected} replicas, and a commit takes {quorum}"));
    Json(json!({
        "committee": committee.digest().to_string(),
        "epoch": committee.epoch(),
        "nodes": committee.size(),
        "faults": committee.faults(),
        "engine": committee.rules().engine.name,
        "application": committee.rules().application.name,
        "connected": connected,
        "in_flight": metrics.in_flight.get(),
        "entries": entries,
        "problem": problem,
    }))
}

async fn metrics(State(gateway): State<Gateway>) -> impl IntoResponse {
    ([(header::CONTENT_TYPE, prometheus::TEXT_FORMAT)], gateway.0.metrics.render())
}
