//! Applications that see whole blocks, answer with bytes, and may keep their state on disk.

use std::io::Read;
use std::sync::Arc;

use bytes::Bytes;
use flashorder_types::state::{Position, Snapshot};
use flashorder_types::{Digest, Height, MAX_OUTPUT_BYTES, Outcome, Timestamp, Transaction};

use crate::application::Opaque;
use crate::{ApplicationError, Inspector, View};

/// The transactions that one commit adds to the log.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Block<'a> {
    /// The commit's height. Commits that add nothing are left out, so heights have gaps.
    pub height: Height,
    /// Its time, on which replicas agree. It never falls.
    pub time: Timestamp,
    /// The position in the log of the first transaction. The rest follow it.
    pub first_seq: u64,
    /// At least one, in their order.
    pub transactions: &'a [Transaction],
}

impl<'a> Block<'a> {
    /// A block, for tests of an application.
    pub fn new(
        height: Height,
        time: Timestamp,
        first_seq: u64,
        transactions: &'a [Transaction],
    ) -> Self {
        Self { height, time, first_seq, transactions }
    }
}

/// An application's answer to one transaction. It becomes part of the log.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Output {
    pub(crate) outcome: Outcome,
    pub(crate) bytes: Bytes,
}

impl Output {
    /// The most bytes in one.
    pub const MAX_BYTES: usize = MAX_OUTPUT_BYTES;

    /// An outcome with bytes, unless they are over [`MAX_BYTES`](Self::MAX_BYTES).
    pub fn new(outcome: Outcome, bytes: impl Into<Bytes>) -> Result<Self, ApplicationError> {
        match bytes.into() {
            bytes if bytes.len() <= Self::MAX_BYTES => Ok(Self { outcome, bytes }),
            bytes => Err(ApplicationError::new(format!(
                "an output has {} bytes, and the limit is {MAX_OUTPUT_BYTES}",
                bytes.len()
            ))),
        }
    }

    /// Whether the transaction took effect.
    pub fn outcome(&self) -> Outcome {
        self.outcome
    }

    /// The bytes, which may be none.
    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }
}

impl From<Outcome> for Output {
    fn from(outcome: Outcome) -> Self {
        Self { outcome, bytes: Bytes::new() }
    }
}

/// A deterministic state machine that the ordered log drives a block at a time.
///
/// The rules of [`Application`](crate::Application) hold here too. An error from any method stops
/// the replica, so keep errors for a failing disk, and answer a bad payload with [`Outcome::Failed`].
pub trait BlockApplication: Send {
    /// Executes the next block, and gives one output for each of its transactions.
    fn execute(&mut self, block: &Block) -> Result<Vec<Output>, ApplicationError>;

    /// A digest of the state. It is taken about once a second, so keep it up to date as you go.
    fn digest(&self) -> Digest;

    /// The present state, to be read while later blocks are executed. Making it must be cheap.
    fn snapshot(&mut self) -> Box<dyn Snapshot>;

    /// Replaces the state with one that a [`Snapshot`] gave. A crash before the next
    /// [`keep`](Snapshot::keep) must leave the state that was kept before, or else the first.
    fn restore(&mut self, saved: &mut dyn Read) -> Result<(), ApplicationError>;

    /// The handshake at a start: the position of the last [`Snapshot::keep`], if the application has
    /// come up in that state. The node then executes only what follows. With `None`, the default, it
    /// must be in its first state.
    fn kept(&self) -> Option<Position> {
        None
    }

    /// The present state, for queries. By default there are none.
    fn view(&mut self) -> Option<Arc<dyn View>> {
        None
    }

    /// What other stages may ask about a payload before it is executed.
    fn inspector(&self) -> Arc<dyn Inspector> {
        Arc::new(Opaque)
    }
}
