//! Logs, on standard error.

use std::io::{self, IsTerminal};

use tracing::level_filters::LevelFilter;
use tracing_subscriber::EnvFilter;

use crate::output::Failure;

#[derive(Clone, Copy, clap::ValueEnum)]
pub(crate) enum Format {
    Text,
    /// One object a line
    Json,
}

/// Logs what `RUST_LOG` selects, or else everything at `level` and above.
pub(crate) fn start(level: LevelFilter) -> Result<(), Failure> {
    start_as(Format::Text, level)
}

pub(crate) fn start_as(format: Format, level: LevelFilter) -> Result<(), Failure> {
    let wanted = std::env::var("RUST_LOG").ok().filter(|it| !it.trim().is_empty());
    // The store's engine narrates its files at info.
    let wanted = wanted.unwrap_or_else(|| format!("{level},fjall=warn,lsm_tree=warn"));
    let filter = EnvFilter::builder().with_default_directive(level.into()).parse(wanted);
    let filter = filter.map_err(|cause| {
        Failure::usage(format!("RUST_LOG: {cause}; use a level such as info or debug"))
    })?;
    let colours = std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty());
    let subscriber = tracing_subscriber::fmt()
        .with_writer(io::stderr)
        .with_ansi(colours && io::stderr().is_terminal())
        // Reporting a failed write would panic when standard error is a closed pipe.
        .log_internal_errors(false)
        .with_env_filter(filter);
    // A binary that embeds the commands may have set its own subscriber, which then stays.
    let _ = match format {
        Format::Text => subscriber.try_init(),
        Format::Json => subscriber.json().flatten_event(true).try_init(),
    };
    Ok(())
}
