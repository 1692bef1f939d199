//! Routes of an application's own, on the gateway.

pub use axum;
#[doc(inline)]
pub use flashorder_gateway::Gateway;
#[doc(inline)]
pub use flashorder_http::{Caller, Failure};
use serde_json::{Map, Value};

use crate::execution::ApplicationError;
use crate::types::Committee;

/// An interface for an application's users, which `gateway` and `up` serve beside their own routes. It
/// shares their address, TLS, CORS, tokens and limit on connections.
pub trait Frontend {
    /// Its routes, outside `/v1`, `/healthz` and `/metrics`. Each request has a [`Caller`] as an extension.
    fn routes(&self, gateway: Gateway) -> Result<axum::Router, ApplicationError>;

    /// What to add to the command's output, when the gateway is at `url`. A committee `is_local` if
    /// `up` runs it.
    fn describe(&self, _committee: &Committee, _url: &str, _is_local: bool) -> Map<String, Value> {
        Map::new()
    }
}
