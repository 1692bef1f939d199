//! The replica's state, for people and for Prometheus.

use std::time::Duration;

use axum::Json;
use axum::extract::State;
use axum::http::header;
use axum::response::IntoResponse;
use flashorder_replica::{StageId, wiring};
use serde_json::{Value, json};

use crate::desk::Desk;
use crate::service::Service;

/// How long execution has to give its digests. The rest is reported without them after that.
const DIGESTS_WITHIN: Duration = Duration::from_secs(1);

pub(super) async fn status(State(Service { router, budget, .. }): State<Service>) -> Json<Value> {
    let mut answers = router.desk.executed.subscribe();
    if let Some(credit) = budget.try_take(0) {
        router.route(wiring::ask_status(Desk::CLIENT), &credit);
    }
    let answered = tokio::time::timeout(DIGESTS_WITHIN, answers.changed()).await.is_ok();
    let fresh = answered.then(|| answers.borrow().clone());

    let (readings, committee) = (router.vitals.get().clone(), &router.committee);
    let (status, executed) =
        (&readings.status, fresh.as_ref().unwrap_or(&readings.status.executed));
    let links = committee.replicas().zip(router.network.stats());
    let absent = links.filter(|(peer, link)| *peer != status.replica && !link.connected);
    let absent: Vec<_> = absent.map(|(peer, _)| peer).collect();
    let busy = |stage| router.metrics.stage(stage).queued.get() > 0;
    let backlog = busy(StageId::Sequencer) || busy(StageId::Executor);
    Json(json!({
        "replica": status.replica,
        "committee": committee.digest().to_string(),
        "nodes": committee.size(),
        "engine": committee.rules().engine.name,
        "problem": readings.problem(committee, &absent, backlog, router.clock.now()),
        "peers": committee.size() - 1 - absent.len(),
        "round": status.round,
        "view": status.view,
        "leader": status.leader,
        "timeouts": status.timeouts,
        "height": executed.height,
        "entries": executed.entries,
        "log_digest": fresh.as_ref().map(|it| it.log_digest.to_string()),
        "state_digest": fresh.as_ref().map(|it| it.state_digest.to_string()),
        "certified_height": status.certified,
        "certified_entries": readings.certified_entries,
        "in_flight": readings.in_flight.max(0),
        "held": readings.held,
        "equivocators": status.equivocators,
    }))
}

pub(super) async fn metrics(State(api): State<Service>) -> impl IntoResponse {
    ([(header::CONTENT_TYPE, prometheus::TEXT_FORMAT)], crate::metrics::render(&api.router))
}
