//! What is about to be run, and on what. It is written before anything runs.

use serde::{Deserialize, Serialize};

use crate::Hardware;

/// The format of `manifest.json`, `results.json` and the files in `runs/`.
pub(crate) const VERSION: u32 = 1;

/// The version, parameters, seed and hardware of a set of runs.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Manifest {
    /// The format of this file and those beside it.
    pub version: u32,
    /// The version of FlashOrder.
    pub flashorder: String,
    /// The scenario's name.
    pub name: String,
    /// What it is for.
    pub description: String,
    /// Whether this is its quick form.
    pub quick: bool,
    /// The first repeat's seed.
    pub seed: u64,
    /// When the first run began, in RFC 3339.
    pub started: String,
    /// Every parameter, as a scenario file that gives the same runs.
    pub scenario: String,
    /// The machines.
    pub hosts: Vec<Hardware>,
    /// The keys that are swept, such as `committee.nodes`.
    pub swept: Vec<String>,
    /// Every run, in order.
    pub runs: Vec<Planned>,
}

/// One run of a [`Manifest`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Planned {
    /// Its number, from 0.
    pub run: usize,
    /// Its engine.
    pub engine: String,
    /// Its value for each swept key.
    pub point: Vec<String>,
    /// Which repeat it is, from 0.
    pub repeat: u32,
    /// Its seed.
    pub seed: u64,
    /// Why it is left out, if these hosts cannot hold it.
    pub skipped: Option<String>,
}
