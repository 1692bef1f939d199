//! What an experiment found, for a terminal and as files.

use std::path::{Path, PathBuf};
use std::{fmt, fs};

use serde::Serialize;

use crate::{Error, plot::Plot, table::Table};

/// The version of the JSON and CSV layouts.
const FORMAT: u32 = 1;

#[derive(Clone, Debug, Serialize)]
pub(crate) struct Findings {
    pub(crate) title: &'static str,
    pub(crate) rows: Table,
    /// Printed in place of `rows`, when those are too many to read.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) summary: Option<Table>,
    #[serde(skip)]
    pub(crate) legend: &'static str,
    #[serde(skip)]
    pub(crate) plots: Vec<Plot>,
}

/// The results of an experiment. It displays as a table, and serialises as an object with
/// `version`, `experiment`, `seed`, `trials`, `title` and `rows`.
#[derive(Clone, Debug, Serialize)]
pub struct Report {
    version: u32,
    experiment: &'static str,
    seed: u64,
    trials: u32,
    #[serde(flatten)]
    findings: Findings,
}

impl Report {
    pub(crate) fn new(
        experiment: &'static str,
        seed: u64,
        trials: u32,
        findings: Findings,
    ) -> Self {
        Self { version: FORMAT, experiment, seed, trials, findings }
    }

    /// Writes `NAME.csv`, `NAME.json` and the plots `NAME-*.svg` into the existing `directory`,
    /// over any files of those names. Returns their paths.
    pub fn save(&self, directory: &Path) -> Result<Vec<PathBuf>, Error> {
        let json = serde_json::to_string_pretty(self).map(|json| (json + "\n").into_bytes());
        let mut files = vec![
            (".csv".into(), self.findings.rows.csv()),
            (".json".into(), json.map_err(Into::into)),
        ];
        files.extend(
            self.findings.plots.iter().map(|plot| (format!("-{}.svg", plot.name), plot.svg())),
        );
        let mut paths = Vec::new();
        for (ending, content) in files {
            let path = directory.join(format!("{}{ending}", self.experiment));
            match content.and_then(|content| Ok(fs::write(&path, content)?)) {
                Ok(()) => paths.push(path),
                Err(cause) => return Err(Error::Write { path, cause: cause.to_string() }),
            }
        }
        Ok(paths)
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { seed, trials, findings: Findings { title, rows, summary, legend, .. }, .. } =
            self;
        let table = summary.as_ref().unwrap_or(rows);
        writeln!(f, "{title}\nSeed {seed}, trials of each case: {trials}\n\n{table}\n{legend}")
    }
}
