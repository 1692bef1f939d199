//! Why a bundle was not accepted.

use std::io;

use flashorder_replica::SetupError;

/// Why [`verify`](crate::verify) or [`explain`](crate::explain) gave no result.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum AuditError {
    /// The bundle does not prove what it claims.
    #[error("the bundle is refused at record {record}, offset {offset}: {problem}")]
    Refused {
        /// The record, from 0.
        record: u64,
        /// Where in the file that record starts.
        offset: u64,
        /// What is wrong with it.
        problem: String,
    },
    /// The file could not be read.
    #[error("cannot read the bundle: {0}")]
    Read(#[from] io::Error),
    /// The committee names an engine or application that this binary lacks.
    #[error("this binary cannot replay the committee's log: {0}")]
    Setup(#[from] SetupError),
    /// The bundle is sound, but does not hold what was asked about.
    #[error("{0}")]
    NotHeld(String),
}

impl AuditError {
    /// Whether the request was at fault, rather than the bundle.
    pub fn is_usage(&self) -> bool {
        !matches!(self, Self::Refused { .. })
    }
}
