//! A binary's command line.

use std::ffi::OsString;
use std::fmt;
use std::process::ExitCode;
use std::sync::Arc;

use clap::{ArgMatches, CommandFactory, FromArgMatches, Parser};
use flashorder_faults::race::{self, FrontRunner};
use flashorder_types::{Component, Transaction};
use serde_json::Value;

use crate::commands::Command;
use crate::gateway::Frontend;
use crate::output::{self, Failure, Outcome, Output};
use crate::{Plugins, shell};

/// FlashOrder: a Byzantine-fault-tolerant fair sequencer
#[derive(Parser)]
#[command(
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

/// What a command of a binary's own prints.
#[derive(Clone, Debug)]
pub struct Report {
    text: String,
    json: Value,
}

impl Report {
    /// `text` for people, and with `--json` the object `json`.
    pub fn new(text: String, json: Value) -> Self {
        Self { text, json }
    }
}

type Run = dyn FnOnce(&ArgMatches) -> Result<Report, String>;

/// A binary with every command of `flashorder`, for one that needs more than [`main`](crate::main).
#[must_use]
pub struct Program {
    name: String,
    pub(crate) plugins: Plugins,
    pub(crate) application: Option<String>,
    pub(crate) benchmark: Option<Component>,
    pub(crate) frontend: Option<(String, Box<dyn Frontend>)>,
    pub(crate) front_runner: Arc<FrontRunner>,
    commands: Vec<(clap::Command, Box<Run>)>,
}

impl Program {
    /// The binary `name`, which offers these plug-ins.
    pub fn new(name: impl Into<String>, plugins: Plugins) -> Self {
        let (name, front_runner) = (name.into(), Arc::new(race::copier));
        Self {
            name,
            plugins,
            application: None,
            benchmark: None,
            frontend: None,
            front_runner,
            commands: Vec::new(),
        }
    }

    /// Makes this the application of `init` and `up`, unless they are given another.
    pub fn application(self, name: impl Into<String>) -> Self {
        Self { application: Some(name.into()), ..self }
    }

    /// Makes this, with its options, the application of `testbed`, unless that is given another.
    pub fn benchmark(self, application: Component) -> Self {
        Self { benchmark: Some(application), ..self }
    }

    /// Has the gateway serve `frontend` too, if its committee runs the application `name`.
    pub fn frontend(self, name: impl Into<String>, frontend: impl Frontend + 'static) -> Self {
        Self { frontend: Some((name.into(), Box::new(frontend))), ..self }
    }

    /// Sets what the colluding replicas of an [`Arena`](crate::attack::Arena) help: given a transaction
    /// that is worth front-running, `ahead` gives the payload that is to go before it.
    pub fn front_runner(
        self,
        ahead: impl Fn(&Transaction) -> Option<Vec<u8>> + Send + Sync + 'static,
    ) -> Self {
        Self { front_runner: Arc::new(ahead), ..self }
    }

    /// Adds a command, as `clap` 4 defines it. An error from `run` makes the exit status 1.
    pub fn command(
        mut self,
        definition: clap::Command,
        run: impl FnOnce(&ArgMatches) -> Result<Report, String> + 'static,
    ) -> Self {
        self.commands.push((definition, Box::new(run)));
        self
    }

    /// Runs the command that this process's arguments name, and gives its exit status.
    pub fn main(self) -> ExitCode {
        self.run(std::env::args_os().skip(1))
    }

    /// As [`main`](Self::main), with these arguments.
    pub fn run(self, args: impl IntoIterator<Item = impl Into<OsString>>) -> ExitCode {
        let args: Vec<_> =
            [shell::program()].into_iter().chain(args.into_iter().map(Into::into)).collect();
        match self.definition().try_get_matches_from(&args) {
            Ok(matches) => output::finish(self.dispatch(&matches), matches.get_flag("json")),
            Err(error) => {
                let json = args.iter().take_while(|arg| *arg != "--").any(|arg| arg == "--json");
                output::finish_unparsed(&error, json)
            }
        }
    }

    fn dispatch(mut self, matches: &ArgMatches) -> Outcome {
        let (name, flags) = matches.subcommand().ok_or_else(|| Failure::usage("name a command"))?;
        if let Some((_, run)) =
            self.commands.extract_if(.., |(own, _)| own.get_name() == name).next()
        {
            let Report { text, json } = run(flags).map_err(Failure::failed)?;
            return Output::new(text, &json);
        }
        let Cli { command, json } = Cli::from_arg_matches(matches).map_err(Failure::usage)?;
        command.run(flags, json, self)
    }

    pub(crate) fn definition(&self) -> clap::Command {
        let own = self.commands.iter().map(|(definition, _)| definition);
        let common = Cli::command().name(&self.name).mut_subcommands(|subcommand| {
            let engines = engines_of(&subcommand, &self.plugins).join(", ");
            let application = match subcommand.get_name() {
                "testbed" => self.benchmark.as_ref().map(|it| it.name.clone()),
                "up" => self.application.clone().or(Some("log".into())),
                _ => self.application.clone(),
            };
            // A negative number then gets its flag's own error, not "unexpected argument".
            subcommand.allow_negative_numbers(true).mut_args(|arg| {
                match (arg.get_id().as_str(), &application) {
                    ("engine", _) => arg.help(format!("The ordering engine: {engines}")),
                    ("app", Some(name)) => arg.default_value(name),
                    _ => arg,
                }
            })
        });
        common.subcommands(own)
    }
}

/// The engines that a command takes. Ordering actors run only in whole replicas.
pub(crate) fn engines_of(command: &clap::Command, plugins: &Plugins) -> Vec<String> {
    match command.get_name() {
        "order" | "simulate" => plugins.engines.names().into_iter().map(Into::into).collect(),
        _ => plugins.engine_names(),
    }
}

impl fmt::Debug for Program {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Program").field("name", &self.name).finish_non_exhaustive()
    }
}
