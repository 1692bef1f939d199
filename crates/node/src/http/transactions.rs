//! Submitting a transaction.

use std::time::Duration;

use axum::body::Body;
use axum::extract::State;
use axum::http::{HeaderMap, StatusCode};
use axum::{Extension, Json};
use flashorder_http::{Caller, Failure, body};
use flashorder_types::Transaction;
use flashorder_types::client::{Refusal, Submission};
use serde::Deserialize;
use serde_json::{Value, json};

use crate::service::{Service, Unserved};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Submit {
    payload: String,
    expires_at: u64,
}

pub(super) async fn submit(
    State(Service { router, budget, .. }): State<Service>,
    Extension(caller): Extension<Caller>,
    headers: HeaderMap,
    body: Body,
) -> Result<(StatusCode, Json<Value>), Failure> {
    let largest = router.committee.limits().max_payload_bytes;
    let body =
        body::read(&headers, body, body::limit_for(largest), || Refusal::TooLarge.into()).await?;
    if router.me.is_none() {
        let why = "this process does not vote, so it takes no transactions; send them to a gateway";
        return Err(Failure::unavailable(why));
    }
    if !router.may_submit(caller.sender()) {
        return Err(Refusal::Unlisted.into());
    }
    let Submit { payload, expires_at } =
        body::parse(&body, r#"{"payload": BASE64, "expires_at": UNIX_MS}"#)?;
    let transaction = Transaction::new(body::base64("payload", &payload)?, expires_at);
    if transaction.payload().len() > largest {
        return Err(Refusal::TooLarge.into());
    }

    let credit = budget.try_take(transaction.payload().len()).ok_or(Refusal::Busy)?;
    let id = transaction.id();
    let question = router.requests.ask_about(Some(id));
    let items = vec![Submission { ticket: question.ticket, transaction }];
    // With nothing spent this does not wait, so every ticket that has been given out gets a receipt.
    router
        .submit(router.requests.origin(caller.sender()), items, &mut Duration::default(), &credit)
        .await;
    question.answer().await.ok_or(Unserved::Silent)??;
    Ok((StatusCode::ACCEPTED, Json(json!({ "id": id.to_string() }))))
}
