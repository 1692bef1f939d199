//! Signed transactions, and why one may be refused. The messages are those of go-ethereum, which wallets
//! and libraries recognise.

use alloy_consensus::transaction::SignerRecoverable;
use alloy_consensus::{Transaction, TxEnvelope};
use alloy_eips::{Decodable2718, Encodable2718, Typed2718};
use alloy_primitives::{Address, B256, U256};
use revm::context::TxEnv;
use revm::context::result::InvalidTransaction;
use revm::context_interface::cfg::GasParams;

use crate::genesis::Genesis;
use crate::world::SPEC;

/// Why a transaction is in no block.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Refused {
    #[error("failed to decode signed transaction: {0}")]
    Malformed(String),
    #[error("transaction type not supported")]
    Type,
    #[error("invalid sender: invalid transaction v, r, s values")]
    Signature,
    #[error("invalid sender: invalid chain id for signer: have {have} want {want}")]
    Chain { have: u64, want: u64 },
    #[error("intrinsic gas too low: gas {have}, minimum needed {want}")]
    LittleGas { have: u64, want: u64 },
    #[error("exceeds block gas limit: a transaction may have {0} gas")]
    MuchGas(u64),
    #[error("max fee per gas less than block base fee")]
    Fee,
    #[error("max priority fee per gas higher than max fee per gas")]
    Tip,
    #[error("insufficient funds for gas * price + value: balance {have}, tx cost {want}")]
    Funds { have: U256, want: U256 },
    #[error("nonce too low: next nonce {next}, tx nonce {given}")]
    NonceLow { next: u64, given: u64 },
    #[error("nonce too high: next nonce {next}, tx nonce {given}")]
    NonceHigh { next: u64, given: u64 },
    #[error("already known")]
    Known,
    #[error("replacement transaction underpriced")]
    Underpriced,
    #[error("{0}")]
    Other(String),
}

impl From<InvalidTransaction> for Refused {
    fn from(invalid: InvalidTransaction) -> Self {
        match invalid {
            InvalidTransaction::CallGasCostMoreThanGasLimit {
                initial_gas: want,
                gas_limit: have,
            }
            | InvalidTransaction::GasFloorMoreThanGasLimit { gas_floor: want, gas_limit: have } => {
                Self::LittleGas { have, want }
            }
            InvalidTransaction::LackOfFundForMaxFee { fee, balance } => {
                Self::Funds { have: *balance, want: *fee }
            }
            InvalidTransaction::GasPriceLessThanBasefee => Self::Fee,
            InvalidTransaction::PriorityFeeGreaterThanMaxFee => Self::Tip,
            other => Self::Other(other.to_string()),
        }
    }
}

/// A transaction that has passed every check which needs no state.
#[derive(Clone, Debug)]
pub(crate) struct Signed {
    pub(crate) envelope: TxEnvelope,
    pub(crate) sender: Address,
}

impl Signed {
    /// Checks `payload`. Its signature is not checked again if `known` gives the sender for its hash.
    pub(crate) fn check(
        payload: &[u8],
        genesis: &Genesis,
        known: impl FnOnce(&B256) -> Option<Address>,
    ) -> Result<Self, Refused> {
        if payload.first().is_some_and(|kind| (3..0x80).contains(kind)) {
            return Err(Refused::Type);
        }
        let envelope = TxEnvelope::decode_2718_exact(payload)
            .map_err(|it| Refused::Malformed(it.to_string()))?;
        if envelope.encoded_2718() != payload {
            return Err(Refused::Malformed("it is not in its canonical encoding".into()));
        }
        let (gas, fee) = (envelope.gas_limit(), envelope.max_fee_per_gas());
        if let Some(have) = envelope.chain_id().filter(|id| *id != genesis.chain_id) {
            return Err(Refused::Chain { have, want: genesis.chain_id });
        } else if gas > genesis.gas_cap() {
            return Err(Refused::MuchGas(genesis.gas_cap()));
        } else if envelope.max_priority_fee_per_gas() > Some(fee) {
            return Err(Refused::Tip);
        } else if fee < genesis.base_fee.into() {
            return Err(Refused::Fee);
        }
        let sender = known(envelope.tx_hash()).or_else(|| envelope.recover_signer().ok());
        Ok(Self { sender: sender.ok_or(Refused::Signature)?, envelope })
    }

    /// One from this chain's own records.
    pub(crate) fn stored(payload: &[u8], sender: Address) -> std::io::Result<Self> {
        Ok(Self {
            envelope: TxEnvelope::decode_2718_exact(payload).map_err(std::io::Error::other)?,
            sender,
        })
    }

    pub(crate) fn hash(&self) -> B256 {
        *self.envelope.tx_hash()
    }

    /// Makes the checks of gas and funds that executing it would, for one that cannot be executed yet.
    pub(crate) fn check_means(&self, balance: U256) -> Result<(), Refused> {
        let Self { envelope, .. } = self;
        let least = GasParams::new_spec(SPEC).initial_tx_gas_for_tx(self.environment(), None);
        let (have, want) = (envelope.gas_limit(), least.initial_total_gas().max(least.floor_gas));
        if have < want {
            return Err(Refused::LittleGas { have, want });
        }
        let cost = (U256::from(have) * U256::from(envelope.max_fee_per_gas()))
            .saturating_add(envelope.value());
        if balance < cost { Err(Refused::Funds { have: balance, want: cost }) } else { Ok(()) }
    }

    pub(crate) fn environment(&self) -> TxEnv {
        let Self { envelope, sender } = self;
        TxEnv {
            tx_type: envelope.ty(),
            caller: *sender,
            gas_limit: envelope.gas_limit(),
            gas_price: envelope.max_fee_per_gas(),
            kind: envelope.kind(),
            value: envelope.value(),
            data: envelope.input().clone(),
            nonce: envelope.nonce(),
            chain_id: envelope.chain_id(),
            access_list: envelope.access_list().cloned().unwrap_or_default(),
            gas_priority_fee: envelope.max_priority_fee_per_gas(),
            ..TxEnv::default()
        }
    }
}
