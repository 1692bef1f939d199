//! Taking clients' submissions, as far as their senders have room.
//!
//! A transaction that this replica already knows may yet run, so it is never refused: it waits for
//! room to be answered. Any other is refused as busy if it has found no room in [`PATIENCE`].

use std::mem;
use std::time::Duration;

use flashorder_types::client::{Origin, Pacing, Receipt, Refusal, Sender, Submission, Verdict};
use flashorder_types::machine::Effects;
use flashorder_types::pipeline::{Inquiry, Load, Watch, Watched};
use flashorder_types::planted::Defect;
use flashorder_types::{GRACE, Timestamp, Transaction};

use super::admission::{Remembered, Request};
use super::{Output, Worker};

/// Longer than a change of leader takes, since replicas that refuse are left with logs that differ.
const PATIENCE: Duration = Duration::from_secs(3);
/// Clients wait while we keep this many times `max_in_flight_bytes` of their bodies. A body can
/// outlast its receipt, if it expires before a certified header covers it.
const MAX_KEPT: usize = 8;

impl Worker {
    pub(super) fn on_submit(
        &mut self,
        origin: Origin,
        submissions: Vec<Submission>,
        now: Timestamp,
        effects: &mut Effects<Output>,
    ) {
        self.admission.meet(origin, now);
        let mut request = Request { origin, since: now, items: submissions.into() };
        if origin.pacing == Pacing::Refusal || !self.lines.has(origin.sender) {
            self.take(&mut request, now, effects);
        }
        if !request.items.is_empty() {
            self.lines.push(request, effects);
        }
    }

    /// Does what is due for clients.
    pub(super) fn tend_clients(&mut self, now: Timestamp, effects: &mut Effects<Output>) {
        self.remembered.expire(now.before(GRACE));
        if self.admission.deadline().is_some_and(|due| due <= now) {
            self.admission.divide(&self.lines, now, effects);
            self.advance_lines(now, effects);
        }
    }

    /// Takes what has been waiting, as far as there is room now.
    pub(super) fn advance_lines(&mut self, now: Timestamp, effects: &mut Effects<Output>) {
        for sender in self.lines.senders() {
            while let Some(mut request) = self.lines.lend(sender) {
                self.take(&mut request, now, effects);
                let is_stuck = !request.items.is_empty();
                self.lines.restore(request, effects);
                if is_stuck {
                    break;
                }
            }
        }
    }

    /// Takes or refuses submissions from the front of `request`, up to the first that must wait.
    fn take(&mut self, request: &mut Request, now: Timestamp, effects: &mut Effects<Output>) {
        let Request { origin: Origin { client, sender, pacing }, since, ref mut items } = *request;
        let may_wait = pacing != Pacing::Refusal && now.since(since) < PATIENCE;
        let room = self.admission.room(sender);
        let new_ids = self.room_for_ids(sender).min(self.room_for_bodies());
        let (mut used, mut expiries) = (Load::default(), Vec::new());
        let (mut taken, mut refused) =
            (Vec::with_capacity(items.len().min(room.count)), Vec::new());
        self.ledger.prefetch(items.iter().take(room.count).map(|it| it.transaction.id()));
        while let Some(Submission { ticket, transaction }) = items.pop_front() {
            let mut item = Watched { ticket, id: transaction.id(), bytes: 0 };
            let mut refuse =
                |refusal| refused.push(Receipt { ticket, verdict: Verdict::Refused(refusal) });
            if self.ledger.get(&item.id).is_some() {
                if Defect::FreeRepeats.is_planted() {
                    taken.push(item);
                    continue;
                }
                if used.count >= room.count {
                    if pacing != Pacing::Refusal {
                        items.push_front(Submission { ticket, transaction });
                        break;
                    }
                    effects.emit(Output::Inquiry(Inquiry { item, seq: None, seen: true }));
                    continue;
                }
            } else if let Some(refusal) = self.refusal(&transaction, now) {
                refuse(refusal);
                continue;
            } else if used.count < room.count && used.bytes < room.bytes && expiries.len() < new_ids
            {
                item.bytes = transaction.payload().len() as u32;
                expiries.push(item.id.expiry_second());
                self.on_client_body(transaction, now, effects);
            } else if may_wait {
                items.push_front(Submission { ticket, transaction });
                break;
            } else {
                refuse(Refusal::Busy);
                continue;
            }
            used = used + Load::of(item.bytes);
            taken.push(item);
        }
        self.admission.charge(client, used, expiries.len());
        self.remembered.charge(sender, &expiries);
        if let Some(first) = taken.first() {
            effects.emit(Output::Accepted(client, first.ticket, taken.len()));
            self.watches.push(Watch { client, items: taken });
            if self.opened.is_none() {
                self.pass_watches(effects);
            }
        }
        if !refused.is_empty() {
            effects.emit(Output::Refused(client, refused));
        }
    }

    /// How many new ids `sender` may bring. The last eighth of the memory, and of our quota, is only
    /// for senders that have brought few.
    fn room_for_ids(&self, sender: Sender) -> usize {
        let (memory, quota) = (self.tuning.max_remembered, self.batcher.quota());
        let in_memory = (memory - Remembered::reserve(memory)).saturating_sub(self.ledger.len());
        let left = quota.room().saturating_sub(self.kept.count);
        let open = in_memory.min(left.saturating_sub(Remembered::reserve(quota.limit())));
        self.remembered.room(sender, open, left)
    }

    /// How many new bodies we can look after. Clients add none while our own batches go uncertified.
    fn room_for_bodies(&self) -> usize {
        let bytes = self.tuning.max_in_flight_bytes;
        if self.batcher.backlog() >= bytes || self.kept.bytes / MAX_KEPT >= bytes {
            return 0;
        }
        let to_log = self.tuning.max_remembered.saturating_sub(self.uncertified_ids);
        // We must be able to step in for each body that we keep, and to log its id without loss.
        let unready = self.signer.committee().limits().max_unready;
        let unready = if Defect::DroppedEntries.is_planted() { usize::MAX } else { unready };
        to_log.min(self.batcher.quota().room().min(unready).saturating_sub(self.kept.count))
    }

    pub(super) fn pass_watches(&mut self, effects: &mut Effects<Output>) {
        if !self.watches.is_empty() {
            effects.emit(Output::Watch(mem::take(&mut self.watches)));
        }
    }

    fn refusal(&self, body: &Transaction, now: Timestamp) -> Option<Refusal> {
        let limits = self.signer.committee().limits();
        if body.payload().len() > limits.max_payload_bytes {
            Some(Refusal::TooLarge)
        } else if body.is_expired(now) {
            Some(Refusal::Expired)
        } else {
            (!body.is_expired(now + limits.max_lifetime)).then_some(Refusal::TooFarAhead)
        }
    }
}
