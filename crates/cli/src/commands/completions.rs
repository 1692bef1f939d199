//! `flashorder completions`.

use clap::builder::PossibleValuesParser;
use clap::{Arg, Command};
use clap_complete::Shell;
use flashorder_testbed::Scenario;
use serde_json::json;

use crate::output::{Outcome, Output};
use crate::program::engines_of;
use crate::{Plugins, Program};

#[derive(clap::Args)]
#[command(after_help = "For bash, add this to ~/.bashrc: source <(flashorder completions bash)")]
pub(crate) struct Args {
    /// The shell to write a script for
    shell: Shell,
}

pub(crate) fn run(args: Args, program: &Program) -> Outcome {
    let (mut script, mut command) = (Vec::new(), offered(&program.definition(), &program.plugins));
    let name = command.get_name().to_owned();
    clap_complete::generate(args.shell, &mut command, name, &mut script);
    let script = String::from_utf8_lossy(&script).into_owned();
    let json = json!({ "shell": args.shell.to_string(), "script": script });
    Output::new(script, &json)
}

/// `command` without what `--help` hides, and with the names that its flags take.
fn offered(command: &Command, plugins: &Plugins) -> Command {
    let with_names = |arg: &Arg| {
        let names = match arg.get_id().as_str() {
            "engine" | "engines" => engines_of(command, plugins),
            "list" => Scenario::shipped().map(|(name, _)| name.into()).collect(),
            _ => return arg.clone(),
        };
        arg.clone().value_parser(PossibleValuesParser::new(names))
    };
    let subcommands = command.get_subcommands().filter(|it| !it.is_hide_set());
    Command::new(command.get_name().to_owned())
        .about(command.get_about().cloned().unwrap_or_default())
        .version(clap::builder::Resettable::from(
            command.get_version().map(|it| it.to_owned().into()),
        ))
        .args(command.get_arguments().filter(|arg| !arg.is_hide_set()).map(with_names))
        .subcommands(subcommands.map(|it| offered(it, plugins)))
}
