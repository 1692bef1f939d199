//! Flags that several commands share.

use std::time::Duration;

use clap::Args;
use flashorder_client::Rate;
use flashorder_config::default_faults;
use flashorder_ordering::{Delta, Fraction, Params};
use flashorder_replica::{DEFAULT_APPLICATION, DEFAULT_ENGINE, Plugins};
use flashorder_text::Text;
use flashorder_types::{CommitteeError, Component, MAX_REPLICAS, Rules};

use crate::output::Failure;

pub(crate) const NO_FSYNC_WARNING: &str = "fsync is off, which is only for comparison with systems \
    that keep nothing: after a power loss, a replica may sign twice or forget what it confirmed";

/// γ, δ and λ.
#[derive(Args)]
pub(crate) struct Fairness {
    /// γ: the share of replicas whose agreement on a pair must be respected, such as 0.8 or 2/3
    #[arg(long, value_name = "G", default_value_t = Params::new(1, 0).gamma)]
    pub(crate) gamma: Fraction,

    /// δ: the gap in canonical position that separates clusters, or auto to estimate it
    #[arg(long, value_name = "D", default_value_t)]
    pub(crate) delta: Delta,

    /// λ: the factor by which one cluster must outweigh another to get an edge to it
    #[arg(long, value_name = "L", default_value_t = Params::new(1, 0).lambda)]
    pub(crate) lambda: Fraction,
}

impl Fairness {
    pub(crate) fn max_faults(&self, nodes: usize) -> usize {
        Params::max_faults(nodes, self.gamma)
    }

    pub(crate) fn params(&self, nodes: usize, faults: usize) -> Params {
        let mut params = Params::new(nodes, faults);
        (params.gamma, params.delta, params.lambda) = (self.gamma, self.delta, self.lambda);
        params
    }
}

/// The rules of a new committee.
#[derive(Args)]
#[command(next_help_heading = "Committee")]
pub(crate) struct NewCommittee {
    /// n: the number of replicas, which must exceed 4f/(2γ−1)
    #[arg(long, value_name = "N", default_value_t = 5)]
    pub(crate) nodes: usize,

    /// f: the most replicas that may be Byzantine [default: the largest feasible, and at least 1]
    #[arg(long, value_name = "F")]
    pub(crate) faults: Option<usize>,

    #[command(flatten)]
    pub(crate) fairness: Fairness,

    #[arg(long, value_name = "E", default_value = DEFAULT_ENGINE)]
    pub(crate) engine: String,

    /// The application that executes the ordered log, such as smallbank or log
    #[arg(long, value_name = "A", default_value = DEFAULT_APPLICATION)]
    pub(crate) app: String,

    /// An option of the application, such as accounts=1000 or signed=true. Repeatable
    #[arg(long, value_name = "NAME=VALUE", value_parser = option)]
    app_option: Vec<(String, String)>,

    /// The same, with the text of a file as the value, such as genesis=genesis.json. Repeatable
    #[arg(long, value_name = "NAME=FILE", value_parser = option_file)]
    app_option_file: Vec<(String, String)>,
}

/// The text goes into the committee file, which has at most 1 MiB.
const MAX_OPTION_BYTES: usize = 512 << 10;

fn option_file(text: &str) -> Result<(String, String), String> {
    let (name, path) =
        text.split_once('=').ok_or("write NAME=FILE, such as genesis=genesis.json")?;
    let text = Text::read(path.as_ref(), MAX_OPTION_BYTES).map_err(|error| error.to_string())?;
    Ok((name.trim().into(), text.as_str().trim().into()))
}

pub(crate) fn option(text: &str) -> Result<(String, String), &'static str> {
    let (name, value) = text.split_once('=').ok_or("write NAME=VALUE, such as accounts=1000")?;
    Ok((name.trim().into(), value.trim().into()))
}

impl NewCommittee {
    /// The application's options, as they were given.
    pub(crate) fn options(&self) -> impl Iterator<Item = &(String, String)> {
        self.app_option.iter().chain(&self.app_option_file)
    }

    /// The same rules for another number of replicas.
    pub(crate) fn with_nodes(self, nodes: usize) -> Self {
        Self { nodes, ..self }
    }

    pub(crate) fn rules(&self, plugins: &Plugins) -> Result<Rules, Failure> {
        if !(1..=MAX_REPLICAS).contains(&self.nodes) {
            return Err(Failure::usage(format!("--nodes: {}", CommitteeError::Size(self.nodes))));
        }
        let faults = self.faults.unwrap_or_else(|| default_faults(self.nodes, self.fairness.gamma));
        let params = self.fairness.params(self.nodes, faults);
        params
            .check()
            .map_err(|cause| Failure::usage(format!("--{}: {cause}", cause.parameter())))?;
        let mut application = Component::named(&self.app);
        for (name, value) in self.options() {
            if application.options.insert(name.clone(), value.clone()).is_some() {
                return Err(Failure::usage(format!("--app-option: give {name:?} only once")));
            }
        }
        let rules = Rules::new(params, Component::named(&self.engine), application);
        plugins.check(&rules).map_err(Failure::usage)?;
        Ok(rules)
    }
}

/// How much load to send.
#[derive(Args)]
pub(crate) struct Traffic {
    /// How long to send for, such as 30s or 5m
    #[arg(long, value_name = "TIME", default_value = "10s", value_parser = duration)]
    pub(crate) duration: Duration,

    /// Transactions a second, whatever comes back; or max, as fast as they are confirmed
    #[arg(long, value_name = "N|max")]
    pub(crate) rate: Option<Rate>,

    /// The seed of the SmallBank workload
    #[arg(long, value_name = "S", default_value_t = 0)]
    pub(crate) seed: u64,
}

pub(crate) fn duration(text: &str) -> Result<Duration, String> {
    humantime::parse_duration(text.trim())
        .map_err(|_| "give a number and a unit, such as 500ms, 10s or 5m".into())
}
