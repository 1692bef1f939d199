//! The client library behind HTTP. It sends each transaction to every replica, and answers only what
//! f + 1 of them agree on. `openapi.json`, beside this crate's manifest, is its contract.
//!
//! This crate is internal: depend on `flashorder`, `flashorder-client` or `flashorder-ordering`.
//!
//! A request's transactions pass through `stamps`, which gives them expiries, and `dispatch`, which
//! shares the replicas' credit between callers. Receipts say only where a transaction is in the log, so
//! for a caller that waits, `entries` reads the rest from there.

mod dispatch;
mod entries;
mod gateway;
mod metrics;
mod routes;
mod stamps;
mod tail;
mod transactions;
mod turns;

pub use gateway::Gateway;
pub use routes::serve;
