//! The sandwich bot. Its client and its replicas derive the same transaction from a victim's alone.

use alloy_consensus::{Transaction as _, TxEnvelope};
use alloy_eips::Decodable2718;
use alloy_primitives::U256;
use alloy_sol_types::SolCall;
use flashorder::types::Transaction;

use super::contracts::{ATTACKER, bot, buyCall, closeCall, openCall, signed};

/// If `victim` buys tokens, the transaction that buys before it. The bot sends two for each of the trader's.
pub(crate) fn ahead_of(victim: &Transaction) -> Option<Vec<u8>> {
    let trade = TxEnvelope::decode_2718_exact(victim.payload()).ok()?;
    let open =
        openCall { amount: trade.value(), least: buyCall::abi_decode(trade.input()).ok()?.least };
    Some(signed(
        ATTACKER,
        trade.nonce().checked_mul(2)?,
        bot().into(),
        U256::ZERO,
        open.abi_encode(),
    ))
}

/// The transaction that sells after the trade with this nonce.
pub(crate) fn behind(nonce: u64) -> Vec<u8> {
    signed(ATTACKER, 2 * nonce + 1, bot().into(), U256::ZERO, closeCall {}.abi_encode())
}
