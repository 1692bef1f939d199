//! Observation gossip: a replica's append-only log of the ids it has received.
//!
//! The log is cut into segments. Each names the digest of the one before, is signed, is durable
//! before anyone sees it, and goes to every peer. The mempool's next header then names it, and a
//! certificate on that header fixes it as the one log that this author has.

use std::time::Duration;

use flashorder_types::machine::{Effects, Machine};
use flashorder_types::messages::{Message, Observations, Part, Span, Stored, Verified};
use flashorder_types::storage::{Disk, DiskError, Table};
use flashorder_types::{Committee, Digest, GRACE, ReplicaId, Signer, Timestamp, TxId};

/// What the observer is told.
#[derive(Debug)]
pub enum Input {
    /// Ids seen for the first time: at least one, and at most a segment's worth.
    Observed(Observations),
    /// The primary is about to propose, and waits for all that was observed before.
    Flush,
}

/// What the observer tells other stages.
#[derive(Debug)]
pub enum Output {
    /// The next segment of the log.
    Sealed(Verified<Part>),
    /// Everything observed before the flush is sealed.
    Flushed,
}

/// The end of this replica's log.
#[derive(Debug)]
pub struct Observer {
    signer: Signer,
    index: u64,
    previous: Digest,
}

impl Observer {
    /// Continues the log at `next`.
    pub fn new(signer: Signer, next: &Span) -> Self {
        Self { signer, index: next.start, previous: next.previous }
    }
}

impl Machine for Observer {
    type Input = Input;
    type Output = Output;

    fn handle(&mut self, input: Input, _: Timestamp, effects: &mut Effects<Output>) {
        match input {
            Input::Observed(observations) => {
                let segment = Part::segment(&self.signer, self.index, self.previous, observations);
                (self.index, self.previous) = (self.index + 1, segment.digest());
                effects.publish(segment.key(), &Message::Part(segment.share()));
                effects.emit(Output::Sealed(segment));
            }
            Input::Flush => effects.emit(Output::Flushed),
        }
    }
}

/// How long after it was logged an id may still have to be remembered. A replica keeps its own
/// segments at least this long, so that it never logs an id twice.
pub fn memory(committee: &Committee) -> Duration {
    let limits = committee.limits();
    // An id's expiry is rounded up to a second.
    limits.max_lifetime + 2 * limits.max_clock_skew + Duration::from_secs(1) + GRACE
}

/// Calls `found` with each id in `author`'s stored log that must still be remembered at `now`.
pub fn recall(
    disk: &dyn Disk,
    committee: &Committee,
    author: ReplicaId,
    now: Timestamp,
    mut found: impl FnMut(TxId),
) -> Result<(), DiskError> {
    let horizon = now.before(memory(committee));
    for segment in Part::load_from(disk, Table::Segments.of(author, 0)).rev() {
        let mut recent = false;
        for (id, time) in segment?.observations().into_iter().flat_map(Observations::iter) {
            recent |= time >= horizon;
            if id.expiry() + GRACE > now {
                found(id);
            }
        }
        if !recent {
            break;
        }
    }
    Ok(())
}
