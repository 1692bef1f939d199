//! The routes that submit: one transaction, or a batch.

use std::borrow::Cow;

use axum::body::{Body, HttpBody};
use axum::extract::rejection::QueryRejection;
use axum::extract::{Query, State};
use axum::http::{HeaderMap, StatusCode};
use axum::response::{IntoResponse, Response};
use axum::{Extension, Json};
use flashorder_http::{Caller, Failure, Status, body};
use flashorder_network::Places;
use flashorder_types::client::{MAX_ITEMS, Refusal};
use flashorder_types::{Transaction, TxId};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use serde_json::value::RawValue;
use tokio::task::block_in_place;

use crate::Gateway;

const FORM: &str = r#"{"payload": BASE64}"#;
const MAX_BATCH_BYTES: usize = 8 << 20;
/// Any connection may be receiving a batch of this size.
const SHORT_BATCH_BYTES: u64 = 512 << 10;
/// The most longer ones that are received at once.
pub(crate) const MAX_LONG_BATCHES: usize = 32;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Manner {
    #[serde(default)]
    wait: bool,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Submission<'a> {
    #[serde(borrow)]
    payload: Cow<'a, str>,
    expires_at: Option<u64>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Batch<'a> {
    #[serde(borrow)]
    transactions: Vec<&'a RawValue>,
}

/// What is said of one transaction.
#[derive(Serialize)]
#[serde(untagged)]
enum Said {
    Accepted { id: String, expires_at: u64 },
    Final(Option<Status>),
    Error(Value),
}

#[derive(Serialize)]
struct Results {
    results: Vec<Said>,
}

fn parse(gateway: &Gateway, text: &[u8]) -> Result<Transaction, Failure> {
    let Submission { payload, expires_at } = body::parse(text, FORM)?;
    gateway.transaction(body::base64("payload", &payload)?, expires_at)
}

/// Refuses what the application would. A caller that waits gets the replicas' word instead.
fn inspect(gateway: &Gateway, parsed: &mut [Result<Transaction, Failure>]) {
    let Some(inspector) = &gateway.0.inspector else { return };
    let payloads: Vec<_> = parsed.iter().flatten().map(Transaction::payload).collect();
    let verdicts = inspector.admit_each(&payloads);
    for (item, _) in
        parsed.iter_mut().filter(|it| it.is_ok()).zip(verdicts).filter(|(_, admitted)| !admitted)
    {
        *item = Err(Refusal::Invalid.into());
    }
}

/// Sends the transactions that were `parsed`, and gives the answer for each of the items.
async fn send(
    gateway: &Gateway,
    caller: &Caller,
    parsed: Vec<Result<Transaction, Failure>>,
    wait: bool,
) -> Result<impl Iterator<Item = Result<Said, Failure>> + use<>, Failure> {
    let mut transactions = Vec::with_capacity(parsed.len());
    let mut take = |it: Transaction| ((it.id(), it.expires_at()), transactions.push(it)).0;
    let named: Vec<Result<(TxId, u64), _>> =
        parsed.into_iter().map(|it| it.map(&mut take)).collect();
    let mut found = Vec::new().into_iter();
    if !transactions.is_empty() {
        let fates = gateway.send(caller, transactions).await?;
        if wait {
            found = gateway.conclude(fates).await?.into_iter();
        }
    }
    Ok(named.into_iter().map(move |named| {
        let (id, expires_at) = named?;
        match found.next() {
            None => Ok(Said::Accepted { id: id.to_string(), expires_at }),
            Some(Ok(found)) => Ok(Said::Final(Status::new(id, &found))),
            Some(Err(mut failure)) => {
                // With these, the same transaction can be looked up or sent again.
                (failure.body["id"], failure.body["expires_at"]) =
                    (id.to_string().into(), expires_at.into());
                Err(failure)
            }
        }
    }))
}

fn success(wait: bool, answer: impl Serialize) -> Response {
    (if wait { StatusCode::OK } else { StatusCode::ACCEPTED }, Json(answer)).into_response()
}

pub(crate) async fn submit(
    State(gateway): State<Gateway>,
    Extension(caller): Extension<Caller>,
    manner: Result<Query<Manner>, QueryRejection>,
    headers: HeaderMap,
    body: Body,
) -> Result<Response, Failure> {
    let limit = body::limit_for(gateway.committee().limits().max_payload_bytes);
    let body = body::read(&headers, body, limit, || Refusal::TooLarge.into()).await?;
    let (Query(Manner { wait }), mut parsed) = (manner?, vec![parse(&gateway, &body)]);
    if !wait {
        inspect(&gateway, &mut parsed);
    }
    Ok(success(wait, send(&gateway, &caller, parsed, wait).await?.next().transpose()?))
}

pub(crate) async fn submit_batch(
    State(gateway): State<Gateway>,
    Extension(caller): Extension<Caller>,
    Extension(long_batches): Extension<Places>,
    manner: Result<Query<Manner>, QueryRejection>,
    headers: HeaderMap,
    body: Body,
) -> Result<Response, Failure> {
    let too_large = || Failure::new(StatusCode::PAYLOAD_TOO_LARGE, "a batch has at most 8 MiB");
    let is_long = body.size_hint().upper().is_none_or(|bytes| bytes > SHORT_BATCH_BYTES);
    let busy = || Failure::busy("too many long batches at once; try again shortly");
    let place = is_long.then(|| caller.take(&long_batches).ok_or_else(busy)).transpose()?;
    let body = body::read(&headers, body, MAX_BATCH_BYTES, too_large).await?;
    let Query(Manner { wait }) = manner?;
    let parsed = block_in_place(|| {
        let Batch { transactions } =
            body::parse(&body, r#"{"transactions": [{"payload": BASE64}, …]}"#)?;
        if transactions.len() > MAX_ITEMS {
            return Err(Failure::malformed("a batch has at most 4,096 transactions"));
        }
        let mut parsed: Vec<_> =
            transactions.iter().map(|it| parse(&gateway, it.get().as_bytes())).collect();
        if !wait {
            inspect(&gateway, &mut parsed);
        }
        Ok(parsed)
    })?;
    drop((body, place));
    let answers = send(&gateway, &caller, parsed, wait).await?;
    let results =
        answers.map(|it| it.unwrap_or_else(|failure| Said::Error(failure.body))).collect();
    Ok(success(wait, Results { results }))
}
