//! Reading the ordered log, a page at a time or as it grows.
//!
//! A stream reads the next page only when its client has taken the last, so a slow
//! reader holds one page and delays nobody.

use std::convert::Infallible;

use axum::extract::rejection::QueryRejection;
use axum::extract::{Query, State};
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::sse::{Event, KeepAlive, Sse};
use axum::response::{IntoResponse, Response};
use axum::{Extension, Json};
use flashorder_network::Places;
use flashorder_types::Entry;
use futures_util::{StreamExt, stream};
use serde::Deserialize;
use serde_json::{Value, json};

use crate::{Caller, Failure, Source, entry_json};

const DEFAULT_LIMIT: usize = 1_000;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Wanted {
    #[serde(default)]
    from: u64,
    limit: Option<usize>,
}

pub(crate) async fn page<S: Source>(
    State(source): State<S>,
    Extension(caller): Extension<Caller>,
    wanted: Result<Query<Wanted>, QueryRejection>,
) -> Result<Json<Value>, Failure> {
    let Query(Wanted { from, limit }) = wanted?;
    let entries = source.read(&caller, from, limit.unwrap_or(DEFAULT_LIMIT)).await?;
    let next = entries.last().map_or(from, |last| last.seq + 1);
    Ok(Json(json!({ "entries": entries.iter().map(entry_json).collect::<Vec<_>>(), "next": next })))
}

/// Where to resume: after `Last-Event-ID`, which a browser adds to the URL that it first used.
fn start(from: u64, headers: &HeaderMap) -> Result<u64, Failure> {
    let Some(last) = headers.get("last-event-id") else { return Ok(from) };
    let last = last.to_str().ok().and_then(|last| last.trim().parse::<u64>().ok());
    let last =
        last.ok_or_else(|| Failure::malformed("Last-Event-ID must be a position in the log"))?;
    Ok(last.saturating_add(1))
}

/// Whether the caller is a browser's `EventSource`, or acts like one: whenever a stream ends it
/// asks for the same URL again, until it is answered 204.
fn reconnects(headers: &HeaderMap) -> bool {
    headers.get(header::ACCEPT).is_some_and(|accept| accept == "text/event-stream")
}

pub(crate) async fn stream<S: Source>(
    State(source): State<S>,
    Extension(streams): Extension<Places>,
    Extension(caller): Extension<Caller>,
    headers: HeaderMap,
    wanted: Result<Query<Wanted>, QueryRejection>,
) -> Result<Response, Failure> {
    let Query(Wanted { from: first, mut limit }) = wanted?;
    let from = start(first, &headers)?;
    if reconnects(&headers) {
        let had = usize::try_from(from.saturating_sub(first)).unwrap_or(usize::MAX);
        limit = limit.map(|limit| limit.saturating_sub(had));
        if limit == Some(0) {
            return Ok(StatusCode::NO_CONTENT.into_response());
        }
    }
    let busy = || Failure::busy("too many streams at once; try again shortly");
    let place = caller.take(&streams).ok_or_else(busy)?;
    // A position that is gone is an HTTP error while that is still possible.
    source.read(&caller, from, 0).await?;

    let pages = stream::unfold(Some((source, caller, from, place)), |state| async move {
        let (source, caller, next, place) = state?;
        source.reached(next).await;
        Some(match source.read(&caller, next, DEFAULT_LIMIT).await {
            Ok(entries) => {
                let event = |it: &Entry| {
                    Event::default().id(it.seq.to_string()).data(entry_json(it).to_string())
                };
                let next = next + entries.len() as u64;
                (entries.iter().map(event).collect(), Some((source, caller, next, place)))
            }
            Err(failure) => {
                (vec![Event::default().event("error").data(failure.body.to_string())], None)
            }
        })
    });
    let events = pages.flat_map(stream::iter).take(limit.unwrap_or(usize::MAX));
    let events = Sse::new(events.map(Ok::<_, Infallible>)).keep_alive(KeepAlive::default());
    // Otherwise nginx holds events back until they fill its buffer.
    Ok(([("x-accel-buffering", "no")], events).into_response())
}
