//! The commands, a file each.

mod agent;
mod committee;
mod completions;
mod explain;
mod export;
mod gateway;
mod init;
mod keygen;
mod learner;
mod lines;
mod load;
mod node;
mod order;
mod simulate;
mod simulate_cluster;
mod status;
mod submit;
mod tail;
mod testbed;
mod up;
mod verify;

use clap::ArgMatches;

use crate::Program;
use crate::output::Outcome;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Start a cluster of processes, load it, check it, report and clean up
    Testbed(Box<testbed::Args>),
    /// Run a local committee and a gateway, until SIGINT or SIGTERM
    Up(up::Args),
    /// Order one window of receive orders from a file
    Order(order::Args),
    /// Compare engines in seeded fairness and attack experiments
    Simulate(simulate::Args),
    /// Create a committee, keys and node files for this machine or separate operators
    Init(init::Args),
    /// Create one operator's key, and print its public half
    Keygen(keygen::Args),
    /// Show a committee, or change it
    #[command(subcommand)]
    Committee(committee::Command),
    /// Run a replica until SIGINT or SIGTERM
    Node(node::Args),
    /// Serve one HTTP address for a whole committee, until SIGINT or SIGTERM
    Gateway(gateway::Args),
    /// Verify, execute and serve the log without a vote, until SIGINT or SIGTERM
    Learner(learner::Args),
    /// Show every replica of a running committee, and say why it is stuck if it is
    Status(status::Args),
    /// Send transactions to a running committee, and print what became of each
    Submit(submit::Args),
    /// Print the ordered log of a running committee, and follow it
    Tail(tail::Args),
    /// Send load to a running committee, and measure throughput and latency
    Load(load::Args),
    /// Write a replica's signed evidence to one file, a bundle
    Export(export::Args),
    /// Check a bundle's signatures, replay it, and report its fairness
    Verify(verify::Args),
    /// Say why one transaction in a bundle precedes another
    Explain(explain::Args),
    /// Print a script that completes these commands and flags in your shell
    Completions(completions::Args),
    /// What the playbooks run on each host
    #[command(hide = true)]
    Agent(agent::Args),
}

impl Command {
    /// `flags` are the command's own, as they were typed.
    pub(crate) fn run(self, flags: &ArgMatches, json: bool, program: Program) -> Outcome {
        let plugins = program.plugins.clone();
        match self {
            Self::Testbed(args) => testbed::run(*args, flags, program),
            Self::Up(args) => up::run(args, flags, json, &program),
            Self::Gateway(args) => gateway::run(args, json, &program),
            Self::Completions(args) => completions::run(args, &program),
            Self::Agent(args) => agent::run(args, plugins),
            Self::Order(args) => order::run(args, &plugins),
            Self::Simulate(args) => simulate::run(args, &plugins),
            Self::Init(args) => init::run(args, &plugins),
            Self::Keygen(args) => keygen::run(args),
            Self::Committee(command) => committee::run(command, &plugins),
            Self::Learner(args) => learner::run(args, json, plugins),
            Self::Status(args) => status::run(&args),
            Self::Node(args) => node::run(args, program),
            Self::Submit(args) => submit::run(args),
            Self::Tail(args) => tail::run(args),
            Self::Load(args) => load::run(args, &plugins),
            Self::Export(args) => export::run(args),
            Self::Verify(args) => verify::run(args, &plugins),
            Self::Explain(args) => explain::run(args, &plugins),
        }
    }
}
