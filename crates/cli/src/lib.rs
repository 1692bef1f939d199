//! The `flashorder` command line, as a library, so that a binary with engines or applications of
//! its own gets every command.
//!
//! ```no_run
//! use std::{process::ExitCode, sync::Arc};
//!
//! fn main() -> ExitCode {
//! #   let my_engine = flashorder_ordering::FlashOrder;
//!     let mut plugins = flashorder::Plugins::builtin();
//!     plugins.engines.register(Arc::new(my_engine));
//!     flashorder::main(plugins)
//! }
//! ```

mod commands;
mod flags;
mod logging;
mod output;
mod progress;
mod stop;
mod summary;

use std::ffi::OsString;
use std::process::ExitCode;

use clap::{ArgMatches, CommandFactory, FromArgMatches, Parser};
pub use flashorder_replica::Plugins;
pub use {
    flashorder_client as client, flashorder_execution as execution,
    flashorder_ordering as ordering, flashorder_sequencing as sequencing,
    flashorder_types as types,
};

use crate::commands::Command;

/// FlashOrder: a Byzantine-fault-tolerant fair sequencer
#[derive(Parser)]
#[command(
    name = "flashorder",
    version,
    after_help = "To see a cluster run, try the testbed command with no options.\n\n\
                  Exit status: 0 success, 1 the run or check failed, 2 bad usage or input."
)]
struct Cli {
    #[command(subcommand)]
    command: Command,

    /// Print one JSON object on standard output, also on failure
    #[arg(long, global = true, display_order = 100)]
    json: bool,
}

/// Runs the command that this process's arguments name, and gives its exit status.
pub fn main(plugins: Plugins) -> ExitCode {
    let args: Vec<_> = std::env::args_os().collect();
    match parse(&args, &plugins) {
        Ok((cli, flags)) => output::finish(cli.command.run(&flags, plugins), cli.json),
        Err(error) => {
            let json = args.iter().take_while(|arg| *arg != "--").any(|arg| arg == "--json");
            output::finish_unparsed(&error, json)
        }
    }
}

fn parse(args: &[OsString], plugins: &Plugins) -> Result<(Cli, ArgMatches), clap::Error> {
    let command = Cli::command().mut_subcommands(|subcommand| {
        let engines = match subcommand.get_name() {
            "order" => plugins.engines.names().join(", "),
            _ => plugins.engine_names().join(", "),
        };
        // A negative number then gets its flag's own error, not "unexpected argument".
        subcommand.allow_negative_numbers(true).mut_args(|arg| match arg.get_id().as_str() {
            "engine" => arg.help(format!("The ordering engine: {engines}")),
            _ => arg,
        })
    });
    let mut matches = command.try_get_matches_from(args)?;
    let cli = Cli::from_arg_matches(&matches)?;
    Ok((cli, matches.remove_subcommand().map(|(_, flags)| flags).unwrap_or_default()))
}
