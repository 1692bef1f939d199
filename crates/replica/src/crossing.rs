//! Taking a store from the end of one epoch into the next.
//!
//! The next epoch starts with no evidence, so each member brings its *carry*: the transactions that it
//! had received and that were not yet ordered, in the order in which it received them. The carry becomes
//! its inbox, and the worker logs and batches it before anything new, as after a restart. A removed member
//! stores its carry too, because [new members](crate::following) derive theirs from the old ones'.

use flashorder_checkpointer::Snapshot;
use flashorder_mempool::Frontier;
use flashorder_mempool::worker::in_custody;
use flashorder_sequencing::Leftovers;
use flashorder_types::epoch::Handover;
use flashorder_types::messages::{
    Carry, CertifiedCheckpoint, MAX_BATCH_BYTES, MAX_BATCH_TRANSACTIONS, Message, Observations,
    Part, PartKind, Run, Stored,
};
use flashorder_types::planted::Defect;
use flashorder_types::storage::{Caveat, Disk, DiskError, EpochView, Fences, Table, Write};
use flashorder_types::{Committee, ReplicaId, Timestamp, Transaction, codec};
use foldhash::HashMap;

use crate::membership::newest_snapshot;
use crate::{Identity, ReplayError, StartError};

/// A carry ends before its payloads come to more than this, or their number to more than `max_unready`.
pub(crate) const MAX_CARRY_BYTES: usize = 64 << 20;

impl Identity {
    /// What must be written to `disk`, before a replica is recovered from it. Write it in one step, and
    /// sync even if it is nothing.
    pub fn prepare(&self, disk: &dyn Disk, now: Timestamp) -> Result<Vec<Write>, StartError> {
        let mut lineage = self.lineage(disk)?;
        let last = newest_snapshot(disk)?.filter(|it| it.checkpoint.successor.is_some());
        let Some(certified) = last else {
            let is_recorded = disk.get(Table::Epochs.at(0))?.is_some();
            return Ok(if is_recorded { Vec::new() } else { lineage.writes() });
        };
        let old = lineage.at(certified.checkpoint.height).clone();
        let (epoch, me) = (old.epoch() + 1, self.position_in(&old));
        let (before, after) = (EpochView::new(disk, old.epoch()), EpochView::new(disk, epoch));
        let lacks_carry = me.is_some() && after.get(Table::Carry.at(0))?.is_none();
        if lineage.get(epoch).is_some() && !lacks_carry {
            return Ok(Vec::new());
        }

        let Snapshot { frontier, saved, .. } = Snapshot::load(disk, &certified.checkpoint)?;
        let left = Leftovers::read(&saved.ordering, me).map_err(ReplayError::from)?;
        let certified = CertifiedCheckpoint::clone(&certified);
        let handover = Handover { charter: left.charter.clone(), certified };
        if lineage.is_rival(&handover) {
            return Err(StartError::Rival);
        }
        lineage.extend(&handover.into());
        let damaged = || DiskError::damaged(Table::Epochs.at(epoch.into()), "it does not follow");
        let next = lineage.get(epoch).ok_or_else(damaged)?;
        let mut writes = Vec::new();
        if let Some(me) = me {
            let carry = fitting(unordered(&before, &frontier, me, left)?, next, now);
            writes.extend(records(&carry));
            if self.position_in(next).is_some() {
                writes.extend(entry(&carry).chain(standing(&before, &frontier, me)?));
            }
        }
        let writes = writes.into_iter().map(|write| write.shifted(epoch.cast_signed()));
        Ok(writes.chain(lineage.writes()).collect())
    }
}

/// What `me` had received and ordering had not released at `frontier`: first what it logged, in that
/// order, and then any other body that it answers for. A few may have been released after all, by
/// other members' logs. Those are remembered, and do not run again.
fn unordered(
    disk: &dyn Disk,
    frontier: &Frontier,
    me: ReplicaId,
    Leftovers { log: mut order, bodies: committed, .. }: Leftovers,
) -> Result<Vec<Transaction>, DiskError> {
    let undelivered = |kind, author| {
        Part::load_from(disk, Run::Parts(kind, author).key(frontier.next(kind, author).start))
    };
    for segment in undelivered(PartKind::Segment, me) {
        order.extend(segment?.observations().into_iter().flat_map(Observations::ids));
    }
    let mut bodies: Vec<_> = in_custody(disk)?.into_iter().flat_map(|chunk| chunk.1).collect();
    bodies.extend(committed);
    order.extend(bodies.iter().map(Transaction::id));
    for (author, _) in frontier.cut().iter() {
        for batch in undelivered(PartKind::Batch, author) {
            let batch = batch?;
            order.extend(batch.transactions().iter().filter(|_| author == me).map(Transaction::id));
            bodies.extend_from_slice(batch.transactions());
        }
    }
    if Defect::SortedCarry.is_planted() {
        order.sort_unstable();
    }
    let mut bodies: HashMap<_, _> = bodies.into_iter().map(|body| (body.id(), body)).collect();
    Ok(order.iter().filter_map(|id| bodies.remove(id)).collect())
}

/// As much of `carry` as `next` admits.
pub(crate) fn fitting(
    carry: Vec<Transaction>,
    next: &Committee,
    now: Timestamp,
) -> Vec<Transaction> {
    let (limits, mut bytes) = (next.limits(), 0);
    let admitted = carry.into_iter().filter(|body| {
        body.payload().len() <= limits.max_payload_bytes
            && !body.is_expired(now.before(limits.max_clock_skew))
            && body.is_expired(now + limits.max_lifetime + limits.max_clock_skew)
    });
    let fits = |body: &Transaction| {
        bytes += body.payload().len();
        bytes <= MAX_CARRY_BYTES
    };
    admitted.take(limits.max_unready).take_while(fits).collect()
}

/// `carry` in stretches that each fit a frame.
fn stretches(mut carry: &[Transaction]) -> impl Iterator<Item = &[Transaction]> {
    std::iter::from_fn(move || {
        let mut bytes = 0;
        let fits = |body: &&Transaction| {
            let had_room = bytes < MAX_BATCH_BYTES;
            bytes += body.payload().len();
            had_room
        };
        let count = carry.iter().take(MAX_BATCH_TRANSACTIONS).take_while(fits).count();
        carry.split_off(..count).filter(|stretch| !stretch.is_empty())
    })
}

/// The records from which new members are given `carry`. There is at least one.
fn records(carry: &[Transaction]) -> Vec<Write> {
    let mut stretches: Vec<_> = stretches(carry).collect();
    stretches.resize(stretches.len().max(1), &[]);
    let last = stretches.len() as u64 - 1;
    let record = |(index, stretch): (u64, &[Transaction])| {
        let carry = Carry { index, is_last: index == last, transactions: stretch.to_vec() };
        Write::Put(Table::Carry.at(index), codec::encode(&Message::Carry(carry.into())))
    };
    (0..).zip(stretches).map(record).collect()
}

/// The records with which a member starts to vote in an epoch, having received `carry`.
pub(crate) fn entry(carry: &[Transaction]) -> impl Iterator<Item = Write> {
    let chunk = |(number, bodies)| Write::Put(Table::Inbox.at(number), codec::encode(&bodies));
    let entered = Write::Put(Table::Entered.only(), codec::encode(&()));
    (0..).zip(stretches(carry)).map(chunk).chain([entered])
}

/// Whether the store, which `disk` shows as it was in the last epoch, holds all that its key has signed
/// in the next. It does unless it was lost, and the handover may have come before the loss.
fn standing(
    disk: &dyn Disk,
    frontier: &Frontier,
    me: ReplicaId,
) -> Result<Option<Write>, DiskError> {
    let caveat = |it: Caveat| Write::Put(Table::Caveat.only(), codec::encode(&it));
    Ok(match (disk.load::<Fences>(Table::Fences.only())?, Caveat::load(disk)?) {
        (_, Some(doubt @ (Caveat::Outdated | Caveat::Unfinished))) => Some(caveat(doubt)),
        (None, _) => None,
        (Some(fences), _) if frontier.next(PartKind::Segment, me).start < fences.parts => {
            Some(caveat(Caveat::Unfinished))
        }
        _ => Some(Write::Put(Table::Fences.only(), codec::encode(&Fences::default()))),
    })
}
