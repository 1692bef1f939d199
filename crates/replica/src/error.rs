//! Why a replica could not start.

use flashorder_types::Height;
use flashorder_types::epoch::RIVAL;
use flashorder_types::machine::KEY_IN_USE;
use flashorder_types::storage::DiskError;

use crate::{ReplayError, SetupError};

/// Why a replica could not start.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum StartError {
    /// The committee names something that this binary lacks.
    #[error(transparent)]
    Setup(#[from] SetupError),
    /// The store could not be read.
    #[error(transparent)]
    Disk(#[from] DiskError),
    /// The engine or application failed on what is stored.
    #[error(transparent)]
    Replay(#[from] ReplayError),
    /// Replaying what is stored does not give the certified result.
    #[error("{0}")]
    Diverged(String),
    /// The application has a state of its own, and the store has nothing that leads to it.
    #[error(
        "the application has kept its state at height {0}, but the store has no snapshot; delete the \
         application's state, and the replica will build it again"
    )]
    ApplicationAhead(Height),
    /// An earlier start found that the store lacks things which its key has signed.
    #[error("{KEY_IN_USE}")]
    KeyInUse,
    /// The store does not know the committees before the one in the file.
    #[error(
        "the committee file follows a committee that has not taken office, as far as this store knows; \
         name an earlier committee file of this log"
    )]
    UnknownPredecessor,
    /// Another committee has the epoch of the one in the file.
    #[error("{RIVAL}")]
    Rival,
}
