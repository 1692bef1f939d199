//! The JSON-RPC methods that read the chain. Replicas answer them, so f + 1 vouch for each answer.

mod blocks;
mod calls;
mod logs;
pub(crate) mod wire;

use std::sync::Arc;

use alloy_eips::{BlockId, BlockNumberOrTag};
use alloy_primitives::{B256, U64, U256};
use flashorder::execution::{ApplicationError, MapView, View};
use serde_json::{Value, json};

pub(crate) use self::logs::{Changes, Feed, LogPosition};
use self::wire::{Answered, Call, RpcError};
use crate::genesis::Genesis;
use crate::records::{Head, Key, PAST_STATES, Sealed, Undo};
use crate::world::World;

/// The most changes that are taken back to read an earlier state.
const MAX_UNDONE: usize = 200_000;

/// The chain after one commit.
pub(crate) struct Chain {
    pub(crate) view: MapView,
    pub(crate) genesis: Arc<Genesis>,
}

/// One call's reading of it.
struct Reading<'a> {
    view: &'a MapView,
    genesis: &'a Genesis,
    head: Head,
    /// The block that counts as the latest.
    latest: u64,
}

type Method = fn(&Reading, &Call) -> Answered;

/// The method behind filters and subscriptions.
pub(crate) const CHANGES: &str = "flashorder_changes";

const METHODS: [(&str, Method); 19] = [
    ("eth_blockNumber", |at, _| Ok(json!(U64::from(at.latest)))),
    ("eth_getBalance", |at, call| {
        Ok(json!(at.state(call.param(1)?)?.0.account(call.param(0)?)?.balance))
    }),
    ("eth_getTransactionCount", |at, call| {
        Ok(json!(U64::from(at.state(call.param(1)?)?.0.account(call.param(0)?)?.nonce)))
    }),
    ("eth_getCode", |at, call| {
        let (world, _) = at.state(call.param(1)?)?;
        Ok(json!(world.code(world.account(call.param(0)?)?.code_hash)?))
    }),
    ("eth_getStorageAt", |at, call| {
        let word = at.state(call.param(2)?)?.0.slot(call.param(0)?, call.param::<U256>(1)?)?;
        Ok(json!(B256::from(word)))
    }),
    ("eth_call", calls::call),
    ("eth_estimateGas", calls::estimate_gas),
    ("eth_getBlockByNumber", blocks::block),
    ("eth_getBlockByHash", blocks::block),
    ("eth_getBlockTransactionCountByNumber", blocks::transaction_count),
    ("eth_getBlockTransactionCountByHash", blocks::transaction_count),
    ("eth_getBlockReceipts", blocks::receipts),
    ("eth_getTransactionByBlockNumberAndIndex", blocks::transaction_at),
    ("eth_getTransactionByBlockHashAndIndex", blocks::transaction_at),
    ("eth_getTransactionByHash", blocks::transaction),
    ("eth_getTransactionReceipt", blocks::receipt),
    ("eth_feeHistory", blocks::fee_history),
    ("eth_getLogs", logs::logs),
    (CHANGES, logs::changes),
];

/// The names of the standard ones.
pub(crate) fn methods() -> impl Iterator<Item = &'static str> {
    METHODS.into_iter().map(|(name, _)| name).filter(|name| *name != CHANGES)
}

impl View for Chain {
    fn query(&self, query: &[u8]) -> Result<Vec<u8>, ApplicationError> {
        let call: Call = serde_json::from_slice(query).map_err(|error| {
            ApplicationError::new(format!(
                r#"{error}; an evm query is {{"method": NAME, "params": […]}}"#
            ))
        })?;
        let head: Head = Key::Head.require(&self.view)?;
        let latest = call.head.unwrap_or(head.number).clamp(head.oldest, head.number);
        let reading = Reading { view: &self.view, genesis: &self.genesis, head, latest };
        let answered = match METHODS.iter().find(|(name, _)| *name == call.method) {
            Some((_, method)) => method(&reading, &call),
            None => Err(RpcError::new(-32_601, "the method does not exist")),
        };
        Ok(call.reply(latest, answered))
    }
}

impl Reading<'_> {
    /// Every block is final, and there is no pending one.
    fn number(&self, tag: BlockNumberOrTag) -> u64 {
        match tag {
            BlockNumberOrTag::Number(number) => number,
            BlockNumberOrTag::Earliest => self.head.oldest,
            _ => self.latest,
        }
    }

    fn block(&self, id: BlockId) -> Answered<Option<Sealed>> {
        let number = match id {
            BlockId::Number(tag) => Some(self.number(tag)),
            BlockId::Hash(hash) => Key::Number(hash.block_hash).get(self.view)?,
        };
        number.filter(|it| *it <= self.latest).map(|number| self.header(number)).transpose()
    }

    fn header(&self, number: u64) -> Answered<Sealed> {
        if number < self.head.oldest {
            let oldest = self.head.oldest;
            return Err(RpcError::new(
                RpcError::PRUNED,
                format!("pruned history unavailable: the oldest block is {oldest}"),
            ));
        }
        Ok(Key::Header(number).require(self.view)?)
    }

    /// The state after a block, by default the latest, and that block.
    fn state(&self, id: Option<BlockId>) -> Answered<(World, Sealed)> {
        let sealed = self
            .block(id.unwrap_or_default())?
            .ok_or_else(|| RpcError::failed("header not found"))?;
        let (mut world, mut undone) = (World::new(self.view.clone()), 0);
        let unavailable = || {
            RpcError::failed(format!(
                "historical state is not available for block {}",
                sealed.header.number
            ))
        };
        if sealed.header.number + PAST_STATES < self.head.number {
            return Err(unavailable());
        }
        for number in (sealed.header.number + 1..=self.head.number).rev() {
            let changes: Vec<Undo> = Key::Undo(number).require(self.view)?;
            undone += changes.len();
            if undone > MAX_UNDONE {
                return Err(unavailable());
            }
            world.undo(changes);
        }
        Ok((world, sealed))
    }
}

fn or_null(value: Option<Answered>) -> Answered {
    value.unwrap_or(Ok(Value::Null))
}
