//! Why configuration could not be read or written.

use std::io;
use std::path::PathBuf;

use flashorder_text::TextError;
use flashorder_types::CommitteeError;

/// Why configuration could not be read or written. No message holds a secret key.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ConfigError {
    /// A file is missing, unreadable or wrong.
    #[error(transparent)]
    File(#[from] TextError),
    /// The planned committee cannot run.
    #[error(transparent)]
    Committee(#[from] CommitteeError),
    /// The planned ports or tuning cannot be used.
    #[error("{0}")]
    Plan(String),
    /// Something is already where a new file would go.
    #[error("{} already exists and is never overwritten; choose another path, or move it away", .0.display())]
    Exists(PathBuf),
    /// A file or directory could not be written.
    #[error("cannot write {}: {cause}", path.display())]
    Write {
        /// What was being written.
        path: PathBuf,
        /// The operating system's reason.
        cause: io::Error,
    },
    /// The operating system gave no random bytes.
    #[error("cannot make a key, because the system gave no random bytes: {0}")]
    Entropy(String),
}

impl ConfigError {
    /// Whether the input was at fault, rather than the machine.
    pub fn is_usage(&self) -> bool {
        match self {
            Self::Write { cause, .. } => matches!(
                cause.kind(),
                io::ErrorKind::NotFound
                    | io::ErrorKind::IsADirectory
                    | io::ErrorKind::NotADirectory
                    | io::ErrorKind::InvalidInput
                    | io::ErrorKind::InvalidFilename
            ),
            Self::Entropy(_) => false,
            _ => true,
        }
    }
}
