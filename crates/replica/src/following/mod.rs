//! The stages of a process that does not vote, and how its questions are answered.
//!
//! Such a process asks its *sources* on their client ports, and trusts none of them. In place of the
//! mempool and consensus it runs one of three stages, by its [`Role`](crate::Role).
//!
//! | stage | asks for | ends when |
//! |---|---|---|
//! | [`Follower`] | committed blocks and their evidence | the checkpointer reloads it, at a handover or a snapshot |
//! | [`Joining`] | the old members' carries | it has n − f of them |
//! | [`Retiring`] | whether its successors vote | they do |

mod answering;
mod evidence;
mod follower;
mod joining;
mod retiring;

use std::time::Duration;

use flashorder_checkpointer as checkpointer;
use flashorder_types::Timestamp;
use flashorder_types::client::MAX_HANDOVERS;
use flashorder_types::messages::{Message, Verified};

pub use answering::{answer, commit_proof, decode_answer};
pub(crate) use follower::Follower;
pub(crate) use joining::Joining;
pub(crate) use retiring::Retiring;

use crate::wiring::{Input, Route};
use crate::{Membership, Role};

/// The most bytes in one answer.
pub const MAX_ANSWER_BYTES: usize = 8 << 20;

impl Membership {
    /// Where the messages go with which the source at this index has answered.
    pub fn route_answer(&self, source: usize, mut messages: Vec<Message>) -> Vec<Route> {
        // Each of these costs signature checks, so a source gets no more than an honest one sends.
        let (mut handovers, mut checkpoints) = (0..MAX_HANDOVERS, 0..=answering::MAX_BLOCKS);
        messages.retain(|message| match message {
            Message::Handover(_) => handovers.next().is_some(),
            Message::Checkpoint(_) => checkpoints.next().is_some(),
            _ => true,
        });
        let (from, committee) = (flashorder_types::ReplicaId(source as u16), &self.committee);
        let has_checkpointer = matches!(self.role, Role::Member(_) | Role::Follower);
        let for_checkpointer =
            messages.iter().filter(|_| has_checkpointer).filter_map(|it| match it {
                Message::Handover(it) => Some(checkpointer::Input::Handover(it.clone())),
                Message::Chunk(it) => Some(checkpointer::Input::Chunk(
                    from,
                    Verified::new(it.clone(), committee).ok()?,
                )),
                Message::Page(it) => Some(checkpointer::Input::Page(
                    from,
                    Verified::new(it.clone(), committee).ok()?,
                )),
                _ => None,
            });
        let mut routes: Vec<_> = for_checkpointer.map(Route::from).collect();
        if self.signer().is_none() {
            routes.push(Route::Stage(Input::Answer(source, messages)));
        }
        routes
    }
}

/// When each source may next be asked. One that has not answered is left alone for a time, so a source
/// that is down or slow costs little.
#[derive(Debug)]
struct Turns {
    due: Vec<Timestamp>,
    patience: Duration,
}

impl Turns {
    fn new(sources: usize, patience: Duration) -> Self {
        Self { due: vec![Timestamp(0); sources], patience }
    }

    /// Whether `source` may be asked `now`. If so, it counts as asked.
    fn take(&mut self, source: usize, now: Timestamp) -> bool {
        let is_due = self.due[source] <= now;
        if is_due {
            self.due[source] = now + self.patience;
        }
        is_due
    }

    fn answered(&mut self, source: usize, next: Timestamp) {
        self.due[source] = next;
    }

    fn deadline(&self) -> Option<Timestamp> {
        self.due.iter().copied().min()
    }
}
