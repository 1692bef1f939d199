//! The last stage of a replica: applications, and the executor that drives one through the
//! ordered windows and answers clients.
//!
//! This crate is internal: depend on `flashorder`, `flashorder-client` or `flashorder-ordering`.

mod application;
mod block;
pub mod executor;
mod hosted;
mod log;
mod registry;
pub mod smallbank;

pub use application::{Application, ApplicationError, Inspector, View};
pub use block::{Block, BlockApplication, Output};
pub use hosted::Hosted;
pub use log::Log;
pub use registry::{Applications, Setup, Workload};
pub use smallbank::SmallBank;
