//! An application's state, as it is handed from execution to the checkpointer.

use std::fmt;
use std::io::{self, Cursor, Read};

use serde::{Deserialize, Serialize};

use crate::Height;

/// A place in the log, between two blocks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Position {
    /// The block before it.
    pub height: Height,
    /// The length of the log there.
    pub entries: u64,
}

/// An application's whole state at one moment, which later blocks leave as it is.
///
/// The node reads it on a thread of its own, a chunk at a time, or not at all. Equal states must give
/// equal bytes, at most 60 GiB of them. They are stored, so give them a version.
pub trait Snapshot: Read + Send {
    /// Makes this the state that the application restarts with, and `position` what it then reports.
    /// A crash must leave either both or neither.
    ///
    /// The node calls this only for a state that a quorum's certified log leads to, and never for one
    /// that is older than the last. An application that lives in memory does nothing.
    fn keep(self: Box<Self>, _position: Position) -> io::Result<()> {
        Ok(())
    }
}

/// A state that is small enough to copy.
impl Snapshot for Cursor<Vec<u8>> {}

/// A [`Snapshot`] on its way to the checkpointer.
pub struct Frozen {
    /// The state.
    pub snapshot: Box<dyn Snapshot>,
    /// What executing the log again since the last one would cost, in bytes of state copied.
    pub work: u64,
    /// The size of the outputs in that part of the log.
    pub output_bytes: u64,
}

impl fmt::Debug for Frozen {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Frozen").field("work", &self.work).finish_non_exhaustive()
    }
}
