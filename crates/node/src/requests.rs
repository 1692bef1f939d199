//! Matches the stages' answers with the requests that wait for them. To the stages, all of a
//! sender's HTTP requests are one client's.

use std::collections::VecDeque;
use std::hash::{BuildHasher, RandomState};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Mutex, PoisonError};

use dashmap::{DashMap, DashSet};
use flashorder_http::PATIENCE;
use flashorder_replica::wiring::Viewed;
use flashorder_types::client::{Executed, Origin, Pacing, Receipt, Refusal, Sender, Verdict};
use flashorder_types::pipeline::Whereabouts;
use flashorder_types::{ClientId, TxId};
use tokio::sync::{oneshot, watch};

/// How many expired submissions are remembered after the stages have forgotten them.
const MAX_EXPIRED: usize = 65_536;

type Answer = Result<Whereabouts, Refusal>;
type Waiters<T> = DashMap<u64, oneshot::Sender<T>>;

#[derive(Default)]
pub(crate) struct Requests {
    next: AtomicU64,
    hasher: RandomState,
    /// One for each request in progress.
    questions: Waiters<Answer>,
    views: Waiters<Viewed>,
    /// Submissions without a receipt, by ticket and by id. The worker's admission bounds them.
    submitted: DashMap<u64, TxId>,
    pending: DashSet<TxId>,
    expired: DashSet<TxId>,
    expired_in_turn: Mutex<VecDeque<TxId>>,
    pub(crate) executed: watch::Sender<Executed>,
}

/// A question that is withdrawn if its request ends first. A submission stays until its receipt.
pub(crate) struct Question<'a, T> {
    waiters: &'a Waiters<T>,
    pub(crate) ticket: u64,
    answer: oneshot::Receiver<T>,
}

impl<T> Question<'_, T> {
    /// The answer, unless the stages take too long over it.
    pub(crate) async fn answer(mut self) -> Option<T> {
        tokio::time::timeout(PATIENCE, &mut self.answer).await.ok()?.ok()
    }
}

impl<T> Drop for Question<'_, T> {
    fn drop(&mut self) {
        self.waiters.remove(&self.ticket);
    }
}

impl Requests {
    /// The client that asks for the status.
    pub(crate) const CLIENT: ClientId = ClientId(u64::MAX);
    /// Set in the ids of the clients that stand for HTTP. QUIC connections are counted from 0.
    const MARK: u64 = 1 << 63;

    pub(crate) fn serves(client: ClientId) -> bool {
        client.0 & Self::MARK != 0
    }

    /// Where `sender`'s submissions come from. Tickets are given out here, so two senders whose
    /// hashes collide still get the right answers.
    pub(crate) fn origin(&self, sender: Sender) -> Origin {
        let client = ClientId(Self::MARK | self.hasher.hash_one(sender));
        Origin { client, sender, pacing: Pacing::Refusal }
    }

    fn ask<'a, T>(&self, waiters: &'a Waiters<T>) -> Question<'a, T> {
        let (ticket, (sender, answer)) =
            (self.next.fetch_add(1, Ordering::Relaxed), oneshot::channel());
        waiters.insert(ticket, sender);
        Question { waiters, ticket, answer }
    }

    /// Opens a question about a transaction, which is a submission of this id if there is one.
    pub(crate) fn ask_about(&self, submission: Option<TxId>) -> Question<'_, Answer> {
        let question = self.ask(&self.questions);
        if let Some(id) = submission {
            self.submitted.insert(question.ticket, id);
        }
        question
    }

    pub(crate) fn ask_for_view(&self) -> Question<'_, Viewed> {
        self.ask(&self.views)
    }

    pub(crate) fn viewed(&self, ticket: u64, viewed: Viewed) {
        if let Some((_, waiter)) = self.views.remove(&ticket) {
            let _ = waiter.send(viewed);
        }
    }

    /// What we know of `id` from having submitted it, even if the stages no longer do.
    pub(crate) fn recall(&self, id: &TxId) -> Option<Whereabouts> {
        let expired = self.expired.contains(id).then_some(Whereabouts::Decided(Verdict::Expired));
        expired.or(self.pending.contains(id).then_some(Whereabouts::Pending))
    }

    fn answer(&self, ticket: u64, answer: Answer) {
        if let Some((_, waiter)) = self.questions.remove(&ticket) {
            let _ = waiter.send(answer);
        }
    }

    pub(crate) fn accepted(&self, ticket: u64) {
        // The guard keeps the receipt, which comes from another thread, from slipping in between.
        if let Some(id) = self.submitted.get(&ticket) {
            self.pending.insert(*id);
        }
        self.answer(ticket, Ok(Whereabouts::Pending));
    }

    /// Also the answer to a repeat that there was no room to wait for.
    pub(crate) fn found(&self, ticket: u64, found: Whereabouts) {
        self.submitted.remove(&ticket);
        self.answer(ticket, Ok(found));
    }

    pub(crate) fn executed(&self, executed: Executed) {
        self.executed.send_replace(executed);
    }

    pub(crate) fn decided(&self, receipts: &[Receipt]) {
        for &Receipt { ticket, verdict } in receipts {
            let Some((_, id)) = self.submitted.remove(&ticket) else { continue };
            match verdict {
                Verdict::Refused(refusal) => self.answer(ticket, Err(refusal)),
                Verdict::Expired if self.expired.insert(id) => {
                    let mut turn =
                        self.expired_in_turn.lock().unwrap_or_else(PoisonError::into_inner);
                    turn.push_back(id);
                    let excess = turn.len().saturating_sub(MAX_EXPIRED);
                    for oldest in turn.drain(..excess) {
                        self.expired.remove(&oldest);
                    }
                }
                _ => {}
            }
            self.pending.remove(&id);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_request_that_ends_as_it_is_accepted_leaves_nothing_pending() {
        let (requests, id) = (Requests::default(), TxId([1; 32]));
        let question = requests.ask_about(Some(id));
        let ticket = question.ticket;
        // The first half of `accepted`.
        requests.pending.insert(id);
        drop(question);
        requests.decided(&[Receipt { ticket, verdict: Verdict::Expired }]);
        assert!(
            requests.pending.is_empty()
                && requests.submitted.is_empty()
                && requests.questions.is_empty()
        );
    }
}
