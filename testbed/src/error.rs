//! What can go wrong.

use std::io;
use std::path::{Path, PathBuf};

use flashorder_config::ConfigError;
use flashorder_text::TextError;

use crate::Death;

/// Why a cluster could not be run or controlled.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message says what its fields are")]
pub enum Error {
    /// An option or argument is out of range.
    #[error("{0}")]
    Usage(String),
    #[error("{} is left from an earlier run and is never overwritten; choose another output directory", .0.display())]
    Occupied(PathBuf),
    #[error(transparent)]
    Config(#[from] ConfigError),
    #[error(transparent)]
    Client(#[from] flashorder_client::Error),
    #[error("cannot {action} {}: {cause}", path.display())]
    Io { action: &'static str, path: PathBuf, cause: io::Error },
    #[error("found too few free ports on 127.0.0.1: {0}; check the limit on open files")]
    Ports(io::Error),
    #[error("{0}")]
    Died(Death),
    #[error("the cluster was not ready in time: {0}")]
    NotReady(String),
    #[error("the replicas do not agree: {0}")]
    Disagreement(String),
    #[error(transparent)]
    Text(#[from] TextError),
    /// A remote host, or Ansible, failed.
    #[error("{0}")]
    Remote(String),
    #[error("interrupted before a run was measured")]
    Cancelled,
}

impl Error {
    /// Whether the input was at fault, rather than the run.
    pub fn is_usage(&self) -> bool {
        use io::ErrorKind::{AlreadyExists, InvalidFilename, NotADirectory, NotFound};
        match self {
            Self::Usage(_) | Self::Occupied(_) | Self::Text(_) => true,
            Self::Config(error) => error.is_usage(),
            Self::Client(error) => error.is_usage(),
            Self::Io { cause, .. } => {
                matches!(cause.kind(), AlreadyExists | InvalidFilename | NotADirectory | NotFound)
            }
            // A replica's own exit status for bad input.
            Self::Died(death) => death.code == Some(2),
            _ => false,
        }
    }

    pub(crate) fn is_port_taken(&self) -> bool {
        matches!(self, Self::Died(death) if death.log_tail.contains("already in use"))
    }

    pub(crate) fn io(action: &'static str, path: &Path) -> impl FnOnce(io::Error) -> Self {
        move |cause| Self::Io { action, path: path.into(), cause }
    }
}
