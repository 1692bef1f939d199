//! `flashorder learner`.

use std::net::SocketAddr;
use std::path::PathBuf;

use flashorder_node::Learner;
use flashorder_types::MAX_REPLICAS;
use serde_json::json;
use tracing::level_filters::LevelFilter;

use super::gateway::{address, origin};
use crate::output::{Failure, Outcome, Output};
use crate::summary::row;
use crate::{Plugins, logging, stop};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The file of any committee of the log
    #[arg(long, value_name = "FILE")]
    committee: PathBuf,

    /// The directory of its store, which is created if need be
    #[arg(long)]
    dir: PathBuf,

    /// Where to serve HTTP, and other learners over UDP: HOST:PORT, or a port on 127.0.0.1. Port 0 is any that is free
    #[arg(long, value_name = "ADDRESS", value_parser = address)]
    listen: SocketAddr,

    /// Follow the learner that listens here, and not the members. Repeatable
    #[arg(long, value_name = "HOST:PORT", value_parser = source)]
    source: Vec<String>,

    /// Start from the oldest history that the sources still have, and never delete any
    #[arg(long)]
    keep_history: bool,

    /// Let web pages of this origin use it, such as https://app.example.org, or * for all. Repeatable
    #[arg(long, value_name = "ORIGIN", value_parser = origin)]
    allow_origin: Vec<String>,
}

/// Also takes the URL that a learner prints.
fn source(text: &str) -> Result<String, &'static str> {
    let text = text.trim().trim_start_matches("http://").trim_end_matches('/');
    let port =
        text.rsplit_once(':').filter(|(host, _)| !host.is_empty()).map(|(_, port)| port.parse());
    matches!(port, Some(Ok(1..=u16::MAX)))
        .then(|| text.into())
        .ok_or("write HOST:PORT, such as 127.0.0.1:8080")
}

pub(crate) fn run(args: Args, json: bool, plugins: Plugins) -> Outcome {
    let committee = flashorder_config::load_committee(&args.committee)?;
    let lacking = |cause| Failure::usage(format!("{}: {cause}", args.committee.display()));
    plugins.check(committee.rules()).map_err(lacking)?;
    if args.source.len() > MAX_REPLICAS {
        return Err(Failure::usage(format!("--source: give at most {MAX_REPLICAS}")));
    }
    let Args {
        dir: data_dir, listen, source: sources, keep_history, allow_origin: origins, ..
    } = args;
    let learner = Learner { committee, data_dir, listen, sources, keep_history, origins };
    logging::start(LevelFilter::INFO)?;
    let runtime = flashorder_node::runtime().map_err(stop::no_runtime)?;
    let signal = stop::signal(&runtime)?;
    let ready = |address| {
        let url = format!("http://{address}");
        Output::new(row("http", &url), &json!({ "http": url }))
            .into_iter()
            .for_each(|it| it.announce(json));
    };
    runtime.block_on(flashorder_node::learn(learner, plugins, ready, signal))?;
    Ok(Output::none())
}
