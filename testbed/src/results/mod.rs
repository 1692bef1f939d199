//! The results of a scenario, and the directory that holds them.

mod folder;
mod manifest;

use serde::{Deserialize, Serialize};

pub(crate) use self::folder::{Folder, write_json};
pub(crate) use self::manifest::VERSION;
pub use self::manifest::{Manifest, Planned};
use crate::Report;

/// Everything that a scenario measured: the contents of `results.json`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Results {
    /// What was to be run.
    pub manifest: Manifest,
    /// The runs that have finished, in order.
    pub runs: Vec<Finished>,
}

/// One run of [`Results`].
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Finished {
    /// Its place in [`Manifest::runs`].
    pub run: usize,
    /// Why it failed, if it did.
    pub failure: Option<String>,
    /// What it measured. In JSON these fields are at the top level.
    #[serde(flatten)]
    pub report: Report,
}

impl Results {
    /// The main figures, as a Markdown table of medians over the repeats.
    pub fn table(&self) -> String {
        crate::render::table(self)
    }

    /// How many runs are neither finished nor skipped.
    pub fn unfinished(&self) -> usize {
        let wanted = self.manifest.runs.iter().filter(|run| run.skipped.is_none());
        wanted.count().saturating_sub(self.runs.len())
    }
}
