//! `flashorder agent`, which the playbooks of a remote run call on each host.

use std::path::PathBuf;

use flashorder_testbed::remote::host;
use serde_json::json;

use crate::Plugins;
use crate::output::{Outcome, Output};

#[derive(clap::Args)]
pub(crate) struct Args {
    action: Action,

    /// The run's directory on this host
    directory: PathBuf,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Action {
    /// Start the agent in the background, and pass it the request on standard input
    Start,
    /// Pass it the request on standard input, and print its answer
    Ask,
    /// End it and its replicas, and remove the directory
    Quit,
    #[value(hide = true)]
    Serve,
}

pub(crate) fn run(Args { action, directory }: Args, plugins: Plugins) -> Outcome {
    let answer = match action {
        Action::Start => host::start(&directory)?,
        Action::Ask => host::ask(&directory)?,
        Action::Quit => host::quit(&directory).map(|()| String::new())?,
        Action::Serve => host::serve(&directory, plugins).map(|()| String::new())?,
    };
    let json = json!({ "answer": answer });
    Output::new(answer, &json)
}
