//! `flashorder node`.

use std::path::PathBuf;

use serde_json::json;
use tracing::level_filters::LevelFilter;

use crate::flags::NO_FSYNC_WARNING;
use crate::output::{Failure, Outcome, Output};
use crate::{Plugins, logging, stop};

#[derive(clap::Args)]
#[command(
    after_help = "Logs go to standard error. RUST_LOG sets their level; the default is info."
)]
pub(crate) struct Args {
    /// The node file, such as node-0/node.toml from init
    #[arg(long, value_name = "FILE")]
    config: PathBuf,

    /// Do not wait for the disk. Unsafe: only for comparison with systems that keep nothing
    #[arg(long)]
    no_fsync: bool,

    /// Also stop when standard input closes, so as not to outlive a parent process
    #[arg(long)]
    exit_with_stdin: bool,
}

pub(crate) fn run(args: Args, plugins: Plugins) -> Outcome {
    let mut config = flashorder_config::load_node(&args.config)?;
    plugins
        .check(config.signer.committee().rules())
        .map_err(|cause| Failure::usage(format!("{}: {cause}", config.committee_file.display())))?;
    config.fsync &= !args.no_fsync;
    logging::start(LevelFilter::INFO)?;
    let unsynced = (!config.fsync).then_some(NO_FSYNC_WARNING);
    for warning in config.warnings.iter().map(String::as_str).chain(unsynced) {
        tracing::warn!("{warning}");
    }

    let runtime = flashorder_node::runtime().map_err(stop::no_runtime)?;
    let signal = stop::signal(&runtime)?;
    let shutdown = async move {
        tokio::select! {
            () = signal => {}
            () = stop::end_of_input(), if args.exit_with_stdin => {}
        }
    };
    runtime.block_on(flashorder_node::run(config, plugins, shutdown))?;
    Output::new(String::new(), &json!({ "ok": true }))
}
