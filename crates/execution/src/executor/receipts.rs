//! Who waits to hear about which transaction, and the recent outcomes for those who ask late.

use std::collections::{BTreeMap, VecDeque};
use std::mem;

use flashorder_types::client::{Receipt, Refusal, Verdict};
use flashorder_types::pipeline::{Watch, Watched};
use flashorder_types::{ClientId, GRACE, Outcome, Page, Timestamp, TxId};
use foldhash::HashMap;
use smallvec::SmallVec;

/// The most submissions that may wait on one transaction. More are told "busy".
const MAX_WAITERS_EACH: usize = 64;

#[derive(Debug)]
struct Recent {
    first_seq: u64,
    outcomes: Vec<Outcome>,
    forget_at: Timestamp,
}

#[derive(Debug)]
pub(super) struct Receipts {
    waiters: HashMap<TxId, SmallVec<[(ClientId, u64); 1]>>,
    /// Nothing waited for expires before this. It may be too early, since finding the true value
    /// takes a pass over them all.
    no_expiry_before: Timestamp,
    /// How many more may wait.
    room: usize,
    recent: VecDeque<Recent>,
    ready: BTreeMap<ClientId, Vec<Receipt>>,
}

impl Receipts {
    pub(super) fn new(max_waiters: usize) -> Self {
        let (waiters, recent, ready) = Default::default();
        Self { waiters, no_expiry_before: Timestamp(u64::MAX), room: max_waiters, recent, ready }
    }

    /// Answers what is decided by block `time`, and notes the rest.
    pub(super) fn watch(&mut self, watch: Watch, time: Timestamp) {
        for item @ Watched { ticket, id, .. } in watch.items {
            let verdict = match self.verdict(&item, time) {
                Some(verdict) => verdict,
                None if self.wait(id, watch.client, ticket) => continue,
                None => Verdict::Refused(Refusal::Busy),
            };
            self.ready.entry(watch.client).or_default().push(Receipt { ticket, verdict });
        }
    }

    /// What can be said of a transaction at block `time`, if anything yet.
    pub(super) fn verdict(&self, item: &Watched, time: Timestamp) -> Option<Verdict> {
        let committed = |seq| Some(Verdict::Committed { seq, outcome: self.outcome(seq)? });
        let expiry = item.id.expiry();
        match item.seq.and_then(committed) {
            // It may have been executed and forgotten, so we cannot say that it never was.
            None if expiry + GRACE <= time => Some(Verdict::Refused(Refusal::Expired)),
            None if expiry <= time => Some(Verdict::Expired),
            committed => committed,
        }
    }

    fn wait(&mut self, id: TxId, client: ClientId, ticket: u64) -> bool {
        if self.room == 0 {
            return false;
        }
        let waiters = self.waiters.entry(id).or_default();
        if waiters.len() == MAX_WAITERS_EACH {
            return false;
        }
        waiters.push((client, ticket));
        self.room -= 1;
        self.no_expiry_before = self.no_expiry_before.min(id.expiry());
        true
    }

    fn outcome(&self, seq: u64) -> Option<Outcome> {
        let after = self.recent.partition_point(|page| page.first_seq <= seq);
        let page = self.recent.get(after.checked_sub(1)?)?;
        page.outcomes.get((seq - page.first_seq) as usize).copied()
    }

    pub(super) fn executed(&mut self, page: &Page) {
        let mut latest = Timestamp(0);
        let entries = page.transactions.iter().zip(&page.outcomes);
        for (seq, (transaction, &outcome)) in (page.first_seq..).zip(entries) {
            latest = latest.max(transaction.id().expiry());
            for (client, ticket) in self.waiters.remove(&transaction.id()).into_iter().flatten() {
                self.answer(client, ticket, Verdict::Committed { seq, outcome });
            }
        }
        let Page { first_seq, outcomes, .. } = page;
        let (first_seq, outcomes) = (*first_seq, outcomes.clone());
        self.recent.push_back(Recent { first_seq, outcomes, forget_at: latest + GRACE });
    }

    /// Reports as expired whatever is still waited for when block `time` passes its expiry.
    pub(super) fn expire(&mut self, time: Timestamp) {
        if self.no_expiry_before <= time || self.waiters.is_empty() {
            let expired = self.waiters.extract_if(|id, _| id.expiry() <= time);
            let mut expired: Vec<_> = expired.flat_map(|(_, waiters)| waiters).collect();
            expired.sort_unstable();
            for (client, ticket) in expired {
                self.answer(client, ticket, Verdict::Expired);
            }
            let earliest = self.waiters.keys().map(TxId::expiry).min();
            self.no_expiry_before = earliest.unwrap_or(Timestamp(u64::MAX));
        }
        while self.recent.pop_front_if(|page| page.forget_at <= time).is_some() {}
    }

    fn answer(&mut self, client: ClientId, ticket: u64, verdict: Verdict) {
        self.room += 1;
        self.ready.entry(client).or_default().push(Receipt { ticket, verdict });
    }

    pub(super) fn oldest_remembered(&self) -> Option<u64> {
        self.recent.front().map(|page| page.first_seq)
    }

    pub(super) fn next_expiry(&self) -> Option<Timestamp> {
        (!self.waiters.is_empty()).then_some(self.no_expiry_before)
    }

    pub(super) fn take_ready(&mut self) -> BTreeMap<ClientId, Vec<Receipt>> {
        mem::take(&mut self.ready)
    }
}
