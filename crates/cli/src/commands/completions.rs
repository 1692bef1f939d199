//! `flashorder completions`.

use clap::CommandFactory;
use clap_complete::Shell;
use serde_json::json;

use crate::Cli;
use crate::output::{Outcome, Output};

#[derive(clap::Args)]
#[command(after_help = "For bash, add this to ~/.bashrc: source <(flashorder completions bash)")]
pub(crate) struct Args {
    /// The shell to write a script for
    shell: Shell,
}

pub(crate) fn run(args: Args) -> Outcome {
    let (mut script, mut command) = (Vec::new(), Cli::command());
    let name = command.get_name().to_owned();
    clap_complete::generate(args.shell, &mut command, name, &mut script);
    let script = String::from_utf8_lossy(&script).into_owned();
    let json = json!({ "shell": args.shell.to_string(), "script": script });
    Output::new(script, &json)
}
