//! What a replicated application must provide.

use std::sync::Arc;

use flashorder_ordering::Access;
use flashorder_types::{Digest, Hasher, Outcome};

/// A deterministic state machine that the ordered log drives.
///
/// Every replica must reach the same state and outcomes from the same payloads, so an application
/// may not use clocks, randomness, floats or the order of a hash map. Payloads come from anyone:
/// answer a malformed one with [`Outcome::Failed`].
///
/// This is the simple kind, which lives in memory and answers with a number. The other is
/// [`BlockApplication`](crate::BlockApplication).
pub trait Application: Send {
    /// Applies the next transaction of the log.
    fn apply(&mut self, payload: &[u8]) -> Outcome;

    /// The whole state. Equal states must give equal bytes. It is stored, so give it a version.
    fn save(&self) -> Vec<u8>;

    /// Replaces the state with one that [`save`](Self::save) gave.
    fn restore(&mut self, saved: &[u8]) -> Result<(), ApplicationError>;

    /// A digest of the state. Override it if saving is slow.
    fn digest(&self) -> Digest {
        Hasher::new("state").bytes(&self.save()).finish()
    }

    /// What other stages may ask about a payload before it is applied.
    fn inspector(&self) -> Arc<dyn Inspector> {
        Arc::new(Opaque)
    }

    /// The present state, for queries. By default there are none.
    fn view(&mut self) -> Option<Arc<dyn View>> {
        None
    }
}

/// An application's state between two blocks, which later blocks leave as it is.
///
/// While queries keep coming, the node takes one after each block and holds the last few. So making
/// one must be cheap. Queries run on other threads, and execution never waits for them.
pub trait View: Send + Sync {
    /// Answers a query of at most 256 KiB from anyone, with at most 768 KiB. Replicas must give equal
    /// results, and equal errors, or a client finds no f + 1 that agree.
    fn query(&self, query: &[u8]) -> Result<Vec<u8>, ApplicationError>;
}

/// What an application can tell from a payload alone, without its state.
pub trait Inspector: Send + Sync {
    /// Whether to take a payload from a client. By default all are taken.
    ///
    /// This spares the cluster work; it does not protect the state. A Byzantine replica can get any
    /// payload into the log, so [`Application::apply`] must check again.
    fn admit(&self, _payload: &[u8]) -> bool {
        true
    }

    /// What [`admit`](Self::admit) says of each of several payloads, which is how the node asks.
    /// Override it if they can be checked faster together, as signatures can.
    fn admit_each(&self, payloads: &[&[u8]]) -> Vec<bool> {
        payloads.iter().map(|payload| self.admit(payload)).collect()
    }

    /// The keys that the payload reads and writes. By default all payloads conflict.
    fn access(&self, _payload: &[u8]) -> Access {
        Access::new(Vec::new(), vec![0])
    }
}

pub(crate) struct Opaque;

impl Inspector for Opaque {}

/// Why an application could not be started, restored, run or queried.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct ApplicationError(String);

impl ApplicationError {
    /// An error with this message, which should name the cause and the fix.
    pub fn new(message: impl Into<String>) -> Self {
        Self(message.into())
    }
}

impl From<std::io::Error> for ApplicationError {
    fn from(error: std::io::Error) -> Self {
        Self(error.to_string())
    }
}
