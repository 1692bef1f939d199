//! Searching the logs, and what filters and subscriptions have yet to be told.

use alloy_eips::BlockNumberOrTag;
use alloy_rpc_types_eth::{Filter, FilterBlockOption};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::Reading;
use super::blocks::{LOG_BYTES, header_of, logs_of};
use super::wire::{Answered, Call, RpcError};

const MAX_BLOCKS: u64 = 10_000;
/// A search goes on to another block only while it has found at most this many items.
const MAX_ITEMS: usize = 10_000;
/// The same for the bytes that it has read.
const MAX_SEARCHED_BYTES: u64 = 32 << 20;
/// It stops within a block at this much JSON.
const MAX_FOUND_BYTES: usize = 12 << 20;
const MAX_HEADERS: usize = 256;

/// What a filter or a subscription follows.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Feed {
    Logs(Box<Filter>),
    Headers,
    BlockHashes,
    TransactionHashes,
}

/// A block, and the index of a log in it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct LogPosition {
    block: u64,
    log: u64,
}

impl LogPosition {
    pub(crate) fn start_of(block: u64) -> Self {
        Self { block, log: 0 }
    }
}

/// What a feed has from some place on.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Changes {
    pub(crate) items: Vec<Value>,
    /// The first place that was not looked at.
    pub(crate) next: LogPosition,
    /// Whether that is beyond the last block wanted.
    pub(crate) is_complete: bool,
}

impl Reading<'_> {
    /// The items from `first` to the end of the block `last`, or as many of those as the limits allow.
    fn search(&self, feed: &Feed, first: LogPosition, last: u64) -> Answered<Changes> {
        let (mut items, mut next, mut searched, mut found) = (Vec::new(), first, 0, 0);
        let most = if matches!(feed, Feed::Headers) { MAX_HEADERS } else { MAX_ITEMS };
        while next.block <= last
            && next.block - first.block < MAX_BLOCKS
            && items.len() <= most
            && searched <= MAX_SEARCHED_BYTES
        {
            let block = self.header(next.block)?;
            match feed {
                Feed::Logs(filter) if filter.matches_bloom(block.header.logs_bloom) => {
                    let logs =
                        self.each(&block, |hash, record| Ok(logs_of(&block, hash, record)))?;
                    let logs = (0..).zip(logs.into_iter().flatten());
                    for (index, log) in
                        logs.filter(|(index, log)| *index >= next.log && filter.matches(&log.inner))
                    {
                        found += LOG_BYTES + 70 * log.topics().len() + 2 * log.data().data.len();
                        if found > MAX_FOUND_BYTES && !items.is_empty() {
                            return Ok(Changes {
                                items,
                                next: LogPosition { log: index, ..next },
                                is_complete: false,
                            });
                        }
                        items.push(json!(log));
                    }
                    searched += block.stored_bytes;
                }
                Feed::Logs(_) => {}
                Feed::Headers => items.push(json!(header_of(&block))),
                Feed::BlockHashes => items.push(json!(block.hash)),
                Feed::TransactionHashes => {
                    items.extend(self.body(&block)?.iter().map(|hash| json!(hash)))
                }
            }
            next = LogPosition::start_of(next.block + 1);
        }
        Ok(Changes { items, next, is_complete: next.block > last })
    }
}

pub(super) fn logs(at: &Reading, call: &Call) -> Answered {
    let filter: Filter = call.param(0)?;
    let [first, last] = match filter.block_option {
        FilterBlockOption::AtBlockHash(hash) => {
            [at.block(hash.into())?.ok_or_else(|| RpcError::failed("unknown block"))?.header.number;
                2]
        }
        FilterBlockOption::Range { from_block, to_block } => {
            [from_block, to_block].map(|it| at.number(it.unwrap_or_default()))
        }
    };
    if first > last && filter.get_to_block().is_some() {
        return Err(RpcError::params("invalid block range params"));
    }
    let limits =
        "query exceeds the limit of 10000 blocks, 10000 results, 32 MiB searched or 12 MiB found";
    match at.search(
        &Feed::Logs(filter.into()),
        LogPosition::start_of(first),
        last.min(at.latest),
    )? {
        Changes { items, is_complete: true, .. } => Ok(items.into()),
        Changes { next, .. } if next.block == first => {
            Err(RpcError::limit(format!("{limits}; name fewer addresses or topics")))
        }
        Changes { next, .. } => Err(RpcError::limit(format!(
            "{limits}; retry with the range [{first:#x}, {:#x}]",
            next.block - 1
        ))),
    }
}

/// The parameters are a [`Feed`] and the first [`LogPosition`] wanted.
pub(super) fn changes(at: &Reading, call: &Call) -> Answered {
    let (feed, first): (Feed, LogPosition) = (call.param(0)?, call.param(1)?);
    let last = if let Feed::Logs(filter) = &feed {
        filter.block_option.get_to_block().copied()
    } else {
        None
    };
    let last = at.number(last.unwrap_or(BlockNumberOrTag::Latest)).min(at.latest);
    Ok(json!(at.search(&feed, first, last)?))
}
