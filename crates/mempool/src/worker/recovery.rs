//! Starting a worker from the store.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use flashorder_types::machine::Effects;
use flashorder_types::messages::{Observations, Part, PartKind, Run, Stored};
use flashorder_types::storage::{Disk, DiskError, Table};
use flashorder_types::{Signer, Timestamp, Transaction, Tuning, TxId};

use super::{Admission, Batcher, Body, Chunk, Ledger, Output, Worker, record};
use crate::Frontier;
use crate::quota::Quota;

impl Worker {
    /// A worker with nothing seen, whose batches continue the chain in `disk`.
    pub fn new(
        signer: Signer,
        tuning: Tuning,
        observing: bool,
        disk: &dyn Disk,
        frontier: &Frontier,
    ) -> Result<Self, DiskError> {
        let (me, replicas) = (signer.id(), signer.committee().size());
        let next = frontier.after_stored(disk, PartKind::Batch, me)?;
        let undelivered = frontier.next(PartKind::Segment, me).start;
        let mut uncertified_ids = 0;
        // The depot reports those of them that are certified.
        for segment in Part::load_from(disk, Run::Parts(PartKind::Segment, me).key(undelivered)) {
            uncertified_ids += segment?.observations().map_or(0, Observations::len);
        }
        Ok(Self {
            batcher: Batcher::new(me, &next, Quota::new(&tuning, replicas)),
            down: vec![false; replicas],
            admission: Admission::new(&tuning),
            signer,
            tuning,
            observing,
            ledger: Ledger::default(),
            relayed: VecDeque::new(),
            watches: Vec::new(),
            sightings: Observations::default(),
            uncertified_ids,
            fresh: Vec::new(),
            fresh_bytes: 0,
            fresh_from_clients: 0,
            from_clients: 0,
            opened: None,
            sealing: Duration::ZERO,
            chunks: BTreeMap::new(),
            next_chunk: 0,
        })
    }

    /// Notes an id that this replica logged before it restarted.
    pub fn recall(&mut self, id: TxId) {
        self.ledger.insert(id, Body::Covered);
    }

    /// Takes up the bodies that no certificate was known to cover. Call it after every
    /// [`recall`](Self::recall): a body that was stored but not yet logged is logged now.
    pub fn resume(
        &mut self,
        disk: &dyn Disk,
        now: Timestamp,
        effects: &mut Effects<Output>,
    ) -> Result<(), DiskError> {
        for record in disk.load_from::<Vec<Transaction>>(Table::Inbox.at(0)) {
            let (key, bodies) = record?;
            for body in bodies.iter().filter(|body| !body.is_expired(now)) {
                let logged = self.ledger.get(&body.id()).is_some();
                self.ledger.insert(body.id(), Body::Unbatched);
                if !logged {
                    self.log(body.id(), now, effects);
                    self.seal_if_full(now, effects);
                }
            }
            let due = now + self.tuning.step_in_delay;
            self.chunks.insert((due, key.index), Chunk { since: now, bodies, from_clients: 0 });
            self.next_chunk = key.index + 1;
        }
        Ok(())
    }

    /// Logs the id of a committed body that waits to be ordered, unless it is logged already. We
    /// may have skipped its batch by way of a snapshot, or crashed before looking at it, and an id
    /// that we never log can hold up all later traffic until it expires.
    pub fn adopt(&mut self, id: TxId, now: Timestamp, effects: &mut Effects<Output>) {
        if id.expiry() > now && record(&mut self.ledger, id, Body::Covered, Body::Covered) {
            self.log(id, now, effects);
            self.seal_if_full(now, effects);
        }
    }
}
