//! Answering a follower from the store, without troubling any stage.

use std::cell::RefCell;

use bytes::Bytes;
use flashorder_mempool::{Frontier, Source};
use flashorder_types::client::MAX_HANDOVERS;
use flashorder_types::codec::{self, Blob, DecodeError, Raw, at_most};
use flashorder_types::messages::{
    Block, CertifiedBlock, Fetch, Message, Part, PartKind, Reading, Run, Stored, Verified, Vertex,
    Wanted,
};
use flashorder_types::storage::{Disk, DiskError, EpochView, Key, Table};
use flashorder_types::{Committee, ReplicaId};
use serde::Deserialize;

use crate::Membership;
use crate::membership::newest_snapshot;
use crate::serve::records;

/// The most blocks whose evidence is in one answer, and the most checkpoints.
pub(super) const MAX_BLOCKS: usize = 64;
/// No honest answer has more messages, for the smallest takes over 32 bytes.
const MAX_MESSAGES: usize = 2 * Fetch::MAX_BYTES / 32;
/// No block has more records of one author: its headers, batches and segments.
const MAX_RECORDS_EACH: usize = 512;
/// The most blocks that are looked at for a commit proof.
const MAX_PROOF: usize = 1_024;

/// The encoded list of messages that answer `question`. All are committed or certified, so a store may
/// give them before it has passed its roll call.
pub fn answer(
    disk: &dyn Disk,
    membership: &Membership,
    question: &Message,
) -> Result<Bytes, DiskError> {
    let frames = frames(disk, membership, question)?;
    Ok(codec::encode(&frames.into_iter().map(Blob).collect::<Vec<_>>()))
}

/// The messages in an [`answer`]. None has been checked.
pub fn decode_answer(answer: &[u8]) -> Result<Vec<Message>, DecodeError> {
    #[derive(Deserialize)]
    struct Frames<'a>(
        #[serde(borrow, deserialize_with = "at_most::<_, _, MAX_MESSAGES>")] Vec<Raw<'a>>,
    );
    codec::decode::<Frames>(answer)?.0.into_iter().map(|frame| codec::decode(frame.0)).collect()
}

fn frames(
    disk: &dyn Disk,
    membership: &Membership,
    question: &Message,
) -> Result<Vec<Bytes>, DiskError> {
    let pull = match question {
        Message::Fetch(fetch @ Fetch { run: Run::Snapshot(_) | Run::Log, .. }) => {
            return records(disk, *fetch);
        }
        Message::Pull(pull) => pull,
        _ => return Ok(Vec::new()),
    };
    let newer = Table::Epochs.at(u64::from(pull.known) + 1);
    let mut frames = frames_in(disk, newer, u64::MAX, MAX_HANDOVERS)?;
    let voting = membership.signer().map(|it| Message::Voting(it.committee().epoch()));
    frames.extend(voting.as_ref().map(codec::encode));
    match &pull.wanted {
        Wanted::Nothing => {}
        Wanted::Carry(epoch, index) if membership.lineage.get(*epoch).is_some() => {
            frames.extend(EpochView::new(disk, *epoch).get(Table::Carry.at(*index))?);
        }
        Wanted::Carry(..) => {}
        Wanted::Blocks(reading) => {
            let committee = membership.lineage.get(reading.epoch).filter(|it| {
                reading.cut.0.len() == it.size()
                    && reading.records as usize <= MAX_RECORDS_EACH * it.size()
            });
            if let Some(committee) = committee {
                frames.extend(blocks(&EpochView::new(disk, reading.epoch), committee, reading)?);
            }
            let snapshot = newest_snapshot(disk)?.map(|it| Message::Checkpoint(it.share()));
            frames.extend(snapshot.as_ref().map(codec::encode));
        }
    }
    Ok(frames)
}

/// At most `count` records from `first`, up to the one before index `end`.
fn frames_in(disk: &dyn Disk, first: Key, end: u64, count: usize) -> Result<Vec<Bytes>, DiskError> {
    let range = first..Key { index: end.max(first.index), ..first };
    disk.scan(range).take(count).map(|record| Ok(record?.1)).collect()
}

fn blocks(disk: &dyn Disk, committee: &Committee, from: &Reading) -> Result<Vec<Bytes>, DiskError> {
    let mut frontier = Frontier::at(from.height, &from.cut);
    let copied = Copied { skip: from.records as usize, ..Copied::default() };
    let (copier, mut last) = (Copier { disk, copied: RefCell::new(copied) }, None);
    let encode = |block: &Verified<CertifiedBlock>| codec::encode(&Message::Block(block.share()));
    let stored = CertifiedBlock::load_from(disk, Table::Blocks.at(from.height.next().0));
    for certified in stored.take(MAX_BLOCKS) {
        let certified = certified?;
        if certified.block.height() != frontier.height().next() {
            break;
        }
        copier.copied.borrow_mut().frames.push(encode(&certified));
        if frontier.advance(&last.insert(certified).block, committee, &copier)?.is_none() {
            break;
        }
    }
    let mut frames = copier.copied.into_inner().frames;
    if let Some(last) = last {
        frames.extend(commit_proof(disk, &last.block)?.iter().map(encode));
    }
    let first = Table::Checkpoints.at(from.certified.next().0);
    frames.extend(frames_in(disk, first, frontier.height().next().0, MAX_BLOCKS)?);
    Ok(frames)
}

/// Certified descendants of `block`, the last from the view right after its parent's. Empty if the
/// store has no such chain, as when the replica took the block from a snapshot.
pub fn commit_proof(
    disk: &dyn Disk,
    block: &Block,
) -> Result<Vec<Verified<CertifiedBlock>>, DiskError> {
    let committed = CertifiedBlock::load_from(disk, Table::Blocks.at(block.height().next().0));
    let uncommitted = CertifiedBlock::load_from(disk, Table::Certified.at(block.view.0));
    let (mut proof, mut tip) = (Vec::new(), block.id());
    for child in committed.chain(uncommitted).take(MAX_PROOF) {
        let child = child?;
        if child.block.parent == tip {
            tip = child.block.id();
            proof.push(child.clone());
            if child.block.is_consecutive() {
                return Ok(proof);
            }
        }
    }
    Ok(Vec::new())
}

#[derive(Default)]
struct Copied {
    frames: Vec<Bytes>,
    bytes: usize,
    /// How many more records the asker has already.
    skip: usize,
}

/// Copies each record that a block is found to need, and finds no more once the answer is full.
struct Copier<'a> {
    disk: &'a dyn Disk,
    copied: RefCell<Copied>,
}

impl Copier<'_> {
    fn copy<T>(
        &self,
        load: impl FnOnce() -> Result<Option<T>, DiskError>,
        encode: impl FnOnce(&T) -> Bytes,
    ) -> Result<Option<T>, DiskError> {
        let copied = &mut *self.copied.borrow_mut();
        let Some(found) = (copied.bytes < Fetch::MAX_BYTES).then(load).transpose()?.flatten()
        else {
            return Ok(None);
        };
        match copied.skip.checked_sub(1) {
            Some(left) => copied.skip = left,
            None => copied.bytes += copied.frames.push_mut(encode(&found)).len(),
        }
        Ok(Some(found))
    }
}

impl Source for Copier<'_> {
    type Error = DiskError;

    fn vertex(&self, author: ReplicaId, index: u64) -> Result<Option<Verified<Vertex>>, DiskError> {
        self.copy(|| self.disk.vertex(author, index), |it| codec::encode(&it.message()))
    }

    fn part(
        &self,
        kind: PartKind,
        author: ReplicaId,
        index: u64,
    ) -> Result<Option<Verified<Part>>, DiskError> {
        self.copy(|| self.disk.part(kind, author, index), |it| it.whole())
    }
}
