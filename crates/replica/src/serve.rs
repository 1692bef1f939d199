//! Answering requests from the store, without troubling any stage.

use flashorder_types::client::{MAX_ITEMS, Reply};
use flashorder_types::machine::{Packet, Recipient};
use flashorder_types::messages::{Fetch, Lane};
use flashorder_types::storage::{Disk, DiskError, Table};
use flashorder_types::{Page, ReplicaId};

/// The most records, and roughly the most bytes, in the answer to one request from a peer.
const MAX_RECORDS: u64 = 256;
const MAX_BYTES: usize = 2 << 20;

/// Roughly the most payload in one reply to a client. With the largest payload and the entries'
/// other fields on top, it still fits a frame.
const MAX_REPLY_BYTES: usize = 512 << 10;

/// The stored messages that `peer` asks for, as many as the limits allow.
pub fn serve(disk: &dyn Disk, peer: ReplicaId, fetch: Fetch) -> Result<Vec<Packet>, DiskError> {
    let end = fetch.from.saturating_add(fetch.count.min(MAX_RECORDS));
    let (mut packets, mut bytes) = (Vec::new(), 0);
    for record in disk.scan(fetch.run.key(fetch.from)..fetch.run.key(end)) {
        let (_, frame) = record?;
        bytes += frame.len();
        packets.push(Packet { to: Recipient::One(peer), lane: Lane::Sync, frame });
        if bytes >= MAX_BYTES {
            break;
        }
    }
    Ok(packets)
}

/// The stored log from position `from`: at most `limit` entries, and no more than fits a frame.
pub fn read_log(disk: &dyn Disk, from: u64, limit: usize) -> Result<Reply, DiskError> {
    let (mut entries, mut bytes) = (Vec::new(), 0);
    for record in disk.load_from::<Page>(Table::Log.at(from)) {
        let (_, page) = record?;
        if entries.is_empty() && page.first_seq > from {
            return Ok(Reply::Pruned { oldest: page.first_seq });
        }
        for entry in page.into_entries().skip_while(|entry| entry.seq < from) {
            if entries.len() >= limit.min(MAX_ITEMS) || bytes >= MAX_REPLY_BYTES {
                return Ok(Reply::Entries(entries));
            }
            bytes += entry.transaction.payload().len();
            entries.push(entry);
        }
    }
    Ok(Reply::Entries(entries))
}
