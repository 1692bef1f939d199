//! The observer: a replica's append-only log of the ids it has received, gossiped to all.
//!
//! The log is cut into segments. Each names the digest of the one before, and is signed. The batch store
//! makes it durable before anyone sees it, and sends it to every peer. The primary's next header
//! then names it, and once that is certified, it is fixed as the one log that this author has.

use flashorder_types::machine::{Effects, Machine};
use flashorder_types::messages::{Observations, Part, Span, Stored, Verified};
use flashorder_types::storage::{Disk, DiskError, Table};
use flashorder_types::{Committee, Digest, GRACE, ReplicaId, Signer, Timestamp, TxId};

/// What the observer is told.
#[derive(Debug)]
pub enum Input {
    /// Ids seen for the first time: at least one, and at most a segment's worth.
    Observed(Observations),
    /// The primary is about to propose, and waits for all that was observed before.
    Flush,
    /// The epoch is over, and nothing more will be observed.
    Close,
}

/// What the observer tells other stages.
#[derive(Debug)]
pub enum Output {
    /// The next segment of the log.
    Sealed(Verified<Part>),
    /// Everything observed before the flush is sealed.
    Flushed,
    /// The log has ended.
    Closed,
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
                effects.emit(Output::Sealed(segment));
            }
            Input::Close => effects.emit(Output::Closed),
            Input::Flush => effects.emit(Output::Flushed),
        }
    }
}

/// Calls `found` with each id in `author`'s stored log that must still be remembered at `now`.
pub fn recall(
    disk: &dyn Disk,
    committee: &Committee,
    author: ReplicaId,
    now: Timestamp,
    mut found: impl FnMut(TxId),
) -> Result<(), DiskError> {
    let horizon = now.before(committee.limits().memory());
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
