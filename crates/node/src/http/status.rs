//! The replica's state, for people and for Prometheus.

use std::time::Duration;

use axum::Json;
use axum::extract::State;
use axum::http::header;
use axum::response::IntoResponse;
use flashorder_replica::wiring;
use serde_json::Value;

use crate::requests::Requests;
use crate::service::Service;

/// How long execution has to give its digests. The rest is reported without them after that.
const DIGESTS_WITHIN: Duration = Duration::from_secs(1);

pub(super) async fn status(State(service): State<Service>) -> Json<Value> {
    let Service { router, budget, .. } = &service;
    let mut answers = router.requests.executed.subscribe();
    if let Some(credit) = budget.try_take(0) {
        router.route(wiring::ask_status(Requests::CLIENT), &credit);
    }
    let answered = tokio::time::timeout(DIGESTS_WITHIN, answers.changed()).await.is_ok();
    let fresh = answered.then(|| answers.borrow().clone());
    Json(service.report(fresh.as_ref()))
}

pub(super) async fn metrics(State(api): State<Service>) -> impl IntoResponse {
    ([(header::CONTENT_TYPE, prometheus::TEXT_FORMAT)], super::scrape::render(&api.router))
}
