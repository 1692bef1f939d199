//! Clusters of real replica processes on one Unix machine.
//!
//! [`run`] starts a cluster, loads it, checks that the replicas agree, reports and cleans up.
//! [`Cluster`] gives the same control step by step, for tests.
//!
//! No replica outlives the process that started it, however that ends: each reads a pipe that only
//! its parent holds, and exits when the pipe closes.

mod agreement;
mod cluster;
mod directory;
mod error;
mod options;
mod ports;
mod process;
mod report;
mod round_trips;
mod run;

pub use cluster::Cluster;
pub use error::Error;
pub use flashorder_client::Rate;
pub use flashorder_faults::Behaviour;
pub use options::{Liar, Options};
pub use process::{Death, Signal};
pub use report::{Crash, Phase, Progress, Report};
pub use round_trips::RoundTrip;
pub use run::run;
