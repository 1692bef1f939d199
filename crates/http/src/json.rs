//! Payloads and the log in JSON, as the HTTP API and the command line both have them.

use base64::engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig};
use base64::prelude::BASE64_STANDARD;
use base64::{DecodeError, Engine, alphabet};
use flashorder_types::client::Found;
use flashorder_types::{Entry, Outcome, TxId};
use serde::Serialize;
use serde_json::{Value, json};

/// Reads base64 as any common tool writes it: standard or URL-safe, padded or not, wrapped or not.
pub fn decode_base64(text: &[u8]) -> Result<Vec<u8>, DecodeError> {
    const ANY_PADDING: GeneralPurpose = GeneralPurpose::new(
        &alphabet::STANDARD,
        GeneralPurposeConfig::new().with_decode_padding_mode(DecodePaddingMode::Indifferent),
    );
    if let Ok(bytes) = ANY_PADDING.decode(text) {
        return Ok(bytes);
    }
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
        "height": entry.height,
        "time": entry.time.millis(),
        "output": BASE64_STANDARD.encode(&entry.output),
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

/// What has become of a transaction. This is not a [`Value`], because a batch has thousands.
#[derive(Debug, Serialize)]
pub struct Status {
    id: String,
    status: &'static str,
    #[serde(skip_serializing_if = "Option::is_none")]
    expires_at: Option<u64>,
    #[serde(flatten)]
    committed: Option<Committed>,
}

#[derive(Debug, Serialize)]
struct Committed {
    seq: u64,
    outcome: Value,
    height: u64,
    time: u64,
    output: String,
}

impl Status {
    /// That of the transaction `id`, unless it is unknown.
    pub fn new(id: TxId, found: &Found) -> Option<Self> {
        let (status, entry) = match found {
            Found::Pending => ("pending", None),
            Found::Expired => ("expired", None),
            Found::Committed(entry) => ("committed", Some(entry)),
            _ => return None,
        };
        let committed = entry.map(|entry| Committed {
            seq: entry.seq,
            outcome: outcome_json(entry.outcome),
            height: entry.height.0,
            time: entry.time.millis(),
            output: BASE64_STANDARD.encode(&entry.output),
        });
        let expires_at = entry.map(|entry| entry.transaction.expires_at());
        Some(Self { id: id.to_string(), status, expires_at, committed })
    }
}
