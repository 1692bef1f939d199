//! A chain's rules and first state, from the application's options.

use std::collections::BTreeMap;

use alloy_primitives::{Address, Bytes, U64, U256};
use flashorder::execution::ApplicationError;
use flashorder::types::Component;
use serde::Deserialize;
use serde::de::IgnoredAny;
use serde_with::rust::maps_duplicate_key_is_error;

use crate::accounts::{FUNDED, TestKey};

/// The most gas for one transaction, or for one call.
const MAX_TRANSACTION_GAS: u64 = 30_000_000;
/// Beyond this, a block's writes may not fit one record.
const MAX_BLOCK_GAS: u64 = 1_000_000_000;
/// The most that EIP-2294 allows, which JavaScript can still count to.
const MAX_CHAIN_ID: u64 = 4_503_599_627_370_476;
pub(crate) const ETHER: u128 = 1_000_000_000_000_000_000;

#[derive(Clone, Debug)]
pub(crate) struct Genesis {
    pub(crate) chain_id: u64,
    /// The most gas in a block.
    pub(crate) gas_limit: u64,
    /// It never changes, since fees do not decide the order.
    pub(crate) base_fee: u64,
    pub(crate) coinbase: Address,
    pub(crate) timestamp: u64,
    /// The oldest blocks and receipts are dropped beyond this size.
    pub(crate) history_bytes: u64,
    pub(crate) alloc: BTreeMap<Address, Allocation>,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Allocation {
    pub(crate) balance: U256,
    pub(crate) nonce: U64,
    pub(crate) code: Bytes,
    #[serde(with = "maps_duplicate_key_is_error")]
    pub(crate) storage: BTreeMap<U256, U256>,
}

/// The genesis file of go-ethereum.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct File {
    config: Option<Config>,
    #[serde(with = "maps_duplicate_key_is_error")]
    alloc: BTreeMap<Address, Allocation>,
    gas_limit: Option<U64>,
    base_fee_per_gas: Option<U64>,
    coinbase: Option<Address>,
    timestamp: Option<U64>,
    #[serde(flatten)]
    rest: BTreeMap<String, IgnoredAny>,
}

/// Its schedule of forks is not read.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Config {
    chain_id: U64,
}

/// The keys of such a file that mean nothing here.
const IGNORED: [&str; 9] = [
    "blobGasUsed",
    "difficulty",
    "excessBlobGas",
    "extraData",
    "gasUsed",
    "mixHash",
    "nonce",
    "number",
    "parentHash",
];

impl Genesis {
    pub(crate) fn of(component: &Component) -> Result<Self, ApplicationError> {
        let mut genesis = Self {
            chain_id: 1_337,
            gas_limit: 200_000_000,
            base_fee: 1_000_000_000,
            coinbase: Address::ZERO,
            timestamp: 0,
            history_bytes: 8 << 30,
            alloc: BTreeMap::new(),
        };
        match component.options.get("genesis") {
            Some(text) => genesis
                .read(text)
                .map_err(|why| ApplicationError::new(format!("the genesis file: {why}")))?,
            None => {
                let rich =
                    Allocation { balance: U256::from(10_000 * ETHER), ..Allocation::default() };
                genesis
                    .alloc
                    .extend((0..FUNDED).map(|it| (TestKey::number(it).address(), rich.clone())));
            }
        }
        for (name, value) in &component.options {
            let setting = match name.as_str() {
                "genesis" => continue,
                "chain_id" => &mut genesis.chain_id,
                "base_fee" => &mut genesis.base_fee,
                "gas_limit" => &mut genesis.gas_limit,
                "history_bytes" => &mut genesis.history_bytes,
                _ => {
                    let known = "genesis, chain_id, base_fee, gas_limit and history_bytes";
                    return Err(ApplicationError::new(format!(
                        "evm has no option {name:?}; it has {known}"
                    )));
                }
            };
            let number = value.parse::<U64>().ok().filter(|_| !value.is_empty());
            let problem =
                || ApplicationError::new(format!("{name} must be a whole number, not {value:?}"));
            *setting = number.ok_or_else(problem)?.to();
        }
        for (name, value, least, most) in [
            ("the chain id", genesis.chain_id, 1, MAX_CHAIN_ID),
            ("the gas limit", genesis.gas_limit, 21_000, MAX_BLOCK_GAS),
        ] {
            if !(least..=most).contains(&value) {
                return Err(ApplicationError::new(format!(
                    "{name} must be from {least} to {most}, not {value}"
                )));
            }
        }
        Ok(genesis)
    }

    fn read(&mut self, text: &str) -> Result<(), String> {
        if !text.trim_start().starts_with('{') {
            return Err(
                "it does not start with {; give plain JSON, with --app-option-file genesis=FILE"
                    .into(),
            );
        }
        let file: File = serde_json::from_str(text).map_err(|error| error.to_string())?;
        if let Some(key) = file.rest.keys().find(|key| !IGNORED.contains(&key.as_str())) {
            return Err(format!(
                "unknown key {key:?}; it takes config, alloc, gasLimit, baseFeePerGas, coinbase and timestamp"
            ));
        }
        if let Some((address, _)) = file.alloc.iter().find(|(_, it)| it.code.starts_with(&[0xef])) {
            return Err(format!("the code of {address} starts with 0xef, which EIP-3541 reserves"));
        }
        for (given, setting) in [
            (file.config.map(|it| it.chain_id), &mut self.chain_id),
            (file.gas_limit, &mut self.gas_limit),
            (file.base_fee_per_gas, &mut self.base_fee),
            (file.timestamp, &mut self.timestamp),
        ] {
            *setting = given.map_or(*setting, |it| it.to());
        }
        (self.coinbase, self.alloc) = (file.coinbase.unwrap_or_default(), file.alloc);
        Ok(())
    }

    /// The most gas for one transaction, or for one call.
    pub(crate) fn gas_cap(&self) -> u64 {
        self.gas_limit.min(MAX_TRANSACTION_GAS)
    }
}
