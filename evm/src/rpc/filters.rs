//! Filters and subscriptions. The gateway keeps only where each stands, and the replicas give its items.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use alloy_primitives::{U64, U128};
use alloy_rpc_types_eth::Filter;
use flashorder::gateway::Caller;
use jsonrpsee::core::SubscriptionResult;
use jsonrpsee::server::IdProvider;
use jsonrpsee::types::{Params, SubscriptionId};
use jsonrpsee::{Extensions, PendingSubscriptionSink};
use serde_json::json;
use serde_json::value::to_raw_value;

use super::methods::{Rpc, received};
use crate::query::wire::{Answered, Call, RpcError};
use crate::query::{CHANGES, Changes, Feed, LogPosition};

pub(super) const METHODS: [&str; 6] = [
    "eth_newFilter",
    "eth_newBlockFilter",
    "eth_newPendingTransactionFilter",
    "eth_getFilterChanges",
    "eth_getFilterLogs",
    "eth_uninstallFilter",
];
const MAX_FILTERS: usize = 4_096;
const MAX_FILTERS_PER_SENDER: usize = 256;
/// The most addresses and topics in one.
const MAX_TERMS: usize = 1_000;
/// A filter that is not polled for this long is dropped.
const IDLE_TIME: Duration = Duration::from_secs(300);
/// How long a subscription waits after the replicas gave no answer. It then goes on where it was.
const RETRY_TIME: Duration = Duration::from_secs(1);

/// A feed, and the first place that its reader has not had.
#[derive(Clone)]
struct Cursor {
    feed: Feed,
    next: LogPosition,
}

impl Cursor {
    /// One that begins with the next block.
    async fn new(rpc: &Rpc, caller: &Caller, feed: Feed) -> Answered<Self> {
        let mut next =
            rpc.ask::<U64>(caller, Call::new("eth_blockNumber", Vec::new())).await?.to::<u64>() + 1;
        if let Feed::Logs(filter) = &feed {
            if filter.address.len() + filter.topics.iter().map(|it| it.len()).sum::<usize>()
                > MAX_TERMS
            {
                return Err(RpcError::limit("a filter has at most 1000 addresses and topics"));
            } else if filter.get_block_hash().is_some() {
                return Err(RpcError::params(
                    "a filter follows new blocks; use eth_getLogs for a block's hash",
                ));
            }
            next = next.max(filter.get_from_block().unwrap_or(0));
        }
        Ok(Self { feed, next: LogPosition::start_of(next) })
    }

    async fn changes(&self, rpc: &Rpc, caller: &Caller) -> Answered<Changes> {
        rpc.ask(caller, Call::new(CHANGES, vec![json!(self.feed), json!(self.next)])).await
    }
}

struct Installed {
    cursor: Cursor,
    owner: Caller,
    polled: Instant,
}

#[derive(Default)]
pub(super) struct Filters(Mutex<HashMap<U128, Installed>>);

impl Filters {
    fn all(&self) -> MutexGuard<'_, HashMap<U128, Installed>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn install(&self, cursor: Cursor, caller: &Caller) -> Answered<U128> {
        let (mut all, id) = (self.all(), new_id());
        all.retain(|_, it| it.polled.elapsed() < IDLE_TIME);
        let own = all.values().filter(|it| it.owner.is_same_sender(caller)).count();
        if all.len() == MAX_FILTERS || own == MAX_FILTERS_PER_SENDER {
            return Err(RpcError::limit("too many filters; uninstall some"));
        }
        all.insert(id, Installed { cursor, owner: caller.clone(), polled: Instant::now() });
        Ok(id)
    }

    fn poll<T>(&self, id: U128, with: impl FnOnce(&mut Cursor) -> T) -> Answered<T> {
        let mut all = self.all();
        let installed = all.get_mut(&id).ok_or_else(|| RpcError::failed("filter not found"))?;
        installed.polled = Instant::now();
        Ok(with(&mut installed.cursor))
    }
}

/// It has 32 hexadecimal digits, so it is both a quantity and a string of bytes.
fn new_id() -> U128 {
    U128::from(rand::random::<u128>() | 1 << 127)
}

#[derive(Debug)]
pub(super) struct HexIds;

impl IdProvider for HexIds {
    fn next_id(&self) -> SubscriptionId<'static> {
        format!("{:#x}", new_id()).into()
    }
}

/// Answers one of the [`METHODS`].
pub(super) async fn answer(rpc: &Rpc, caller: &Caller, call: &Call) -> Answered {
    let feed = match call.method.as_str() {
        "eth_newFilter" => Feed::Logs(call.param(0)?),
        "eth_newBlockFilter" => Feed::BlockHashes,
        "eth_newPendingTransactionFilter" => Feed::TransactionHashes,
        "eth_uninstallFilter" => {
            return Ok(rpc.filters.all().remove(&call.param::<U128>(0)?).is_some().into());
        }
        "eth_getFilterLogs" => {
            let Feed::Logs(filter) = rpc.filters.poll(call.param(0)?, |it| it.feed.clone())? else {
                return Err(RpcError::failed("filter not found"));
            };
            return rpc.ask(caller, Call::new("eth_getLogs", vec![json!(filter)])).await;
        }
        _ => {
            let id = call.param(0)?;
            let before = rpc.filters.poll(id, |it| it.clone())?;
            let Changes { items, next, .. } = before.changes(rpc, caller).await?;
            // Of two polls that overlap, only the first to finish gives anything.
            let take =
                |it: &mut Cursor| (it.next == before.next).then(|| it.next = next).map(|()| items);
            return Ok(rpc.filters.poll(id, take)?.unwrap_or_default().into());
        }
    };
    Ok(json!(rpc.filters.install(Cursor::new(rpc, caller, feed).await?, caller)?))
}

pub(super) async fn subscribe(
    params: Params<'static>,
    pending: PendingSubscriptionSink,
    rpc: Arc<Rpc>,
    extensions: Extensions,
) -> SubscriptionResult {
    let opened = async {
        let (call, caller) = received("eth_subscribe", &params, &extensions)?;
        let feed = match call.param::<String>(0)?.as_str() {
            "newHeads" => Feed::Headers,
            "logs" => Feed::Logs(call.param::<Option<Box<Filter>>>(1)?.unwrap_or_default()),
            "newPendingTransactions" if call.param::<Option<bool>>(1)? != Some(true) => {
                Feed::TransactionHashes
            }
            _ => {
                return Err(RpcError::params(
                    "subscribe to newHeads, logs, or the hashes of newPendingTransactions",
                ));
            }
        };
        Ok((Cursor::new(&rpc, &caller, feed).await?, caller))
    };
    let (mut cursor, caller) = match opened.await {
        Ok(opened) => opened,
        Err(error) => {
            pending.reject(error).await;
            return Ok(());
        }
    };
    let (sink, mut length) = (pending.accept().await?, 0);
    let follow = async {
        loop {
            let step = async {
                Ok((rpc.gateway.grown(length).await?, cursor.changes(&rpc, &caller).await?))
            };
            let (grown, Changes { items, next, is_complete }) = match step.await {
                Ok(stepped) => stepped,
                Err(error @ RpcError { code: RpcError::PRUNED, .. }) => return Err(error.into()),
                Err(_) => {
                    tokio::time::sleep(RETRY_TIME).await;
                    continue;
                }
            };
            for item in items {
                sink.send(to_raw_value(&item)?).await?;
            }
            (cursor.next, length) = (next, if is_complete { grown } else { length });
        }
    };
    tokio::select! {
        ended = follow => ended,
        () = sink.closed() => Ok(()),
    }
}
