//! The part of the ordering stage that can be replaced.

use flashorder_types::Timestamp;
use flashorder_types::pipeline::Remarks;

use crate::Pending;

/// Decides, at each commit, which transactions leave and in what order.
///
/// It must be a pure function of its own state and what it is shown: no clocks, randomness, floats
/// or hash-map order. If it panics, fails, or releases something twice or without a body, the
/// replica halts and names it.
pub trait OrderingActor: Send {
    /// Whether it reads the observation logs. If not, replicas keep none.
    fn observes(&self) -> bool {
        true
    }

    /// Chooses from `pending`. It is called when a commit has changed the evidence, and when block
    /// time reaches its [`deadline`](Self::deadline).
    fn order(&mut self, pending: &Pending) -> Result<Decision, ActorError>;

    /// A block time at which it must be called even if no transaction arrives.
    fn deadline(&self) -> Option<Timestamp> {
        None
    }

    /// Whatever it keeps between calls. Equal states must give equal bytes. It is stored, so give
    /// it a version.
    fn save(&self) -> Vec<u8> {
        Vec::new()
    }

    /// Takes up a state that [`save`](Self::save) gave.
    fn restore(&mut self, _saved: &[u8]) -> Result<(), ActorError> {
        Ok(())
    }
}

/// What an actor releases at one commit.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Decision {
    /// Consecutive windows, each a list of [`Pending`] slots in their final order.
    pub windows: Vec<Vec<u32>>,
    /// Whether a cycle of binding pairs had to be cut.
    pub cut_cycle: bool,
    /// For the replica's metrics.
    pub remarks: Remarks,
}

impl Decision {
    /// Releases these windows.
    pub fn new(windows: Vec<Vec<u32>>) -> Self {
        Self { windows, ..Self::default() }
    }
}

/// Why an actor cannot go on.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct ActorError(String);

impl ActorError {
    /// An error with this message.
    pub fn new(message: impl ToString) -> Self {
        Self(message.to_string())
    }
}

/// The `none` engine: bodies in the order in which their batches were committed. It is not fair,
/// and shows how fast the rest of the replica is.
#[derive(Clone, Copy, Debug)]
pub struct CommitOrder;

impl OrderingActor for CommitOrder {
    fn observes(&self) -> bool {
        false
    }

    fn order(&mut self, pending: &Pending) -> Result<Decision, ActorError> {
        let windows = pending.bodies().chunks(pending.rules().limits.max_window);
        Ok(Decision::new(windows.map(<[u32]>::to_vec).collect()))
    }
}
