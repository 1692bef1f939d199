//! Answering peers' requests from the store, without troubling any stage.

use flashorder_types::machine::{Packet, Recipient};
use flashorder_types::messages::{
    Attendance, Fetch, Lane, Message, Part, Run, SignedHeader, Stored,
};
use flashorder_types::storage::{Caveat, Disk, DiskError, Table};
use flashorder_types::{MAX_REPLICAS, ReplicaId, codec};

/// The stored messages that `peer` asks for, as many as the limits allow.
pub fn serve(disk: &dyn Disk, peer: ReplicaId, fetch: Fetch) -> Result<Vec<Packet>, DiskError> {
    let (to, first, count) =
        (Recipient::One(peer), fetch.run.key(fetch.from), fetch.count.min(Fetch::MAX_RECORDS));
    // A replica that has not passed its roll call holds signatures that must not leave it.
    let is_member =
        disk.get(Table::Fences.only())?.is_some() && Caveat::load(disk)? != Some(Caveat::Outdated);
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
        let (key, mut frame) = record?;
        if let Run::Parts(..) = fetch.run
            && let packed @ Message::PackedPart(_) =
                codec::decode(&frame).map_err(|it| DiskError::damaged(key, it))?
        {
            let Some(part) = Part::open(disk, key, packed)? else { continue };
            frame = part.whole();
        }
        bytes += frame.len();
        packets.push(Packet { to, lane: Lane::Sync, frame });
        if bytes >= Fetch::MAX_BYTES {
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
