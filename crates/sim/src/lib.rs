//! A whole FlashOrder cluster in virtual time, on one thread, from one seed.
//!
//! This crate is internal: depend on `flashorder`, `flashorder-client` or `flashorder-ordering`.
//!
//! The replicas are the production state machines. The simulator stands in for their sockets, disks
//! and clocks, injects the faults that the seed chooses, and checks the guarantees as it goes. Then
//! it heals everything but the liars and hostile clients, and bounds the latency. A seed replays exactly.
//!
//! ```
//! use flashorder_replica::Plugins;
//! use flashorder_sim::{Options, Simulator};
//!
//! let run = Simulator::new(Options::default(), Plugins::builtin())?.run(7);
//! assert!(run.violation.is_none());
//! # Ok::<(), flashorder_sim::OptionError>(())
//! ```

mod application;
mod checks;
mod clients;
mod driver;
mod erratic;
mod host;
mod network;
mod phases;
mod plan;
#[cfg(test)]
mod planted;
mod races;
mod report;
mod scheme;
mod storage;
mod succession;
mod timely;
mod world;

use flashorder_replica::{Plugins, SetupError};
use flashorder_types::MAX_REPLICAS;
use rand::Rng;
use rayon::prelude::*;

pub use races::{Attack, Races};
pub use report::{Check, Counts, Latency, Run, Summary, Violation};

use plan::Plan;
use world::World;

/// The smallest committee that tolerates a fault.
pub const MIN_NODES: usize = 5;
/// The most seeds in one call of [`Simulator::run_many`].
pub const MAX_SEEDS: u64 = 1_000_000;

/// Virtual time: microseconds since the run began.
type Micros = u64;
const MS: Micros = 1_000;
const SECOND: Micros = 1_000_000;

type Random = rand_chacha::ChaCha8Rng;

/// A number from `least` to `most` that is as likely to be of one order of magnitude as of another.
fn any_scale(least: u64, most: u64, random: &mut Random) -> u64 {
    let scale = random.random_range(least.ilog2()..=most.ilog2());
    random.random_range(least.max(1 << scale)..=most.min((2 << scale) - 1))
}

/// What is fixed for every seed. The seed chooses the rest.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Options {
    /// The number of replicas. Otherwise 5 or 9.
    pub nodes: Option<usize>,
    /// The engines to choose from. If empty, a mix of the built-in ones.
    pub engines: Vec<String>,
    /// No faults, the default settings, and steady traffic: for counts and latency.
    pub calm: bool,
}

/// Why a simulation cannot start.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum OptionError {
    /// The committee is too small or too large.
    #[error("a simulated cluster has {MIN_NODES} to {MAX_REPLICAS} replicas, not {0}")]
    Nodes(usize),
    /// An engine is unknown, or cannot start.
    #[error(transparent)]
    Engine(#[from] SetupError),
}

/// Runs seeds.
#[derive(Debug)]
pub struct Simulator {
    options: Options,
    plugins: Plugins,
}

impl Simulator {
    /// Checks `options` against what `plugins` offers.
    pub fn new(options: Options, plugins: Plugins) -> Result<Self, OptionError> {
        if let Some(nodes) = options.nodes.filter(|n| !(MIN_NODES..=MAX_REPLICAS).contains(n)) {
            return Err(OptionError::Nodes(nodes));
        }
        for engine in &options.engines {
            plugins.check(&plan::rules(options.nodes.unwrap_or(MIN_NODES), engine))?;
        }
        Ok(Self { options, plugins })
    }

    /// Runs one seed on this thread.
    pub fn run(&self, seed: u64) -> Run {
        World::new(Plan::new(seed, &self.options), &self.plugins).run()
    }

    /// Runs `count` seeds from `first` on all cores, and calls `done` after each. The count is
    /// capped at [`MAX_SEEDS`], and seeds wrap round.
    pub fn run_many(&self, first: u64, count: u64, done: impl Fn(&Run) + Sync) -> Summary {
        let steps = (0..count.min(MAX_SEEDS) as usize).into_par_iter().with_max_len(16);
        let runs =
            steps.map(|step| self.run(first.wrapping_add(step as u64))).inspect(|it| done(it));
        runs.map(Summary::of).reduce(Summary::default, Summary::merge)
    }
}
