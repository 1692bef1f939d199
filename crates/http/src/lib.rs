//! The HTTP server, and the routes that replicas and gateways both have.
//!
//! This crate is internal: depend on `flashorder`, `flashorder-client` or `flashorder-ordering`.

pub mod body;
mod caller;
mod descriptors;
mod failure;
mod json;
mod log;
mod reading;
mod server;
mod tether;
mod tls;

pub use caller::Caller;
pub use descriptors::{TooFewFiles, room_for_connections};
pub use failure::Failure;
pub use json::{Status, decode_base64, entry_json, outcome_json};
pub use reading::{Source, reading_routes};
pub use server::{MAX_CONNECTIONS, PATIENCE, Settings, serve};
pub use tls::Tls;
