//! The `flashorder-evm` binary: every command of `flashorder`, with an Ethereum virtual machine as the
//! application. It uses only the public interface of that crate. `docs/evm.md` is its manual.
//!
//! | on | module | job |
//! |---|---|---|
//! | replicas | `application` | executes each commit, through `producer`, `waiting` and `world` |
//! | replicas | `query` | answers the JSON-RPC methods that read |
//! | gateways | `rpc` | serves JSON-RPC, by passing calls to the replicas |

mod accounts;
mod application;
mod demo;
mod genesis;
mod producer;
mod query;
mod records;
mod rpc;
mod senders;
#[cfg(test)]
mod tests;
mod transaction;
mod waiting;
mod world;

use std::process::ExitCode;

use flashorder::types::Component;
use flashorder::{Plugins, Program};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// The application's name in a committee file.
const NAME: &str = "evm";

fn plugins() -> Plugins {
    let mut plugins = Plugins::builtin();
    plugins.applications.register_blocks(NAME, application::Evm::start);
    plugins.applications.register_workload(NAME, accounts::workload);
    plugins
}

fn main() -> ExitCode {
    let mut benchmark = Component::named(NAME);
    benchmark.options.insert("base_fee".into(), "0".into());
    Program::new("flashorder-evm", plugins())
        .application(NAME)
        .benchmark(benchmark)
        .frontend(NAME, rpc::JsonRpc)
        .front_runner(demo::bot::ahead_of)
        .command(demo::command(), demo::run)
        .main()
}
