//! What can go wrong.

use std::io;
use std::path::{Path, PathBuf};

use flashorder_config::ConfigError;
use flashorder_text::TextError;

use crate::Death;

/// Why a cluster could not be run or controlled.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// An option or argument is out of range.
    #[error("{0}")]
    Usage(String),
    /// An earlier run left this file or directory.
    #[error("{} is left from an earlier run and is never overwritten; choose another output directory", .0.display())]
    Occupied(PathBuf),
    /// A committee, node or key file could not be made or read.
    #[error(transparent)]
    Config(#[from] ConfigError),
    /// A client failed.
    #[error(transparent)]
    Client(#[from] flashorder_client::Error),
    /// A file operation failed.
    #[error("cannot {action} {}: {cause}", path.display())]
    Io {
        /// What was being done.
        action: &'static str,
        /// To what.
        path: PathBuf,
        /// Why it failed.
        cause: io::Error,
    },
    /// Free ports could not be found.
    #[error("found too few free ports on 127.0.0.1: {0}; check the limit on open files")]
    Ports(io::Error),
    /// A replica ended by itself.
    #[error("{0}")]
    Died(Death),
    /// The replicas did not start or link up.
    #[error("the cluster is not ready: {0}")]
    NotReady(String),
    /// Their logs or states differ.
    #[error("the replicas do not agree: {0}")]
    Disagreement(String),
    /// A scenario file is wrong.
    #[error(transparent)]
    Text(#[from] TextError),
    /// A remote host, or Ansible, failed.
    #[error("{0}")]
    Remote(String),
    /// The caller cancelled before there was a result.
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

    pub(crate) fn io(action: &'static str, path: &Path) -> impl FnOnce(io::Error) -> Self {
        move |cause| Self::Io { action, path: path.into(), cause }
    }
}
