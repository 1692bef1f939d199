//! Blocks, transactions and receipts.

use alloy_consensus::transaction::Recovered;
use alloy_consensus::{Receipt, ReceiptEnvelope, Transaction as _};
use alloy_eips::{BlockId, BlockNumberOrTag};
use alloy_primitives::{B256, U64, U256};
use alloy_rpc_types_eth::{
    Block, BlockTransactions, FeeHistory, Header, Log, Transaction, TransactionReceipt, Withdrawals,
};
use serde_json::{Value, json};

use super::wire::{Answered, Call, MAX_RESULT_BYTES, RpcError};
use super::{Reading, or_null};
use crate::records::{Included, Key, Sealed, Waiting};
use crate::transaction::Signed;

/// About the JSON of a log without topics or data.
pub(super) const LOG_BYTES: usize = 400;
const MAX_FEE_BLOCKS: u64 = 1_024;
const MAX_PERCENTILES: usize = 100;

impl Reading<'_> {
    pub(super) fn body(&self, block: &Sealed) -> Answered<Vec<B256>> {
        Ok(Key::Body(block.header.number).require(self.view)?)
    }

    /// What `show` makes of each of a block's transactions.
    pub(super) fn each<T>(
        &self,
        block: &Sealed,
        mut show: impl FnMut(B256, Included) -> Answered<T>,
    ) -> Answered<Vec<T>> {
        self.body(block)?
            .into_iter()
            .map(|hash| show(hash, Key::Included(hash).require(self.view)?))
            .collect()
    }

    fn included(&self, hash: B256) -> Answered<Option<(Sealed, Included)>> {
        let record =
            Key::Included(hash).get::<Included>(self.view)?.filter(|it| it.block <= self.latest);
        record.map(|record| Ok((self.header(record.block)?, record))).transpose()
    }
}

pub(super) fn header_of(Sealed { hash, header, size, .. }: &Sealed) -> Header {
    Header {
        hash: *hash,
        inner: header.clone(),
        total_difficulty: Some(U256::ZERO),
        size: Some(U256::from(*size)),
    }
}

pub(super) fn logs_of(block: &Sealed, hash: B256, record: Included) -> impl Iterator<Item = Log> {
    (record.first_log..).zip(record.logs).map(move |(index, inner)| Log {
        inner,
        block_hash: Some(block.hash),
        block_number: Some(block.header.number),
        block_timestamp: Some(block.header.timestamp),
        transaction_hash: Some(hash),
        transaction_index: Some(record.index),
        log_index: Some(index),
        removed: false,
    })
}

/// A transaction, at this index in this block unless it is waiting.
fn shown(Signed { envelope, sender }: Signed, place: Option<(&Sealed, u64)>) -> Transaction {
    let (block, transaction_index) = place.unzip();
    Transaction {
        block_hash: block.map(|it| it.hash),
        block_number: block.map(|it| it.header.number),
        block_timestamp: block.map(|it| it.header.timestamp),
        transaction_index,
        effective_gas_price: Some(
            envelope.effective_gas_price(block.and_then(|it| it.header.base_fee_per_gas)),
        ),
        inner: Recovered::new_unchecked(envelope, sender),
    }
}

fn transaction_of(block: &Sealed, record: &Included) -> Answered<Transaction> {
    Ok(shown(Signed::stored(&record.payload, record.sender)?, Some((block, record.index))))
}

fn receipt_of(block: &Sealed, hash: B256, record: Included) -> Answered<TransactionReceipt> {
    let Signed { envelope, sender } = Signed::stored(&record.payload, record.sender)?;
    let Included { succeeded, gas_used, cumulative_gas_used, index, .. } = record;
    let logs: Vec<_> = logs_of(block, hash, record).collect();
    let receipt = Receipt { status: succeeded.into(), cumulative_gas_used, logs };
    Ok(TransactionReceipt {
        inner: ReceiptEnvelope::from_typed(envelope.tx_type(), receipt),
        transaction_hash: hash,
        transaction_index: Some(index),
        block_hash: Some(block.hash),
        block_number: Some(block.header.number),
        gas_used,
        effective_gas_price: envelope.effective_gas_price(block.header.base_fee_per_gas),
        blob_gas_used: None,
        blob_gas_price: None,
        from: sender,
        to: envelope.to(),
        contract_address: envelope.is_create().then(|| sender.create(envelope.nonce())),
    })
}

/// Refuses a receipt whose logs cannot fit an answer that has `earlier` ones, before any is rendered.
fn with_room(earlier: u64, record: Included) -> Answered<Included> {
    let fits = earlier as usize + record.logs.len() <= MAX_RESULT_BYTES / LOG_BYTES;
    fits.then_some(record)
        .ok_or_else(|| RpcError::limit("there are too many logs for one answer; use eth_getLogs"))
}

/// What `answer` gives for the block that the first parameter names, or null if there is none.
fn of_block(at: &Reading, call: &Call, answer: impl FnOnce(&Sealed) -> Answered) -> Answered {
    or_null(at.block(call.param::<BlockId>(0)?)?.as_ref().map(answer))
}

pub(super) fn block(at: &Reading, call: &Call) -> Answered {
    of_block(at, call, |block| {
        let transactions = match call.param(1)? {
            Some(true) => {
                BlockTransactions::Full(at.each(block, |_, record| transaction_of(block, &record))?)
            }
            _ => BlockTransactions::Hashes(at.body(block)?),
        };
        let withdrawals = Some(Withdrawals::default());
        Ok(json!(Block { header: header_of(block), uncles: Vec::new(), transactions, withdrawals }))
    })
}

pub(super) fn transaction_count(at: &Reading, call: &Call) -> Answered {
    of_block(at, call, |block| Ok(json!(U64::from(at.body(block)?.len()))))
}

pub(super) fn receipts(at: &Reading, call: &Call) -> Answered {
    of_block(at, call, |block| {
        Ok(json!(at.each(block, |hash, record| receipt_of(
            block,
            hash,
            with_room(record.first_log, record)?
        ))?))
    })
}

pub(super) fn transaction_at(at: &Reading, call: &Call) -> Answered {
    of_block(at, call, |block| {
        match at.body(block)?.get(call.param::<U64>(1)?.saturating_to::<usize>()) {
            Some(hash) => {
                Ok(json!(transaction_of(block, &Key::Included(*hash).require(at.view)?)?))
            }
            None => Ok(Value::Null),
        }
    })
}

pub(super) fn transaction(at: &Reading, call: &Call) -> Answered {
    let hash = call.param(0)?;
    if let Some((block, record)) = at.included(hash)? {
        return Ok(json!(transaction_of(&block, &record)?));
    }
    let waiting = Key::Waiting(hash).get::<Waiting>(at.view)?;
    or_null(waiting.map(|it| Ok(json!(shown(Signed::stored(&it.payload, it.sender)?, None)))))
}

pub(super) fn receipt(at: &Reading, call: &Call) -> Answered {
    let hash = call.param(0)?;
    or_null(
        at.included(hash)?
            .map(|(block, record)| Ok(json!(receipt_of(&block, hash, with_room(0, record)?)?))),
    )
}

/// Every reward is given as zero. Wallets choose their tips by it, and a tip buys nothing here.
pub(super) fn fee_history(at: &Reading, call: &Call) -> Answered {
    let (count, percentiles) =
        (call.param::<U64>(0)?.to::<u64>(), call.param::<Option<Vec<f64>>>(2)?);
    let newest = at.number(call.param::<BlockNumberOrTag>(1)?);
    if newest > at.latest {
        return Err(RpcError::failed(format!(
            "request beyond head block: requested {newest}, head {}",
            at.latest
        )));
    } else if percentiles.as_ref().is_some_and(|it| it.len() > MAX_PERCENTILES) {
        return Err(RpcError::params("at most 100 reward percentiles can be asked for"));
    }
    let oldest_block = (newest + 1).saturating_sub(count.min(MAX_FEE_BLOCKS)).max(at.head.oldest);
    let fullness =
        |number| Ok(at.header(number)?.header.gas_used as f64 / at.genesis.gas_limit as f64);
    let gas_used_ratio: Vec<_> = (oldest_block..=newest).map(fullness).collect::<Answered<_>>()?;
    let blocks = gas_used_ratio.len();
    Ok(json!(FeeHistory {
        oldest_block,
        gas_used_ratio,
        base_fee_per_gas: vec![at.genesis.base_fee.into(); blocks + 1],
        reward: percentiles.map(|it| vec![vec![0; it.len()]; blocks]),
        ..FeeHistory::default()
    }))
}
