//! What bounds the actors' mailboxes, which ractor leaves unbounded.
//!
//! | source | budget | when it is spent |
//! |---|---|---|
//! | each lane of each peer | [`PEER_LANE`] | that lane is not read, so QUIC slows that peer |
//! | each peer's requests for old data | [`PEER_FETCHES`] | the request is dropped |
//! | each sender's QUIC connections | [`SENDER`], within [`ALL_CLIENTS`] | they are not read |
//! | long requests that are still arriving | [`ARRIVING`] | the next waits to be read |
//! | all of HTTP, and all look-ups and queries | another [`ALL_CLIENTS`] | the answer is 429 |
//! | each sender's look-ups, queries and reads of the log | [`SENDER_READS`], and for the log [`LOG_READS`] | the request waits outside the mailboxes |
//! | each stage's timer | [`TIMER`] | the timer fires late |
//!
//! Committed blocks on their way through ordering and execution carry no credit, or a slow engine
//! would hold up the votes that they came from. The batch store limits their number instead.

use std::sync::Arc;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

/// The least that a piece of work costs, however few its bytes.
const UNIT: usize = 8 << 10;

pub(crate) const PEER_LANE: usize = 8 << 20;
pub(crate) const PEER_FETCHES: usize = 256 * UNIT;
pub(crate) const SENDER: usize = 2 << 20;
pub(crate) const ARRIVING: usize = 64 << 20;
pub(crate) const ALL_CLIENTS: usize = 8 << 20;
pub(crate) const SENDER_READS: usize = 8 * UNIT;
pub(crate) const LOG_READS: usize = 32 * UNIT;
pub(crate) const TIMER: usize = 64 * UNIT;

/// A source's allowance of work inside the node, in bytes. Waiters are served in turn.
#[derive(Clone, Debug)]
pub(crate) struct Budget {
    free: Arc<Semaphore>,
    size: usize,
}

impl Budget {
    pub(crate) fn new(size: usize) -> Self {
        Self { free: Arc::new(Semaphore::new(size)), size }
    }

    fn cost(&self, bytes: usize) -> u32 {
        bytes.max(UNIT).min(self.size) as u32
    }

    /// Waits for room for `bytes` of work.
    pub(crate) async fn take(&self, bytes: usize) -> Credit {
        self.add_to(Credit::NONE, bytes).await
    }

    /// Waits for room for work that has already been charged to another budget.
    pub(crate) async fn add_to(&self, credit: Credit, bytes: usize) -> Credit {
        // The semaphore is never closed.
        let permit = self.free.clone().acquire_many_owned(self.cost(bytes)).await.ok();
        Credit(permit.map(|permit| Arc::new((permit, credit))))
    }

    /// Takes room for `bytes` of work if there is any now.
    pub(crate) fn try_take(&self, bytes: usize) -> Option<Credit> {
        let permit = self.free.clone().try_acquire_many_owned(self.cost(bytes)).ok()?;
        Some(Credit(Some(Arc::new((permit, Credit::NONE)))))
    }
}

/// Room in a budget. It is given back when the last clone is dropped.
#[derive(Clone, Debug)]
pub(crate) struct Credit(
    #[allow(dead_code, reason = "held for its drop")] Option<Arc<(OwnedSemaphorePermit, Credit)>>,
);

impl Credit {
    /// For work that is bounded in some other way.
    pub(crate) const NONE: Credit = Credit(None);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn room_returns_only_when_all_the_work_that_an_input_caused_is_done() {
        let budget = Budget::new(2 * UNIT);
        let input = budget.try_take(2 * UNIT).unwrap();
        let consequence = input.clone();
        drop(input);
        assert!(budget.try_take(1).is_none());
        drop(consequence);
        assert!(budget.try_take(1).is_some());
    }

    #[test]
    fn tiny_inputs_are_limited_in_number() {
        let budget = Budget::new(3 * UNIT);
        let taken: Vec<_> = std::iter::from_fn(|| budget.try_take(1)).take(10).collect();
        assert_eq!(taken.len(), 3);
    }
}
