//! The commands, a file each.

mod init;
mod keygen;
mod load;
mod node;
mod order;
mod simulate;
mod simulate_cluster;
mod testbed;

use crate::Plugins;
use crate::output::Outcome;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Start a cluster of processes, load it, check it, report and clean up
    Testbed(testbed::Args),
    /// Order one window of receive orders from a file
    Order(order::Args),
    /// Compare engines in seeded fairness and attack experiments
    Simulate(simulate::Args),
    /// Create a committee, keys and node files for a cluster on this machine
    Init(init::Args),
    /// Create one operator's key, and print its public half
    Keygen(keygen::Args),
    /// Run a replica until SIGINT or SIGTERM
    Node(node::Args),
    /// Send load to a running committee, and measure throughput and latency
    Load(load::Args),
}

impl Command {
    pub(crate) fn run(self, plugins: Plugins) -> Outcome {
        match self {
            Self::Testbed(args) => testbed::run(args, &plugins),
            Self::Order(args) => order::run(args, &plugins),
            Self::Simulate(args) => simulate::run(args, &plugins),
            Self::Init(args) => init::run(args, &plugins),
            Self::Keygen(args) => keygen::run(args),
            Self::Node(args) => node::run(args, plugins),
            Self::Load(args) => load::run(args),
        }
    }
}
