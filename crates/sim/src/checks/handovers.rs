//! One chain of committees, and pending transactions that keep their order from each to the next.

use std::time::Duration;

use bytes::Bytes;
use flashorder_types::messages::Message;
use flashorder_types::storage::{Table, Write};
use flashorder_types::{Timestamp, TxId, codec};
use foldhash::HashSet;

use super::Checks;
use crate::Check;
use crate::report::{Checked, ensure};
use crate::storage::Storage;

impl Checks {
    /// A handover must be one that is known, or the next.
    pub(super) fn on_handover(&mut self, host: usize, record: &Bytes) -> Checked {
        let Ok(Message::Handover(handover)) = codec::decode(record) else {
            return Err(
                Check::Health.failed(format!("replica {host} stored nonsense as a handover"))
            );
        };
        self.lineage.extend(&handover);
        let epoch = handover.charter.epoch();
        let known = self.lineage.since(epoch - 1).first().map(|it| it.certified.checkpoint);
        ensure!(
            known == Some(handover.certified.checkpoint),
            Agreement,
            "replica {host} begins another epoch {epoch}"
        );
        Ok(())
    }

    /// If `writes` hold what a member takes into the next epoch, that must start with all that it had
    /// received and that was neither ordered nor about to expire, in the order in which it received them.
    pub(crate) fn on_carry(
        &mut self,
        host: usize,
        writes: &[Write],
        storage: &Storage,
        now: Timestamp,
    ) -> Checked {
        let (mut epoch, mut carried) = (0, Vec::new());
        for write in writes {
            if let Write::Put(key, record) = write
                && key.table == Table::Carry
                && let Ok(Message::Carry(stretch)) = codec::decode(record)
            {
                epoch = key.epoch.cast_unsigned();
                carried.extend(stretch.transactions.iter().map(|it| it.id()));
            }
        }
        let Some(next) = self.lineage.get(epoch).filter(|_| epoch > 0) else { return Ok(()) };
        let ended = self.lineage.since(epoch - 1)[0].certified.checkpoint;
        let horizon = now.max(ended.time) + Duration::from_secs(1);
        let is_pending = |id: &TxId| {
            id.expiry() > horizon && self.log.position(id).is_none_or(|seq| seq >= ended.entries)
        };
        let (mut expected, mut seen) = (storage.received(epoch - 1), HashSet::default());
        expected.retain(|id| seen.insert(*id) && is_pending(id));
        let is_cut_short = carried.len() == next.limits().max_unready;
        carried.retain(is_pending);
        expected.truncate(if is_cut_short { carried.len() } else { usize::MAX });
        self.carried += expected.len() as u64;
        ensure!(
            carried.starts_with(&expected),
            Fairness,
            "replica {host} loses or reorders some of the {} transactions that it had pending before epoch {epoch}",
            expected.len()
        );
        Ok(())
    }
}
