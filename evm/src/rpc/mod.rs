//! Ethereum's JSON-RPC, over HTTP and WebSocket, at the root of a gateway.

mod batches;
mod filters;
mod methods;

use std::time::Duration;

use flashorder::execution::ApplicationError;
use flashorder::gateway::axum::Router;
use flashorder::gateway::axum::body::Body;
use flashorder::gateway::axum::extract::Request;
use flashorder::gateway::axum::http::StatusCode;
use flashorder::gateway::axum::response::{IntoResponse, Response};
use flashorder::gateway::axum::routing::post;
use flashorder::gateway::{Failure, Frontend, Gateway};
use flashorder::types::Committee;
use jsonrpsee::Methods;
use jsonrpsee::server::middleware::rpc::RpcServiceBuilder;
use jsonrpsee::server::{
    BatchRequestConfig, PingConfig, Server, ServerConfig, ServerConfigBuilder, stop_channel,
};
use serde_json::{Map, Value, json};
use tower::Service;

use crate::accounts::{FUNDED, TestKey};
use crate::genesis::Genesis;

const MAX_REQUEST_BYTES: u32 = 2 << 20;
const MAX_RESPONSE_BYTES: u32 = 25 << 20;
const MAX_BATCH: u32 = 1_000;
/// As many as the gateway has connections.
const MAX_HTTP_REQUESTS: u32 = 512;
const MAX_SOCKETS: u32 = 128;
const MAX_SUBSCRIPTIONS_PER_SOCKET: u32 = 64;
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
        let handler = |config: ServerConfigBuilder| {
            let config = config
                .max_request_body_size(MAX_REQUEST_BYTES)
                .max_response_body_size(MAX_RESPONSE_BYTES)
                .set_batch_request_config(BatchRequestConfig::Limit(MAX_BATCH));
            let middleware = RpcServiceBuilder::new().layer_fn(batches::Together);
            let services = Server::builder()
                .set_config(config.build())
                .set_rpc_middleware(middleware)
                .to_service_builder();
            // The sockets last for as long as the second half does.
            let (methods, running) = (methods.clone(), stop_channel());
            move |request: Request| {
                let answer = services.build(methods, running.clone().0).call(request);
                async move {
                    respond(
                        tokio::time::timeout(REQUEST_TIME, answer)
                            .await
                            .ok()
                            .map(|it| it.map(|it| it.map(Body::new))),
                    )
                }
            }
        };
        let http = ServerConfig::builder().http_only().max_connections(MAX_HTTP_REQUESTS);
        let sockets = ServerConfig::builder()
            .ws_only()
            .max_connections(MAX_SOCKETS)
            .max_subscriptions_per_connection(MAX_SUBSCRIPTIONS_PER_SOCKET)
            .set_message_buffer_capacity(MAX_UNSENT)
            .set_id_provider(filters::HexIds)
            .enable_ws_ping(PingConfig::new().inactive_limit(Duration::from_secs(120)));
        Ok(Router::new().route("/", post(handler(http)).get(handler(sockets))))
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

fn respond(answer: Option<Result<Response, tower::BoxError>>) -> Response {
    match answer {
        Some(Ok(response)) => response,
        Some(Err(error)) => Failure::malformed(error).into_response(),
        None => {
            Failure::new(StatusCode::REQUEST_TIMEOUT, "the request took over 60 s").into_response()
        }
    }
}
