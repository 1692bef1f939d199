//! Payloads and the log in JSON, as the HTTP API and the command line both have them.

use base64::engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig};
use base64::prelude::BASE64_STANDARD;
use base64::{DecodeError, Engine, alphabet};
use flashorder_types::{Entry, Outcome};
use serde_json::{Value, json};

/// Reads base64 as any common tool writes it: standard or URL-safe, padded or not, wrapped or not.
pub fn decode_base64(text: &[u8]) -> Result<Vec<u8>, DecodeError> {
    const ANY_PADDING: GeneralPurpose = GeneralPurpose::new(
        &alphabet::STANDARD,
        GeneralPurposeConfig::new().with_decode_padding_mode(DecodePaddingMode::Indifferent),
    );
    let standard = text.iter().filter_map(|&byte| match byte {
        b'\r' | b'\n' => None,
        b'-' => Some(b'+'),
        b'_' => Some(b'/'),
        other => Some(other),
    });
    ANY_PADDING.decode(Vec::from_iter(standard))
}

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
