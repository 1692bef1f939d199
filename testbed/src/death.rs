//! How a replica's process ended.

use std::fmt;

use flashorder_types::ReplicaId;
use serde::{Deserialize, Serialize};

/// A replica that ended without being asked to, or ended badly when it was.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Death {
    /// Which replica.
    pub replica: ReplicaId,
    /// Its exit status, unless a signal ended it.
    pub code: Option<i32>,
    /// How it ended, in words.
    pub status: String,
    /// The last lines of its log.
    pub log_tail: String,
}

impl fmt::Display for Death {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "replica {} died ({}); ", self.replica, self.status)?;
        match self.log_tail.as_str() {
            "" => write!(f, "it logged nothing"),
            tail => write!(f, "its log ends:\n{tail}"),
        }
    }
}
