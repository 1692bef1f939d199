//! Answering requests from the store, without troubling any stage.

use flashorder_types::client::{MAX_ITEMS, Reply};
use flashorder_types::machine::{Packet, Recipient};
use flashorder_types::messages::{Attendance, Fetch, Lane, Message, Run, SignedHeader, Stored};
use flashorder_types::storage::{Disk, DiskError, Table};
use flashorder_types::{Committee, Entry, MAX_REPLICAS, Page, ReplicaId, TxId};

/// The most records, and roughly the most bytes, in the answer to one request from a peer.
const MAX_RECORDS: u64 = 256;
const MAX_BYTES: usize = 2 << 20;

/// Roughly the most payload in one reply to a client. With the largest payload and the entries'
/// other fields on top, it still fits a frame.
const MAX_REPLY_BYTES: usize = 512 << 10;

/// The stored messages that `peer` asks for, as many as the limits allow.
pub fn serve(disk: &dyn Disk, peer: ReplicaId, fetch: Fetch) -> Result<Vec<Packet>, DiskError> {
    let (to, first, count) =
        (Recipient::One(peer), fetch.run.key(fetch.from), fetch.count.min(MAX_RECORDS));
    // A replica that has not passed its roll call holds signatures that must not leave it.
    let is_member = disk.get(Table::Fences.only())?.is_some();
    let records = match fetch.run {
        Run::RollCall => {
            let answer = attendance(disk, fetch.from, is_member)?;
            return Ok(vec![Packet::new(to, &Message::Attendance(answer.into()))]);
        }
        _ if !is_member => return Ok(Vec::new()),
        Run::Log => Box::new(disk.scan(first.earlier()).rev()),
        _ => disk.scan(first..fetch.run.key(fetch.from.saturating_add(count))),
    };
    let (mut packets, mut bytes) = (Vec::new(), 0);
    for record in records.take(count as usize) {
        let (_, frame) = record?;
        bytes += frame.len();
        packets.push(Packet { to, lane: Lane::Sync, frame });
        if bytes >= MAX_BYTES {
            break;
        }
    }
    Ok(packets)
}

fn attendance(disk: &dyn Disk, nonce: u64, is_member: bool) -> Result<Attendance, DiskError> {
    let mut answer = Attendance { nonce, progress: Default::default(), headers: Vec::new() };
    if is_member {
        let voted =
            (0..MAX_REPLICAS as u16).map(|author| Table::HeaderVotes.of(ReplicaId(author), 0));
        for key in voted.chain([Table::OwnHeader.only()]) {
            answer.headers.extend(SignedHeader::load(disk, key)?.as_deref().cloned());
        }
        answer.headers.sort_by_key(|signed| signed.header.author);
        answer.progress = flashorder_consensus::stored_progress(disk)?;
    }
    Ok(answer)
}

/// The stored log from position `from`: at most `limit` entries, and no more than fits a frame.
pub fn read_log(disk: &dyn Disk, from: u64, limit: usize) -> Result<Reply, DiskError> {
    let (mut entries, mut bytes) = (Vec::<Entry>::new(), 0);
    for record in disk.load_from(Table::Log.at(from)) {
        let (key, message) = record?;
        let page = Page::unwrap(message).ok_or_else(|| DiskError::damaged(key, "wrong kind"))?;
        let next = entries.last().map_or(from, |last| last.seq + 1);
        if page.first_seq > next {
            // What lies between was deleted, or skipped by way of a snapshot.
            let oldest = page.first_seq;
            return Ok(if entries.is_empty() {
                Reply::Pruned { oldest }
            } else {
                Reply::Entries(entries)
            });
        }
        let page = std::sync::Arc::unwrap_or_clone(page);
        for entry in page.into_entries().skip_while(|entry| entry.seq < next) {
            if entries.len() >= limit.min(MAX_ITEMS) || bytes >= MAX_REPLY_BYTES {
                return Ok(Reply::Entries(entries));
            }
            bytes += entry.transaction.payload().len();
            entries.push(entry);
        }
    }
    Ok(Reply::Entries(entries))
}

/// Searches the stored log for a transaction that is no longer remembered. There is no index, but an
/// id tells its expiry, so this reads only the pages from within one lifetime before that.
pub fn find_in_log(
    disk: &dyn Disk,
    committee: &Committee,
    id: TxId,
) -> Result<Option<Entry>, DiskError> {
    let earliest = id.expiry().before(flashorder_observation::memory(committee));
    let pages_from = |seq| Page::load_from(disk, Table::Log.at(seq));
    let last = pages_from(0).next_back().transpose()?;
    let (mut low, mut high) = (0, last.map_or(0, |page| page.end_seq()));
    while low < high {
        let middle = low + (high - low) / 2;
        match pages_from(middle).next().transpose()? {
            Some(page) if page.time < earliest => low = page.end_seq(),
            _ => high = middle,
        }
    }
    for page in pages_from(low) {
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
