//! Recognising one transaction in the inputs that carry it from stage to stage.

use flashorder_checkpointer as checkpointer;
use flashorder_execution::executor;
use flashorder_mempool::{batch_store, observer, primary, worker};
use flashorder_sequencing as sequencer;
use flashorder_types::{Digest, Height, TxId};

use crate::wiring::Input;

/// How far the transaction has come, with what it is known by from there on.
#[derive(Clone, Copy, Debug)]
enum Leg {
    Submitted,
    Observed,
    /// It is in our segment with this digest.
    Sealed(Digest),
    Published(Digest),
    /// A header of ours names that segment.
    Proposed(Digest),
    Voting(Digest),
    Committed,
    Ordered(Height),
}

/// The way of one transaction through a replica that keeps an observation log.
#[derive(Debug)]
pub struct Trail {
    id: TxId,
    leg: Leg,
}

impl Trail {
    /// The trail of the first transaction in `input`, if that is a client's submission.
    pub fn begin(input: &Input) -> Option<Self> {
        let Input::Worker(worker::Input::Submit(_, submissions)) = input else { return None };
        Some(Self { id: submissions.first()?.transaction.id(), leg: Leg::Submitted })
    }

    /// Whether `input` can begin a trail, or take one to execution from any stage.
    pub fn may_begin_or_end(input: &Input) -> bool {
        matches!(
            input,
            Input::Worker(worker::Input::Submit(..)) | Input::Executor(executor::Input::Ordered(_))
        )
    }

    /// The transaction's id.
    pub fn id(&self) -> TxId {
        self.id
    }

    /// Notes that the replica has proposed a header.
    pub fn proposed(&mut self) {
        if let Leg::Published(segment) = self.leg {
            self.leg = Leg::Proposed(segment);
        }
    }

    /// Whether `input` brings the transaction to a further stage. If so, the trail moves on.
    pub fn follow(&mut self, input: &Input) -> bool {
        let id = self.id;
        self.leg = match (self.leg, input) {
            (Leg::Submitted, Input::Observer(observer::Input::Observed(seen)))
                if seen.ids().any(|it| it == id) =>
            {
                Leg::Observed
            }
            (Leg::Observed, Input::BatchStore(batch_store::Input::Sealed(part)))
                if part.observations().is_some_and(|seen| seen.ids().any(|it| it == id)) =>
            {
                Leg::Sealed(part.digest())
            }
            (Leg::Sealed(segment), Input::Primary(primary::Input::Sealed(part)))
                if part.digest() == segment =>
            {
                Leg::Published(segment)
            }
            (Leg::Proposed(segment), Input::Consensus(_)) => Leg::Voting(segment),
            (Leg::Voting(segment), Input::Sequencer(sequencer::Input::Commit(block)))
                if block.parts.iter().any(|part| part.digest() == segment) =>
            {
                Leg::Committed
            }
            (_, Input::Executor(executor::Input::Ordered(ordered)))
                if ordered.windows.iter().flatten().any(|it| it.id() == id) =>
            {
                Leg::Ordered(ordered.height)
            }
            (
                Leg::Ordered(height),
                Input::Checkpointer(checkpointer::Input::Executed(executed, _)),
            ) if height == *executed => Leg::Ordered(height),
            _ => return false,
        };
        true
    }
}
