//! `flashorder node`.

use std::path::PathBuf;

use flashorder_faults::Behaviour;
use flashorder_node::{Partition, Stopped};
use serde_json::json;
use tracing::level_filters::LevelFilter;

use crate::flags::NO_FSYNC_WARNING;
use crate::output::{Failure, Outcome, Output};
use crate::{Program, logging, stop};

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

    /// Take each line of standard input as the numbers of the peers to be cut off from
    #[arg(long, hide = true, requires = "exit_with_stdin")]
    partitions_from_stdin: bool,

    /// How logs are written
    #[arg(long, value_name = "FORMAT", default_value = "text")]
    log_format: logging::Format,

    /// Return to the committee after losing the data directory, without signing anything twice
    #[arg(long)]
    rejoin: bool,

    /// Break the protocol in this way. Only in a committee with allow_byzantine = true
    #[arg(long, value_name = "NAME", hide = true)]
    byzantine: Option<Behaviour>,
}

pub(crate) fn run(args: Args, program: Program) -> Outcome {
    let Program { mut plugins, front_runner, .. } = program;
    let mut config = flashorder_config::load_node(&args.config)?;
    plugins
        .check(config.signer.committee().rules())
        .map_err(|cause| Failure::usage(format!("{}: {cause}", config.committee_file.display())))?;
    config.fsync &= !args.no_fsync;
    config.tuning.rejoin |= args.rejoin;
    if let Some(behaviour) = args.byzantine {
        if !config.signer.committee().rules().testing {
            return Err(Failure::usage(format!(
                "--byzantine is only for test clusters, and {} does not have allow_byzantine = \
                 true; leave the flag out, or use `flashorder testbed --byzantine`",
                config.committee_file.display()
            )));
        }
        behaviour.install_for(front_runner, &mut plugins);
        let what = behaviour.description();
        config.warnings.push(format!("this replica is Byzantine ({behaviour}): it {what}"));
    }
    logging::start_as(args.log_format, LevelFilter::INFO)?;
    let unsynced = (!config.fsync).then_some(NO_FSYNC_WARNING);
    for warning in config.warnings.iter().map(String::as_str).chain(unsynced) {
        tracing::warn!("{warning}");
    }

    let runtime = flashorder_node::runtime().map_err(stop::no_runtime)?;
    let signal = stop::signal(&runtime)?;
    let partition = args.partitions_from_stdin.then(Partition::default);
    let told = partition.clone();
    let on_line = move |line: &str| {
        if let Some(partition) = &told {
            partition.set(line.split_whitespace().flat_map(str::parse).collect());
        }
    };
    // Read from now on, so that a partition holds before the first dial.
    let input = args.exit_with_stdin.then(|| stop::end_of_input(on_line));
    let shutdown = async move {
        tokio::select! {
            () = signal => {}
            Some(()) = async { input?.await; Some(()) } => {}
        }
    };
    match runtime.block_on(flashorder_node::run(config, plugins, partition, shutdown))? {
        Stopped::Shutdown => Output::new(String::new(), &json!({ "ok": true })),
        Stopped::Retired(epoch) => {
            let why = format!(
                "this replica has been removed: the committee of epoch {epoch} does not have its key, \
                 and has taken over"
            );
            tracing::info!("{why}");
            Output::new(
                format!("Stopped, because {why}.\n"),
                &json!({ "ok": true, "retired": why }),
            )
        }
    }
}
