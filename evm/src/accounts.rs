//! Keys that anyone can derive, for tests, and the transactions that they sign.

use alloy_consensus::crypto::secp256k1::{recover_signer, sign_message};
use alloy_consensus::{SignableTransaction, TxEip1559, TxEnvelope};
use alloy_eips::Encodable2718;
use alloy_primitives::{Address, B256, Signature, TxKind, keccak256};
use flashorder::execution::{ApplicationError, Workload};
use flashorder::types::Component;

use crate::genesis::Genesis;

/// How many of them a chain without a genesis file funds.
pub(crate) const FUNDED: u64 = 10;

/// A private key.
#[derive(Clone, Copy)]
pub(crate) struct TestKey(pub(crate) B256);

impl TestKey {
    pub(crate) fn number(number: u64) -> Self {
        Self(keccak256(format!("FlashOrder test account {number}")))
    }

    fn signature(self, hash: B256) -> Signature {
        sign_message(self.0, hash).expect("all but one hash in 2^127 is a key")
    }

    pub(crate) fn address(self) -> Address {
        recover_signer(&self.signature(B256::ZERO), B256::ZERO)
            .expect("the signature was just made")
    }

    /// The payload that is `transaction`, signed.
    pub(crate) fn sign(self, transaction: TxEip1559) -> Vec<u8> {
        let signature = self.signature(transaction.signature_hash());
        TxEnvelope::from(transaction.into_signed(signature)).encoded_2718()
    }
}

/// Transfers of nothing, each from a new account. They are valid in any order and on any chain whose gas
/// is free, so a generator needs no funds and no nonces.
pub(crate) fn workload(component: &Component, _seed: u64) -> Result<Workload, ApplicationError> {
    let Genesis { chain_id, base_fee, .. } = Genesis::of(component)?;
    if base_fee > 0 {
        return Err(ApplicationError::new(
            "generated load needs free gas; give the committee --app-option base_fee=0",
        ));
    }
    Ok(Box::new(move |payload| {
        let to = TxKind::Call(Address::repeat_byte(0x11));
        let transfer = TxEip1559 { chain_id, gas_limit: 21_000, to, ..TxEip1559::default() };
        payload.extend(TestKey::number(rand::random()).sign(transfer));
    }))
}
