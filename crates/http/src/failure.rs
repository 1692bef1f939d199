//! Errors, as `{"error": "…"}`.

use axum::Json;
use axum::extract::rejection::{PathRejection, QueryRejection};
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use flashorder_types::client::Refusal;
use serde_json::{Value, json};

/// An answer that is an error.
#[derive(Clone, Debug)]
pub struct Failure {
    status: StatusCode,
    /// Its JSON.
    #[doc(hidden)]
    pub body: Value,
}

impl Failure {
    /// One with this status and message.
    pub fn new(status: StatusCode, message: impl ToString) -> Self {
        Self { status, body: json!({ "error": message.to_string() }) }
    }

    /// 400.
    pub fn malformed(message: impl ToString) -> Self {
        Self::new(StatusCode::BAD_REQUEST, message)
    }

    /// 429, with `Retry-After`.
    pub fn busy(message: impl ToString) -> Self {
        Self::new(StatusCode::TOO_MANY_REQUESTS, message)
    }

    /// Whether the same request may succeed after a pause.
    pub fn is_busy(&self) -> bool {
        self.status == StatusCode::TOO_MANY_REQUESTS
    }

    /// 503.
    pub fn unavailable(message: impl ToString) -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, message)
    }

    /// 410, with the oldest position that is kept.
    pub fn pruned(oldest: u64) -> Self {
        let message =
            format!("that position is no longer kept; the oldest position kept is {oldest}");
        Self { status: StatusCode::GONE, body: json!({ "error": message, "oldest": oldest }) }
    }
}

impl std::fmt::Display for Failure {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(self.body["error"].as_str().unwrap_or_default())
    }
}

impl std::error::Error for Failure {}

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
        let retry = self.is_busy().then_some([(header::RETRY_AFTER, "1")]);
        let challenge = (self.status == StatusCode::UNAUTHORIZED)
            .then_some([(header::WWW_AUTHENTICATE, "Bearer")]);
        (self.status, retry, challenge, Json(self.body)).into_response()
    }
}
