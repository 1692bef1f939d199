//! Answering peers' requests from the store, without troubling any stage.

use bytes::Bytes;
use flashorder_types::machine::{Packet, Recipient};
use flashorder_types::messages::{
    Attendance, Fetch, Lane, Message, Part, Run, SignedHeader, Stored,
};
use flashorder_types::storage::{Caveat, Disk, DiskError, Table};
use flashorder_types::{MAX_REPLICAS, ReplicaId, codec};

/// The stored messages that `peer` asks for. `disk` must be the view from the present epoch.
pub fn serve(disk: &dyn Disk, peer: ReplicaId, fetch: Fetch) -> Result<Vec<Packet>, DiskError> {
    let to = Recipient::One(peer);
    // A replica that has not passed its roll call holds signatures that must not leave it.
    let is_member =
        disk.get(Table::Fences.only())?.is_some() && Caveat::load(disk)? != Some(Caveat::Outdated);
    if fetch.run == Run::RollCall {
        let answer = attendance(disk, fetch.from, is_member)?;
        return Ok(vec![Packet::new(to, &Message::Attendance(answer.into()))]);
    }
    let frames = if is_member { records(disk, fetch)? } else { Vec::new() };
    Ok(frames.into_iter().map(|frame| Packet { to, lane: Lane::Sync, frame }).collect())
}

/// The frames of the records that `fetch` names, as many as the limits allow.
pub(crate) fn records(disk: &dyn Disk, fetch: Fetch) -> Result<Vec<Bytes>, DiskError> {
    let (first, count) = (fetch.run.key(fetch.from), fetch.count.min(Fetch::MAX_RECORDS));
    let records = match fetch.run {
        Run::Log => Box::new(disk.scan(first.earlier()).rev()),
        _ => disk.scan(first..fetch.run.key(fetch.from.saturating_add(count))),
    };
    let (mut frames, mut bytes) = (Vec::new(), 0);
    for record in records.take(count as usize) {
        let (key, mut frame) = record?;
        if let Run::Parts(..) = fetch.run
            && let packed @ Message::PackedPart(_) =
                codec::decode(&frame).map_err(|it| DiskError::damaged(key, it))?
        {
            let Some(part) = Part::open(disk, key, packed)? else { continue };
            frame = part.whole();
        }
        bytes += frame.len();
        frames.push(frame);
        if bytes >= Fetch::MAX_BYTES {
            break;
        }
    }
    Ok(frames)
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
