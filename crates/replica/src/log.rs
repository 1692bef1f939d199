//! Reading the stored log, for clients.

use std::sync::Arc;

use flashorder_checkpointer::snapshot_heights;
use flashorder_types::client::{MAX_ITEMS, Reply};
use flashorder_types::epoch::Lineage;
use flashorder_types::messages::{CertifiedCheckpoint, Stored};
use flashorder_types::storage::{Disk, DiskError, Table};
use flashorder_types::{Committee, Entry, Page, TxId};

/// Roughly the most bytes in one reply to a client. With the largest entry on top, it still fits a frame.
const MAX_REPLY_BYTES: usize = 512 << 10;
/// About what an entry takes besides its payload and output.
const ENTRY_BYTES: usize = 40;

/// The stored log from position `from`: at most `limit` entries, and no more than fits a frame.
pub fn read_log(disk: &dyn Disk, from: u64, limit: usize) -> Result<Reply, DiskError> {
    let (mut entries, mut bytes) = (Vec::<Entry>::new(), 0);
    // Not `Page::load_from`, which would hash every page.
    for record in disk.load_from(Table::Log.at(from)) {
        let (key, message) = record?;
        let page = Page::unwrap(message).ok_or_else(|| DiskError::damaged(key, "wrong kind"))?;
        let next = entries.last().map_or(from, |last| last.seq + 1);
        if page.first_seq > next {
            // What lies between was deleted, or skipped by way of a snapshot. While that snapshot
            // is being downloaded, newest page first, the gap may yet be filled.
            let oldest = page.first_seq;
            if entries.is_empty() && oldest <= entries_at_snapshot(disk)? {
                return Ok(Reply::Pruned { oldest });
            }
            break;
        }
        let page = Arc::unwrap_or_clone(page);
        for entry in page.into_entries().skip_while(|entry| entry.seq < next) {
            if entries.len() >= limit.min(MAX_ITEMS) || bytes >= MAX_REPLY_BYTES {
                return Ok(Reply::Entries(entries));
            }
            bytes += ENTRY_BYTES + entry.transaction.payload().len() + entry.output.len();
            entries.push(entry);
        }
    }
    Ok(Reply::Entries(entries))
}

/// The length of the log at the newest certified snapshot.
fn entries_at_snapshot(disk: &dyn Disk) -> Result<u64, DiskError> {
    let Some(height) = snapshot_heights(disk).next_back().transpose()? else { return Ok(0) };
    let certified = CertifiedCheckpoint::load(disk, Table::Checkpoints.at(height.0))?;
    Ok(certified.map_or(0, |it| it.checkpoint.entries))
}

/// Searches the stored log for a transaction that is no longer remembered. There is no index, but an
/// id tells its expiry, so this reads only the pages from within one lifetime before that.
pub fn find_in_log(
    disk: &dyn Disk,
    committee: &Committee,
    id: TxId,
) -> Result<Option<Entry>, DiskError> {
    // An earlier committee may have allowed longer lifetimes.
    let lineage = Lineage::load(disk, &Arc::new(committee.clone()))?;
    let earlier =
        lineage.iter().flat_map(|it| (0..committee.epoch()).filter_map(|epoch| it.get(epoch)));
    let all = earlier.map(|it| &**it).chain([committee]);
    let earliest =
        id.expiry().before(all.clone().map(|it| it.limits().memory()).max().unwrap_or_default());
    let pages_from = |seq| Page::load_from(disk, Table::Log.at(seq));
    let mut start = first_seq_after(disk, |page| page.time < earliest)?;
    // Byzantine leaders can hold block time back, until an honest one has its turn.
    if let Some(last) = pages_from(start.saturating_sub(1)).next().transpose()? {
        let lap = all.map(Committee::size).max().unwrap_or_default() as u64;
        start = start.min(first_seq_after(disk, |page| page.height.0 + lap <= last.height.0)?);
    }
    for page in pages_from(start) {
        let page = page?;
        if page.time > id.expiry() {
            break;
        }
        if let Some(place) = page.transactions.iter().position(|it| it.id() == id) {
            return Ok(Page::clone(&page).into_entries().nth(place));
        }
    }
    Ok(None)
}

/// The position that follows the pages for which `is_early` holds. Those must come first.
fn first_seq_after(disk: &dyn Disk, is_early: impl Fn(&Page) -> bool) -> Result<u64, DiskError> {
    let pages_from = |seq| Page::load_from(disk, Table::Log.at(seq));
    let last = pages_from(0).next_back().transpose()?;
    let (mut low, mut high) = (0, last.map_or(0, |page| page.end_seq()));
    while low < high {
        let middle = low + (high - low) / 2;
        match pages_from(middle).next().transpose()? {
            Some(page) if is_early(&page) => low = page.end_seq(),
            _ => high = middle,
        }
    }
    Ok(low)
}
