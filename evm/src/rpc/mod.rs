//! Ethereum's JSON-RPC, over HTTP and WebSocket, at the root of a gateway.

mod batches;
mod filters;
mod methods;

use std::time::Duration;

use flashorder::execution::ApplicationError;
use flashorder::gateway::axum::Router;
use flashorder::gateway::axum::extract::Request;
use flashorder::gateway::axum::http::StatusCode;
use flashorder::gateway::axum::routing::any;
use flashorder::gateway::{Failure, Frontend, Gateway};
use flashorder::types::Committee;
use jsonrpsee::Methods;
use jsonrpsee::server::middleware::rpc::RpcServiceBuilder;
use jsonrpsee::server::{BatchRequestConfig, PingConfig, Server, ServerConfig, stop_channel};
use serde_json::{Map, Value, json};
use tower::Service;

use crate::accounts::{FUNDED, TestKey};
use crate::genesis::Genesis;

const MAX_REQUEST_BYTES: u32 = 1 << 20;
const MAX_RESPONSE_BYTES: u32 = 25 << 20;
const MAX_BATCH: u32 = 1_000;
/// More than the gateway has, which shares its own fairly.
const MAX_CONNECTIONS: u32 = 1_024;
const MAX_SUBSCRIPTIONS_PER_SOCKET: u32 = 32;
/// The most messages that wait for one socket. Subscriptions wait for room, and lose nothing.
const MAX_UNSENT: u32 = 64;
/// The longest that an HTTP request may take, from its first byte to its answer.
const REQUEST_TIME: Duration = Duration::from_secs(60);

pub(crate) struct JsonRpc;

impl Frontend for JsonRpc {
    fn routes(&self, gateway: Gateway) -> Result<Router, ApplicationError> {
        let genesis = Genesis::of(&gateway.committee().rules().application)?;
        let methods: Methods = methods::module(gateway, genesis)
            .map_err(|it| ApplicationError::new(it.to_string()))?
            .into();
        let config = ServerConfig::builder()
            .max_connections(MAX_CONNECTIONS)
            .max_request_body_size(MAX_REQUEST_BYTES)
            .max_response_body_size(MAX_RESPONSE_BYTES)
            .set_batch_request_config(BatchRequestConfig::Limit(MAX_BATCH))
            .max_subscriptions_per_connection(MAX_SUBSCRIPTIONS_PER_SOCKET)
            .set_message_buffer_capacity(MAX_UNSENT)
            .set_id_provider(filters::HexIds)
            .enable_ws_ping(PingConfig::new().inactive_limit(Duration::from_secs(120)));
        let middleware = RpcServiceBuilder::new().layer_fn(batches::Together);
        let services = Server::builder()
            .set_config(config.build())
            .set_rpc_middleware(middleware)
            .to_service_builder();
        // The sockets last for as long as its second half does.
        let running = stop_channel();
        let handler = move |request: Request| {
            let answer = services.build(methods, running.clone().0).call(request);
            async move {
                match tokio::time::timeout(REQUEST_TIME, answer).await {
                    Ok(answer) => answer.map_err(Failure::malformed),
                    Err(_) => {
                        Err(Failure::new(StatusCode::REQUEST_TIMEOUT, "the request took over 60 s"))
                    }
                }
            }
        };
        Ok(Router::new().route("/", any(handler)))
    }

    fn describe(&self, committee: &Committee, url: &str, is_local: bool) -> Map<String, Value> {
        let mut described = Map::from_iter([("rpc".into(), url.into())]);
        if let Some(genesis) = Genesis::of(&committee.rules().application).ok().filter(|_| is_local)
        {
            let keys = (0..FUNDED)
                .map(TestKey::number)
                .filter(|key| genesis.alloc.contains_key(&key.address()));
            let accounts = keys
                .map(|key| json!({ "address": key.address().to_string(), "private_key": key.0 }));
            described.extend([
                ("chain_id".into(), genesis.chain_id.into()),
                ("accounts".into(), accounts.collect()),
            ]);
        }
        described
    }
}
