//! Running a transaction without keeping its effects.

use alloy_consensus::Header;
use alloy_primitives::{Bytes, U64, U256};
use alloy_rpc_types_eth::TransactionRequest;
use alloy_sol_types::{Revert, SolError};
use revm::context::TxEnv;
use revm::context::result::{ExecutionResult, HaltReason};
use serde_json::json;

use super::Reading;
use super::wire::{Answered, Call, RpcError};
use crate::producer::next_header;
use crate::records::Sealed;
use crate::transaction::Refused;
use crate::world::Machine;

/// What a call that moves ether adds to the gas that it passes on.
const STIPEND: u64 = 2_300;

struct Trial {
    machine: Machine,
    transaction: TxEnv,
}

impl Trial {
    /// The transaction in `call`, within the block that `header` makes of the one that the call names.
    fn new(at: &Reading, call: &Call, header: impl FnOnce(Sealed) -> Header) -> Answered<Self> {
        let request: TransactionRequest = call.param(0)?;
        if call.params.iter().skip(2).any(|it| !it.is_null() && *it != json!({})) {
            return Err(RpcError::params("overrides of the state and the block are not supported"));
        } else if request.authorization_list.is_some()
            || request.blob_versioned_hashes.as_ref().is_some_and(|it| !it.is_empty())
        {
            return Err(Refused::Type.into());
        } else if let Some(have) = request.chain_id.filter(|id| *id != at.genesis.chain_id) {
            return Err(Refused::Chain { have, want: at.genesis.chain_id }.into());
        }
        let (world, sealed) = at.state(call.param(1)?)?;
        let (caller, value) = (request.from.unwrap_or_default(), request.value.unwrap_or_default());
        let (account, mut header) = (world.account(caller)?, header(sealed));
        let tip = request.max_priority_fee_per_gas;
        let price = request.max_fee_per_gas.or(request.gas_price);
        let price =
            price.or(tip.map(|tip| tip.saturating_add(at.genesis.base_fee.into()))).unwrap_or(0);
        // A call that names no price pays nothing.
        header.base_fee_per_gas = header.base_fee_per_gas.filter(|_| price > 0);
        let affordable = account.balance.saturating_sub(value).checked_div(U256::from(price));
        let affordable = affordable.map_or(u64::MAX, |gas| gas.saturating_to::<u64>().max(21_000));
        let transaction = TxEnv {
            tx_type: 2,
            caller,
            gas_limit: request.gas.unwrap_or(affordable).min(at.genesis.gas_cap()),
            gas_price: price,
            kind: request.to.unwrap_or_default(),
            value,
            data: request
                .input
                .try_into_unique_input()
                .map_err(RpcError::params)?
                .unwrap_or_default(),
            nonce: account.nonce,
            chain_id: Some(at.genesis.chain_id),
            access_list: request.access_list.unwrap_or_default(),
            gas_priority_fee: tip.or(request.gas_price).or(Some(0)),
            ..TxEnv::default()
        };
        Ok(Self { machine: Machine::new(world, at.genesis, &header).for_calls(), transaction })
    }

    fn run(&mut self, gas_limit: u64) -> Answered<ExecutionResult> {
        match self.machine.run(TxEnv { gas_limit, ..self.transaction.clone() })??.result {
            ExecutionResult::Revert { output, .. } => Err(reverted(output)),
            ExecutionResult::Halt { reason: HaltReason::OutOfGas(_), .. } => Err(RpcError::failed(
                format!("out of gas: gas required exceeds allowance ({gas_limit})"),
            )),
            ExecutionResult::Halt { reason, .. } => Err(RpcError::failed(reason)),
            success => Ok(success),
        }
    }
}

fn reverted(output: Bytes) -> RpcError {
    let reason =
        Revert::abi_decode(&output).map(|it| format!(": {}", it.reason)).unwrap_or_default();
    RpcError { code: 3, message: format!("execution reverted{reason}"), data: Some(output) }
}

pub(super) fn call(at: &Reading, call: &Call) -> Answered {
    let mut trial = Trial::new(at, call, |sealed| sealed.header)?;
    Ok(json!(trial.run(trial.transaction.gas_limit)?.into_output()))
}

/// The least gas that is enough in the next block, to within a sixty-fourth. It takes at most 20 runs.
pub(super) fn estimate_gas(at: &Reading, call: &Call) -> Answered {
    let mut trial =
        Trial::new(at, call, |sealed| next_header(at.genesis, Some(&sealed), call.now))?;
    let mut enough = trial.transaction.gas_limit;
    let gas = *trial.run(enough)?.gas();
    let spent = gas.total_gas_spent().max(gas.floor_gas());
    // Most need only what they spent, or that and what EIP-150 keeps back from each inner call.
    let (mut short, mut guesses) = (spent - 1, [spent, (spent + STIPEND) * 64 / 63].into_iter());
    while enough.saturating_sub(short) > enough / 64 {
        let guess = guesses
            .find(|it| *it < enough)
            .unwrap_or_else(|| short.midpoint(enough).min(2 * short));
        *if trial.run(guess).is_ok() { &mut enough } else { &mut short } = guess;
    }
    Ok(json!(U64::from(enough)))
}
