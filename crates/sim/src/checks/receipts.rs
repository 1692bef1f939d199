//! What clients sent, what honest replicas accepted, and what they said became of it.

use std::collections::BTreeMap;

use flashorder_types::client::{Receipt, Refusal, Submission, Verdict};
use flashorder_types::pipeline::Watch;
use flashorder_types::{Timestamp, Transaction, TxId};

use super::log::Log;
use crate::report::{Checked, ensure};
use crate::{Latency, Micros};

struct Sent {
    transaction: Transaction,
    at: Micros,
    /// When each replica that accepted it first did.
    accepted_at: BTreeMap<usize, Micros>,
    confirmed_by: Vec<usize>,
    latency: Option<Micros>,
    expired_by: Option<usize>,
    /// When the last of `confirmed_by` first confirmed it.
    confirmed_at: Micros,
    is_repeated: bool,
}

pub(crate) struct Receipts {
    /// By ticket.
    sent: Vec<Sent>,
    /// For each process, the tickets that it has accepted and not answered.
    owed: Vec<BTreeMap<u64, u32>>,
}

impl Receipts {
    pub(crate) fn new(processes: usize) -> Self {
        Self { sent: Vec::new(), owed: vec![BTreeMap::new(); processes] }
    }

    pub(crate) fn add(&mut self, transaction: Transaction, at: Micros) -> Submission {
        let confirmed_by = Vec::new();
        self.sent.push(Sent {
            transaction,
            at,
            accepted_at: BTreeMap::new(),
            confirmed_by,
            latency: None,
            expired_by: None,
            confirmed_at: 0,
            is_repeated: false,
        });
        self.submission(self.sent() - 1)
    }

    /// Another submission of a transaction that has been sent.
    pub(crate) fn repeat(&mut self, ticket: u64) -> Submission {
        self.sent[ticket as usize].is_repeated = true;
        self.submission(ticket)
    }

    fn submission(&self, ticket: u64) -> Submission {
        Submission { ticket, transaction: self.sent[ticket as usize].transaction.clone() }
    }

    pub(crate) fn sent(&self) -> u64 {
        self.sent.len() as u64
    }

    pub(crate) fn expired(&self) -> u64 {
        self.sent.iter().filter(|sent| sent.expired_by.is_some()).count() as u64
    }

    pub(crate) fn latency(&self) -> Option<Latency> {
        Latency::of(self.sent.iter().filter_map(|sent| sent.latency).collect())
    }

    /// When the last of the transactions that are still undecided expires.
    pub(crate) fn last_expiry(&self) -> Timestamp {
        let undecided = self.sent.iter().filter(|sent| sent.confirmed_by.is_empty());
        undecided.map(|sent| sent.transaction.id().expiry()).max().unwrap_or_default()
    }

    pub(crate) fn confirmed_by(&self, ticket: u64, host: usize) -> bool {
        self.sent[ticket as usize].confirmed_by.contains(&host)
    }

    pub(crate) fn expiry(&self, ticket: u64) -> Timestamp {
        self.sent[ticket as usize].transaction.id().expiry()
    }

    /// Each id that clients have sent, and when they first did.
    pub(crate) fn times(&self) -> BTreeMap<TxId, Micros> {
        self.sent.iter().map(|sent| (sent.transaction.id(), sent.at)).collect()
    }

    /// When the last of `hosts` accepted a transaction, if all have.
    pub(crate) fn accepted_at(&self, ticket: u64, hosts: &[usize]) -> Option<Micros> {
        let times = &self.sent[ticket as usize].accepted_at;
        hosts.iter().try_fold(0, |last, host| Some(last.max(*times.get(host)?)))
    }

    /// When the last of `hosts` confirmed a transaction, if all have.
    pub(crate) fn confirmed_at(&self, ticket: u64, hosts: &[usize]) -> Option<Micros> {
        let sent = &self.sent[ticket as usize];
        hosts.iter().all(|host| sent.confirmed_by.contains(host)).then_some(sent.confirmed_at)
    }

    pub(crate) fn accepted(&mut self, host: usize, watch: &Watch, now: Micros) {
        for item in &watch.items {
            tracing::trace!(at_us = now, host, item.ticket, id = ?item.id, "accepted");
            self.sent[item.ticket as usize].accepted_at.entry(host).or_insert(now);
            *self.owed[host].entry(item.ticket).or_default() += 1;
        }
    }

    /// A process that ends owes nothing: its clients see their connections close.
    pub(crate) fn disconnect(&mut self, host: usize) {
        self.owed[host].clear();
    }

    /// Checks a receipt that is sent `now` and reaches its client at `arrival`. `enough` of them confirm.
    pub(crate) fn on_receipt(
        &mut self,
        host: usize,
        Receipt { ticket, verdict }: Receipt,
        (now, arrival): (Micros, Micros),
        enough: usize,
        log: &Log,
    ) -> Checked {
        let sent = &mut self.sent[ticket as usize];
        let id = sent.transaction.id();
        tracing::trace!(at_us = now, host, ticket, ?id, "{verdict:?}");
        match verdict {
            Verdict::Committed { seq, outcome } => {
                let entry = log.entries().get(seq as usize).map(|entry| (entry.id, entry.outcome));
                ensure!(
                    entry == Some((id, outcome)),
                    Receipts,
                    "replica {host} confirmed {id:?} at {seq}, where the log has {entry:?}"
                );
                if !sent.confirmed_by.contains(&host) {
                    sent.confirmed_by.push(host);
                    sent.confirmed_at = now;
                }
                if sent.confirmed_by.len() == enough {
                    sent.latency.get_or_insert(arrival - sent.at);
                }
            }
            Verdict::Expired => sent.expired_by = Some(host),
            Verdict::Refused(refusal) => {
                let was_accepted = self.owed[host].get(&ticket).is_some_and(|owed| *owed > 0);
                ensure!(
                    !was_accepted || sent.is_repeated || refusal != Refusal::Busy,
                    Receipts,
                    "replica {host} took {id:?} to be ordered, and then called itself busy"
                );
            }
            _ => {}
        }
        if let Some(owed) = self.owed[host].get_mut(&ticket) {
            *owed = owed.saturating_sub(1);
        }
        Ok(())
    }

    pub(crate) fn all_answered(&self) -> Checked {
        for (host, owed) in self.owed.iter().enumerate() {
            for (&ticket, &count) in owed {
                let id = self.sent[ticket as usize].transaction.id();
                ensure!(count == 0, Progress, "replica {host} accepted {id:?} and never answered");
            }
        }
        Ok(())
    }

    pub(crate) fn audit(&self, log: &Log) -> Checked {
        for sent in &self.sent {
            let id = sent.transaction.id();
            if let (Some(host), Some(seq)) = (sent.expired_by, log.position(&id)) {
                ensure!(false, Receipts, "replica {host} called {id:?} expired; it is entry {seq}");
            }
        }
        Ok(())
    }
}
