//! Searching the logs, and what filters and subscriptions have yet to be told.

use alloy_eips::BlockNumberOrTag;
use alloy_rpc_types_eth::{Filter, FilterBlockOption};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::Reading;
use super::blocks::{header_of, logs_of};
use super::wire::{Answered, Call, RpcError};
use crate::records::Sealed;

const MAX_BLOCKS: u64 = 10_000;
/// A search goes on to another block only while it has found at most this many items.
const MAX_ITEMS: usize = 10_000;
/// The same for the bytes that it has read or found.
const MAX_BYTES: u64 = 32 << 20;
const MAX_HEADERS: usize = 256;

/// What a filter or a subscription follows.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Feed {
    Logs(Box<Filter>),
    Headers,
    BlockHashes,
    TransactionHashes,
}

/// What a feed has from some block on.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Changes {
    pub(crate) items: Vec<Value>,
    /// The first block that was not looked at.
    pub(crate) next: u64,
    /// Whether that is beyond the last one wanted.
    pub(crate) is_complete: bool,
}

impl Reading<'_> {
    /// The items in the blocks from `first` to `last`, or in as many of those as the limits allow.
    fn search(&self, feed: &Feed, first: u64, last: u64) -> Answered<Changes> {
        let (mut items, mut next, mut bytes) = (Vec::new(), first, 0);
        let most = if matches!(feed, Feed::Headers) { MAX_HEADERS } else { MAX_ITEMS };
        while next <= last && next - first < MAX_BLOCKS && items.len() <= most && bytes <= MAX_BYTES
        {
            let block = self.header(next)?;
            match feed {
                Feed::Logs(filter) if filter.matches_bloom(block.header.logs_bloom) => {
                    items.extend(self.matching(filter, &block)?);
                    bytes += block.stored_bytes;
                }
                Feed::Logs(_) => {}
                Feed::Headers => items.push(json!(header_of(&block))),
                Feed::BlockHashes => items.push(json!(block.hash)),
                Feed::TransactionHashes => {
                    items.extend(self.body(&block)?.iter().map(|hash| json!(hash)))
                }
            }
            next += 1;
        }
        Ok(Changes { items, next, is_complete: next > last })
    }

    fn matching(
        &self,
        filter: &Filter,
        block: &Sealed,
    ) -> Answered<impl Iterator<Item = Value> + use<>> {
        let found = self.each(block, |hash, record| {
            let logs = logs_of(block, hash, record).filter(|log| filter.matches(&log.inner));
            Ok(Vec::from_iter(logs.map(|log| json!(log))))
        });
        Ok(found?.into_iter().flatten())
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
    match at.search(&Feed::Logs(filter.into()), first, last.min(at.latest))? {
        Changes { items, is_complete: true, .. } => Ok(items.into()),
        Changes { next, .. } => Err(RpcError::limit(format!(
            "query exceeds the limit of 10000 blocks, 10000 results or 32 MiB searched; retry with the range [{first:#x}, {:#x}]",
            next - 1
        ))),
    }
}

/// The parameters are a [`Feed`] and the first block wanted.
pub(super) fn changes(at: &Reading, call: &Call) -> Answered {
    let (feed, first): (Feed, u64) = (call.param(0)?, call.param(1)?);
    let last = if let Feed::Logs(filter) = &feed {
        filter.block_option.get_to_block().copied()
    } else {
        None
    };
    let last = at.number(last.unwrap_or(BlockNumberOrTag::Latest)).min(at.latest);
    Ok(json!(at.search(&feed, first, last)?))
}
