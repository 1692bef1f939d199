//! The log in JSON, as the HTTP API and the command line both give it.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use flashorder_types::{Entry, Outcome};
use serde_json::{Value, json};

/// An entry of the log.
pub fn entry_json(entry: &Entry) -> Value {
    json!({
        "seq": entry.seq,
        "id": entry.transaction.id().to_string(),
        "window": entry.window,
        "payload": BASE64_STANDARD.encode(entry.transaction.payload()),
        "expires_at": entry.transaction.expires_at(),
        "outcome": outcome_json(entry.outcome),
    })
}

/// An application's answer.
pub fn outcome_json(outcome: Outcome) -> Value {
    match outcome {
        Outcome::Applied(result) => json!({ "applied": result }),
        Outcome::Failed(code) => json!({ "failed": code }),
        _ => json!({}),
    }
}
