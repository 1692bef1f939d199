//! The observer of a run. It sees what honest replicas write, send and tell themselves, and keeps
//! its own records, which no crash erases.

mod evidence;
pub(crate) mod fairness;
mod handovers;
mod log;
mod receipts;
mod signatures;
mod waiting;

use std::sync::Arc;

use bytes::Bytes;
use flashorder_replica::wiring::Input;
use flashorder_sequencing as sequencer;
use flashorder_types::client::Executed;
use flashorder_types::epoch::Lineage;
use flashorder_types::messages::{Message, Verified};
use flashorder_types::storage::{EpochView, Key, MemoryDisk, Table, Write};
use flashorder_types::{Committee, Height, codec};

use crate::report::{Checked, ensure};
use crate::{Check, Micros};

pub(crate) struct Checks {
    pub(crate) log: log::Log,
    pub(crate) evidence: evidence::Evidence,
    pub(crate) clients: receipts::Receipts,
    /// By epoch.
    pub(crate) signatures: Vec<signatures::Signatures>,
    /// The handovers that honest replicas have stored.
    pub(crate) lineage: Lineage,
    pub(crate) carried: u64,
    /// Each process's answer to the last request for its status.
    pub(crate) statuses: Vec<Option<Executed>>,
    /// The last block that each process has ordered in its present life.
    ordered: Vec<Option<Height>>,
    /// All that each process has written to its inbox.
    inboxes: Vec<MemoryDisk>,
}

impl Checks {
    pub(crate) fn new(processes: usize, epochs: usize, first: Arc<Committee>) -> Self {
        Self {
            log: Default::default(),
            evidence: Default::default(),
            clients: receipts::Receipts::new(processes),
            signatures: (0..epochs).map(|_| Default::default()).collect(),
            lineage: Lineage::new(first),
            carried: 0,
            statuses: vec![None; processes],
            ordered: vec![None; processes],
            inboxes: vec![MemoryDisk::default(); processes],
        }
    }

    pub(crate) fn forget_process(&mut self, host: usize) {
        self.ordered[host] = None;
        self.clients.disconnect(host);
    }

    pub(crate) fn on_input(&mut self, host: usize, input: &Input, now: Micros) -> Checked {
        match input {
            Input::Sequencer(sequencer::Input::Watch(watches)) => {
                watches.iter().for_each(|watch| self.clients.accepted(host, watch, now))
            }
            Input::Sequencer(sequencer::Input::Commit(sub_dag)) => {
                let height = sub_dag.height;
                if let Some(last) = self.ordered[host].replace(height) {
                    let next = last.next() == height;
                    ensure!(next, Agreement, "replica {host} ordered block {height} after {last}");
                }
            }
            _ => {}
        }
        Ok(())
    }

    /// Writes are checked when queued: a replica acts on a commit before it is durable.
    pub(crate) fn on_write(&mut self, host: usize, write: &Write) -> Checked {
        match write {
            Write::Put(key, page) if key.table == Table::Log => self.log.on_page(host, *key, page),
            Write::Put(key, record) if key.table == Table::Epochs && key.index > 0 => {
                self.on_handover(host, record)
            }
            Write::Put(key, _) if key.table == Table::Inbox => {
                self.inboxes[host].apply(write.clone());
                Ok(())
            }
            Write::Put(key, record) if [Table::Batches, Table::Segments].contains(&key.table) => {
                self.evidence.on_record(host, *key, &self.whole(host, *key, record)?)
            }
            Write::Put(key, record) => self.evidence.on_record(host, *key, record),
            _ => Ok(()),
        }
    }

    /// The record of a part, as it would be if it were not packed.
    fn whole(&self, host: usize, key: Key, record: &Bytes) -> Checked<Bytes> {
        let Ok(Message::PackedPart(packed)) = codec::decode(record) else {
            return Ok(record.clone());
        };
        let part = packed
            .unpack(&EpochView::new(&self.inboxes[host], key.epoch.cast_unsigned()))
            .ok()
            .flatten();
        let lost = || Check::Health.failed(format!("replica {host} packed what its inbox lacks"));
        Ok(Verified::trusted(part.ok_or_else(lost)?).whole())
    }
}
