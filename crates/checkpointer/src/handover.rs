//! Learning that the epoch has ended, and leaving it.
//!
//! A replica leaves as soon as it holds the epoch's last snapshot and its certificate. Its peers then
//! find their links to it down, and those that are behind can get nothing more from it that way. So a
//! member asks every peer that it has no link to, on the client port, whether there has been a handover.
//! If there has, and its own execution does not get there, it reloads as a follower.

use std::sync::Arc;

use flashorder_types::epoch::{Handover, RIVAL};
use flashorder_types::machine::Effects;
use flashorder_types::messages::{Message, Pull, Verified, Wanted};
use flashorder_types::{Backoff, ReplicaId, Timestamp, Tuning};

use crate::{Checkpointer, Output, Seat};

#[derive(Debug)]
pub(crate) struct Lookout {
    /// Whether we have a link to each member.
    linked: Vec<bool>,
    asking: Backoff,
    /// Runs from when a handover is first heard of, and starts again with each block executed.
    leaving: Backoff,
}

impl Lookout {
    pub(crate) fn new(seat: &Seat, tuning: &Tuning) -> Self {
        Self {
            linked: vec![false; seat.committee.size()],
            asking: Backoff::new(tuning.fetch_delay, 4),
            leaving: Backoff::new(2 * tuning.fetch_delay, 0),
        }
    }

    pub(crate) fn on_link(&mut self, peer: ReplicaId, is_up: bool, now: Timestamp) {
        self.linked[peer.index()] = is_up;
        // A link that goes brings the next question forward, and never puts it off.
        let soon = now + self.asking.first();
        if !is_up && self.asking.due().is_some_and(|due| due > soon) {
            self.asking.restart_for(soon);
        }
    }

    pub(crate) fn on_progress(&mut self, now: Timestamp) {
        if self.leaving.due().is_some() {
            self.leaving.restart(now);
        }
    }

    pub(crate) fn deadlines(&self) -> [Option<Timestamp>; 2] {
        [self.asking.due(), self.leaving.due()]
    }
}

impl Checkpointer {
    pub(crate) fn on_handover(
        &mut self,
        handover: &Arc<Handover>,
        now: Timestamp,
        effects: &mut Effects<Output>,
    ) {
        if self.seat.lineage.is_rival(handover) {
            effects.halt(RIVAL);
        } else if self.seat.lineage.extend(handover) {
            effects.put(handover.key(), &Message::Handover(handover.clone()));
            // A later committee's certificate would mean nothing to this one's members.
            if handover.charter.epoch() == self.seat.committee.epoch() + 1 {
                self.checkpoints.on_certified(Verified::trusted(handover.certified.clone()));
            }
            self.lookout.leaving.run_while(true, now);
        }
    }

    pub(crate) fn look_out(&mut self, now: Timestamp, effects: &mut Effects<Output>) {
        let Lookout { linked, asking, leaving } = &mut self.lookout;
        // Copying a large state for the last snapshot is progress too.
        if leaving.fire(now) && self.unsigned.is_empty() {
            return self.leave(effects);
        }
        let is_unlinked = |member: &Option<ReplicaId>| member.is_none_or(|it| !linked[it.index()]);
        let is_alone = self.seat.peers.iter().any(|peer| is_unlinked(&Some(*peer)));
        asking.run_while(self.seat.signer.is_some() && is_alone, now);
        if asking.fire(now) {
            let known = self.seat.lineage.newest().epoch();
            for (source, _) in self.seat.sources.iter().enumerate().filter(|it| is_unlinked(it.1)) {
                effects.emit(Output::Ask(source, Pull { known, wanted: Wanted::Nothing }));
            }
        }
    }

    pub(crate) fn leave(&mut self, effects: &mut Effects<Output>) {
        self.reloading = true;
        effects.emit_durable(Output::Leave);
    }
}
