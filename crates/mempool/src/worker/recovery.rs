//! Starting a worker from the store.

use std::collections::VecDeque;

use flashorder_types::machine::Effects;
use flashorder_types::messages::{Observations, Part, PartKind, Run, Stored};
use flashorder_types::storage::{Disk, DiskError, Table};
use flashorder_types::{GRACE, Signer, Timestamp, Transaction, Tuning, TxId};

use super::{
    Admission, Batcher, Body, Chunk, Homes, Kept, Ledger, Lines, Output, Remembered, Worker,
    is_forgotten,
};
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
        now: Timestamp,
    ) -> Result<Self, DiskError> {
        let (me, replicas) = (signer.id(), signer.committee().size());
        let next = frontier.after_stored(disk, PartKind::Batch, me)?;
        let undelivered = frontier.next(PartKind::Segment, me).start;
        let mut uncertified_ids = 0;
        // The batch store reports those of them that are certified.
        for segment in Part::load_from(disk, Run::Parts(PartKind::Segment, me).key(undelivered)) {
            uncertified_ids += segment?.observations().map_or(0, Observations::len);
        }
        Ok(Self {
            batcher: Batcher::new(me, &next, used_quota(&signer, &tuning, disk, now)?),
            homes: Homes::new(me, replicas),
            idle_tick: tuning.step_in_delay,
            admission: Admission::new(&tuning, signer.committee()),
            lines: Lines::default(),
            remembered: Remembered::new(tuning.max_remembered, replicas),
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
            stored_at: Timestamp(0),
            is_awaited: false,
            kept: Kept::default(),
            opened: None,
            chunks: Vec::new(),
            ticks: 0,
            lag: 0,
            ticked: now,
            next_chunk: 0,
            is_closed: false,
        })
    }

    /// Notes an id that this replica logged before it restarted.
    pub fn recall(&mut self, id: TxId) {
        self.ledger.insert(id, Body::Covered);
    }

    /// Takes up the bodies that no certified header was known to cover. Call it after every
    /// [`recall`](Self::recall): a body that was stored but not yet logged is logged now.
    pub fn resume(
        &mut self,
        disk: &dyn Disk,
        now: Timestamp,
        effects: &mut Effects<Output>,
    ) -> Result<(), DiskError> {
        let last = disk.scan(Table::Inbox.at(0).onwards()).next_back().transpose()?;
        self.next_chunk = last.map_or(0, |(key, _)| key.index + 1);
        for (number, bodies) in in_custody(disk)? {
            bodies.iter().for_each(|body| self.kept.add(body));
            for body in bodies.iter().filter(|body| !is_forgotten(body.id(), now)) {
                let logged = self.ledger.get(&body.id()).is_some();
                self.ledger.insert(body.id(), Body::Unbatched);
                if !logged {
                    self.log(body.id(), now, effects);
                    self.seal_if_full(now, effects);
                }
            }
            self.chunks.push(Chunk { number, since: 0, bodies });
        }
        Ok(())
    }
}

/// The chunks of the inbox that may hold a body which no certified header covers, with their numbers.
pub fn in_custody(disk: &dyn Disk) -> Result<Vec<(u64, Vec<Transaction>)>, DiskError> {
    let stored = || disk.scan(Table::Inbox.at(0).onwards()).map(|it| Ok(it?.0.index)).collect();
    let numbers: Vec<u64> = disk.load(Table::Custody.only())?.map_or_else(stored, Ok)?;
    let load = |number| {
        let key = Table::Inbox.at(number);
        Ok((number, disk.load(key)?.ok_or_else(|| DiskError::damaged(key, "it is missing"))?))
    };
    numbers.into_iter().map(load).collect()
}

/// What peers still charge us for the batches in `disk`.
fn used_quota(
    signer: &Signer,
    tuning: &Tuning,
    disk: &dyn Disk,
    now: Timestamp,
) -> Result<Quota, DiskError> {
    let committee = signer.committee();
    let mut quota = Quota::new(tuning, committee.size());
    for batch in Part::load_from(disk, Table::Batches.of(signer.id(), 0)).rev() {
        let batch = batch?;
        // It was sealed before its bodies were forgotten, and so were all the batches before it.
        if batch.latest_expiry() + GRACE + committee.limits().memory() < now {
            break;
        }
        quota.charge(&batch);
    }
    Ok(quota)
}
