//! Reading a request's JSON, within a limit and a deadline.

use axum::body::{self, Body, Bytes, HttpBody};
use axum::http::{HeaderMap, StatusCode, header};
use futures_util::StreamExt;
use http_body_util::LengthLimitError;
use serde::Deserialize;
use tokio::time::timeout;

use crate::{Failure, PATIENCE, decode_base64};

/// The most that is read of a body that is too large.
const MAX_DISCARDED: usize = 16 << 20;

/// The longest body that holds `bytes` as base64, which adds a third. The rest is room for escapes and
/// line breaks.
pub fn limit_for(bytes: usize) -> usize {
    2 * bytes + 1_024
}

/// The body, or the error `too_large` if it has over `limit` bytes.
pub async fn read(
    headers: &HeaderMap,
    body: Body,
    limit: usize,
    too_large: impl FnOnce() -> Failure,
) -> Result<Bytes, Failure> {
    if body.size_hint().lower() > limit as u64 {
        // Closing on unread bytes resets the connection, and the client would miss the answer.
        // But one that waits for "100 Continue" has sent none, and reading would invite them.
        if !headers.contains_key(header::EXPECT) {
            let _ = timeout(PATIENCE, discard(body)).await;
        }
        return Err(too_large());
    }
    let late = |_| Failure::new(StatusCode::REQUEST_TIMEOUT, "the body took over 10 s to arrive");
    let body = timeout(PATIENCE, body::to_bytes(body, limit)).await.map_err(late)?;
    body.map_err(|error| match error.into_inner() {
        cause if cause.is::<LengthLimitError>() => too_large(),
        cause => Failure::malformed(format!("the body could not be read: {cause}")),
    })
}

async fn discard(body: Body) {
    let (mut pieces, mut most) = (body.into_data_stream(), MAX_DISCARDED);
    while let Some(Ok(piece)) = pieces.next().await
        && let Some(left) = most.checked_sub(piece.len())
    {
        most = left;
    }
}

/// The object in `body`. An error shows the `form` that it should have.
pub fn parse<'a, T: Deserialize<'a>>(body: &'a [u8], form: &str) -> Result<T, Failure> {
    let body = body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(body);
    // serde would take a list for a struct.
    let parsed = match body.trim_ascii_start().starts_with(b"[") {
        true => Err("a list is not an object".into()),
        false => serde_json::from_slice(body).map_err(|error| error.to_string()),
    };
    parsed.map_err(|error| {
        Failure::malformed(format!("{error}; send {form}, with the base64 on one line"))
    })
}

/// The bytes in the field `name`.
pub fn base64(name: &str, text: &str) -> Result<Vec<u8>, Failure> {
    decode_base64(text.as_bytes())
        .map_err(|error| Failure::malformed(format!("{name} is not base64: {error}")))
}
