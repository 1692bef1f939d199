//! The methods, and which of them go to the replicas.

use std::time::SystemTime;

use alloy_primitives::{Bytes, U64};
use flashorder::gateway::{Caller, Failure, Gateway};
use futures_util::TryFutureExt;
use jsonrpsee::core::RegisterMethodError;
use jsonrpsee::types::{ErrorObjectOwned, Params};
use jsonrpsee::{Extensions, RpcModule};
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::filters::{self, Filters};
use crate::application::REFUSED;
use crate::genesis::Genesis;
use crate::query;
use crate::query::wire::{Answered, Call, RpcError};
use crate::transaction::Signed;

pub(super) struct Rpc {
    pub(super) gateway: Gateway,
    pub(super) filters: Filters,
    genesis: Genesis,
}

impl From<RpcError> for ErrorObjectOwned {
    fn from(RpcError { code, message, data }: RpcError) -> Self {
        Self::owned(code, message, data)
    }
}

impl From<Failure> for RpcError {
    fn from(failure: Failure) -> Self {
        if failure.is_busy() { Self::limit(failure) } else { Self::failed(failure) }
    }
}

/// A call to `method`, and who makes it.
pub(super) fn received(
    method: &str,
    params: &Params,
    extensions: &Extensions,
) -> Answered<(Call, Caller)> {
    let params = params
        .parse::<Option<Vec<Value>>>()
        .map_err(|_| RpcError::params("params must be a list"))?;
    let caller =
        extensions.get().cloned().ok_or_else(|| RpcError::internal("the caller is unknown"))?;
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs();
    Ok((Call { now, ..Call::new(method, params.unwrap_or_default()) }, caller))
}

impl Rpc {
    pub(super) async fn ask<T: DeserializeOwned>(
        &self,
        caller: &Caller,
        call: Call,
    ) -> Answered<T> {
        call.make(|query| self.gateway.query(caller, query).map_ok(|it| it.result).err_into()).await
    }

    async fn answer(&self, call: Call, caller: &Caller) -> Answered {
        match call.method.as_str() {
            "eth_sendRawTransaction" => self.send(caller, call.param(0)?).await,
            name if filters::METHODS.contains(&name) => filters::answer(self, caller, &call).await,
            _ => self.ask(caller, call).await,
        }
    }

    /// Waits for the commit, so that the error is the replicas' own, and the next nonce can be read at once.
    async fn send(&self, caller: &Caller, payload: Bytes) -> Answered {
        let most = self.gateway.committee().limits().max_payload_bytes;
        if payload.len() > most {
            return Err(RpcError::failed(format!(
                "oversized data: a transaction has at most {most} bytes"
            )));
        }
        let hash = Signed::check(&payload, &self.genesis, |_| None)?.hash();
        match self.gateway.submit(caller, payload.into()).await? {
            Some(entry) if entry.outcome == REFUSED => {
                Err(RpcError::failed(String::from_utf8_lossy(&entry.output)))
            }
            Some(_) => Ok(json!(hash)),
            None => Err(RpcError::failed(
                "the transaction expired before it was ordered; send it again",
            )),
        }
    }
}

pub(super) fn module(
    gateway: Gateway,
    genesis: Genesis,
) -> Result<RpcModule<Rpc>, RegisterMethodError> {
    let constants = [
        ("eth_chainId", json!(U64::from(genesis.chain_id))),
        ("net_version", json!(genesis.chain_id.to_string())),
        ("eth_gasPrice", json!(U64::from(genesis.base_fee))),
        ("eth_maxPriorityFeePerGas", json!(U64::ZERO)),
        ("eth_accounts", json!([])),
        ("eth_syncing", json!(false)),
        ("net_listening", json!(true)),
        ("web3_clientVersion", json!(concat!("flashorder-evm/v", env!("CARGO_PKG_VERSION")))),
    ];
    let mut module = RpcModule::new(Rpc { gateway, genesis, filters: Filters::default() });
    for (name, value) in constants {
        module.register_method(name, move |_, _, _| value.clone())?;
    }
    for name in query::methods().chain(filters::METHODS).chain(["eth_sendRawTransaction"]) {
        module.register_async_method(name, move |params, rpc, extensions| async move {
            let (call, caller) = received(name, &params, &extensions)?;
            rpc.answer(call, &caller).await
        })?;
    }
    module.register_subscription(
        "eth_subscribe",
        "eth_subscription",
        "eth_unsubscribe",
        filters::subscribe,
    )?;
    Ok(module)
}
