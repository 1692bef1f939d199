//! FlashOrder as a library: a binary with engines, ordering actors or applications of its own gets
//! every command.
//!
//! | to add | implement | register with |
//! |---|---|---|
//! | the order within a window | [`ordering::Engine`] | [`Plugins::engines`] |
//! | what is released, and when | [`sequencing::OrderingActor`] | [`Plugins::actors`] |
//! | what payloads do | [`execution::Application`] or [`execution::BlockApplication`] | [`Plugins::applications`] |
//! | routes on the gateway | [`gateway::Frontend`] | [`Program::frontend`] |
//!
//! ```
//! use std::{process::ExitCode, sync::Arc};
//!
//! use flashorder::ordering::{Engine, EngineError, Order, Params, Window};
//!
//! /// Orders by id, which is not fair at all.
//! struct ById;
//!
//! impl Engine for ById {
//!     fn name(&self) -> &str {
//!         "by-id"
//!     }
//!
//!     fn order(&self, window: &Window, _: &Params) -> Result<Order, EngineError> {
//!         Ok(Order::new((0..window.len() as u32).collect()))
//!     }
//! }
//!
//! let mut plugins = flashorder::Plugins::builtin();
//! plugins.engines.register(Arc::new(ById));
//! // A binary ends with `flashorder::main(plugins)`, which takes the arguments that it was given.
//! let status = flashorder::run(plugins, ["simulate", "grind", "--engines=by-id", "--trials=2"]);
//! assert_eq!(status, ExitCode::SUCCESS);
//! ```

pub mod attack;
mod commands;
mod draft;
pub mod execution;
mod flags;
pub mod gateway;
mod identity;
mod logging;
mod output;
mod program;
mod progress;
pub mod sequencing;
mod shell;
mod stop;
mod summary;

use std::ffi::OsString;
use std::process::ExitCode;

#[doc(inline)]
pub use flashorder_replica::{Actors, DEFAULT_ENGINE, Plugins, SetupError};
#[doc(inline)]
pub use flashorder_types::supported as types;
pub use {flashorder_client as client, flashorder_ordering as ordering};

pub use crate::program::{Program, Report};

/// Runs the command that this process's arguments name, and gives its exit status.
pub fn main(plugins: Plugins) -> ExitCode {
    run(plugins, std::env::args_os().skip(1))
}

/// As [`main`], with these arguments. `testbed` starts its replicas from the running executable,
/// which must therefore hand `node` on to one of the two.
pub fn run(plugins: Plugins, args: impl IntoIterator<Item = impl Into<OsString>>) -> ExitCode {
    Program::new("flashorder", plugins).run(args)
}
