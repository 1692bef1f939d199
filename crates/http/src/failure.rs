//! Errors, as `{"error": "…"}`.

use axum::Json;
use axum::extract::rejection::{PathRejection, QueryRejection};
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use flashorder_types::client::Refusal;
use serde_json::{Value, json};

pub(super) struct Failure {
    status: StatusCode,
    pub(super) body: Value,
}

impl Failure {
    pub(super) fn new(status: StatusCode, message: impl ToString) -> Self {
        Self { status, body: json!({ "error": message.to_string() }) }
    }

    pub(super) fn malformed(message: impl ToString) -> Self {
        Self::new(StatusCode::BAD_REQUEST, message)
    }

    pub(super) fn busy(message: impl ToString) -> Self {
        Self::new(StatusCode::TOO_MANY_REQUESTS, message)
    }

    pub(super) fn unavailable() -> Self {
        let message = "the replica is not answering; see /v1/status, or ask another";
        Self::new(StatusCode::SERVICE_UNAVAILABLE, message)
    }

    pub(super) fn pruned(oldest: u64) -> Self {
        let message =
            format!("that position is no longer kept; the oldest position kept is {oldest}");
        Self { status: StatusCode::GONE, body: json!({ "error": message, "oldest": oldest }) }
    }
}

impl From<Refusal> for Failure {
    fn from(refusal: Refusal) -> Self {
        match refusal {
            Refusal::Busy => Self::busy(refusal),
            Refusal::Unlisted => Self::new(
                StatusCode::UNAUTHORIZED,
                "this replica takes transactions only from listed clients; send the header \
                 \"Authorization: Bearer TOKEN\" with a listed token",
            ),
            Refusal::TooLarge => Self::new(StatusCode::PAYLOAD_TOO_LARGE, refusal),
            _ => Self::malformed(refusal),
        }
    }
}

impl From<QueryRejection> for Failure {
    fn from(rejection: QueryRejection) -> Self {
        Self::malformed(rejection.body_text())
    }
}

impl From<PathRejection> for Failure {
    fn from(rejection: PathRejection) -> Self {
        Self::malformed(rejection.body_text())
    }
}

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        let retry =
            (self.status == StatusCode::TOO_MANY_REQUESTS).then_some([(header::RETRY_AFTER, "1")]);
        let challenge = (self.status == StatusCode::UNAUTHORIZED)
            .then_some([(header::WWW_AUTHENTICATE, "Bearer")]);
        (self.status, retry, challenge, Json(self.body)).into_response()
    }
}
