//! Clusters of real replica processes, on one Unix machine or on the hosts of an Ansible inventory.
//!
//! This crate is internal: depend on `flashorder`, `flashorder-client` or `flashorder-ordering`.
//!
//! - [`run`] starts a local cluster, loads it, checks that the replicas agree, reports and cleans up.
//! - [`sweep`] does that for every run of a [`Scenario`], anywhere, and writes the [`Results`].
//! - [`Cluster`] gives control of a local cluster step by step, for tests.
//!
//! No replica outlives the process that started it, however that ends: each reads a pipe that only
//! its parent holds, and exits when the pipe closes.

mod agent;
mod agreement;
mod cluster;
mod death;
mod directory;
mod error;
mod figures;
mod hardware;
mod hosts;
mod options;
mod parts;
mod ports;
mod process;
pub mod remote;
mod render;
mod report;
mod results;
mod round_trips;
mod run;
mod scenario;
mod script;
mod stall;
mod summary;
mod sweep;
mod warnings;

pub use cluster::Cluster;
pub use death::Death;
pub use directory::temporary_directory;
pub use error::Error;
pub use figures::{Attacks, Costs, Fairness, HostLoad, Injected, StageTime};
pub use flashorder_client::Rate;
pub use flashorder_faults::Behaviour;
pub use hardware::Hardware;
pub use options::{Liar, Options};
pub use ports::random_port;
pub use process::Signal;
pub use report::{Crash, Phase, Progress, Report};
pub use results::{Finished, Manifest, Planned, Results};
pub use round_trips::RoundTrip;
pub use run::run;
pub use scenario::{Scenario, Setting};
pub use sweep::{Step, Venue, sweep};
