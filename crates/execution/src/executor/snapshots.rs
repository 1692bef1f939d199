//! Saving the executor for a snapshot, and taking one up again.

use bytes::Bytes;
use flashorder_types::client::Executed;
use flashorder_types::codec::{self, Raw};
use flashorder_types::messages::Checkpoint;
use flashorder_types::pipeline::{Reached, Saved};
use flashorder_types::state::{Frozen, Position};
use flashorder_types::{Digest, Transaction};

use super::Executor;
use crate::{ApplicationError, Hosted};

/// Executing a transaction counts as copying this many bytes of state, besides its payload and output.
const WORK_PER_TRANSACTION: usize = 512;

/// See [`Frozen::work`]. It decides what snapshots hold, so it is part of the protocol.
pub(super) fn work(transactions: &[Transaction]) -> u64 {
    transactions.iter().map(|it| (WORK_PER_TRANSACTION + it.payload().len()) as u64).sum()
}

impl Executor {
    pub(super) fn reach(&mut self, ordering: Option<Bytes>, successor: Option<Digest>) -> Reached {
        let Executed { height, entries, windows, cycle_cuts, log_digest, state_digest, .. } =
            self.executed();
        let time = self.time;
        let checkpoint = Checkpoint {
            height,
            time,
            entries,
            log_digest,
            state_digest,
            snapshot: None,
            successor,
        };
        let Some(ordering) = ordering else {
            return Reached { checkpoint, saved: None, frozen: None };
        };
        let output_bytes = std::mem::take(&mut self.output_bytes);
        let work = std::mem::take(&mut self.work) + output_bytes;
        let (state, frozen) = match &mut self.application {
            Hosted::Simple(it) => (it.save(), None),
            Hosted::Blocks(it) => {
                (Vec::new(), Some(Frozen { snapshot: it.snapshot(), work, output_bytes }))
            }
        };
        // Field by field, so that what clients are told can grow while snapshots stay the same.
        let execution = codec::encode(&(
            (height, entries, windows, cycle_cuts),
            (log_digest, state_digest),
            (time, self.ordering_deadline, Raw(&state)),
        ));
        let remembered_from = self.outcomes.oldest_remembered().unwrap_or(entries);
        Reached { checkpoint, saved: Some(Saved { ordering, execution, remembered_from }), frozen }
    }

    /// The application, for a restart to bring it to the state in a snapshot.
    pub fn application(&mut self) -> &mut Hosted {
        &mut self.application
    }

    /// Moves a new executor to a snapshot. A block application must have been brought there already,
    /// and now keeps that state.
    pub fn restore(&mut self, saved: &[u8]) -> Result<(), ApplicationError> {
        let done = &mut self.executed;
        let state: Raw;
        (
            (done.height, done.entries, done.windows, done.cycle_cuts),
            (done.log_digest, done.state_digest),
            (self.time, self.ordering_deadline, state),
        ) = codec::decode(saved).map_err(|error| ApplicationError::new(error.to_string()))?;
        if let Hosted::Simple(it) = &mut self.application {
            it.restore(state.0)?;
        }
        if self.application.digest() != done.state_digest {
            let problem = "the application restored another state than the one it saved";
            return Err(ApplicationError::new(problem));
        }
        self.application.keep(Position { height: done.height, entries: done.entries })
    }
}
