//! The last stage of a replica: applications, and the executor that drives one through the
//! ordered windows and answers clients.
//!
//! This crate is internal: depend on `flashorder`, `flashorder-client` or `flashorder-ordering`.

mod application;
pub mod executor;
mod log;
pub mod smallbank;

pub use application::{Application, ApplicationError, Applications, Inspector};
pub use log::Log;
pub use smallbank::SmallBank;
