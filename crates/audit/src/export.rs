//! Writing a bundle from a replica's store.

use std::cell::RefCell;
use std::io::{self, Write};
use std::ops::Range;

use flashorder_checkpointer::{Base, Snapshot, snapshot_heights};
use flashorder_mempool::{Frontier, Source};
use flashorder_replica::commit_proof;
use flashorder_types::epoch::Lineage;
use flashorder_types::messages::{
    Block, CertifiedBlock, CertifiedCheckpoint, Chunk, Message, Part, PartKind, Run, Stored,
    Verified, Vertex,
};
use flashorder_types::storage::{Disk, DiskError, EpochView, Key, Table};
use flashorder_types::{Committee, Cut, Height, Page, ReplicaId};
use serde::Serialize;

use crate::format::Writer;
use crate::manifest::{Description, Manifest};

/// What [`export`] wrote.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Exported {
    /// The first log position that the bundle proves.
    pub from: u64,
    /// The position after the last.
    pub to: u64,
    /// The bundle's size.
    pub bytes: u64,
    /// How many entries at the end of the replica's log no certified checkpoint covers yet.
    pub uncertified: u64,
}

/// Why a bundle was not written, or not finished.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ExportError {
    /// The range holds nothing.
    #[error("the range from {from} to {to} is empty; `to` is the position after the last wanted")]
    Empty {
        /// Its start.
        from: u64,
        /// Its end.
        to: u64,
    },
    /// The range starts before what is kept.
    #[error(
        "the evidence for position {from} has been pruned; the oldest position kept is {oldest}"
    )]
    Pruned {
        /// Its start.
        from: u64,
        /// The oldest position kept.
        oldest: u64,
    },
    /// The range goes beyond the certified log.
    #[error(
        "position {position} is not certified: this replica's certified log has {certified} entries"
    )]
    Uncertified {
        /// The position wanted.
        position: u64,
        /// The length of the certified log.
        certified: u64,
    },
    /// The store lacks this record.
    #[error("the store lacks {0}; if it was pruned during the export, try a later range")]
    Missing(String),
    /// The store could not be read.
    #[error(transparent)]
    Disk(#[from] DiskError),
    /// The bundle could not be written.
    #[error("cannot write the bundle: {0}")]
    Write(#[from] io::Error),
}

impl ExportError {
    /// Whether the range was at fault. If so, nothing was written.
    pub fn is_usage(&self) -> bool {
        matches!(self, Self::Empty { .. } | Self::Pruned { .. } | Self::Uncertified { .. })
    }
}

type Certified = Verified<CertifiedCheckpoint>;

/// Streams to `out` the evidence for the log positions in `range`, widened back to genesis or a
/// certified snapshot and forward to a certified checkpoint.
///
/// An end of `u64::MAX` means the newest checkpoint, and `0..u64::MAX` all that is retained. A
/// range that cannot be served is refused before any byte is written. `committee` is any of the log's.
pub fn export(
    disk: &dyn Disk,
    committee: &Committee,
    range: Range<u64>,
    out: &mut dyn Write,
) -> Result<Exported, ExportError> {
    if range.is_empty() {
        return Err(ExportError::Empty { from: range.start, to: range.end });
    }
    let unknown = || ExportError::Missing("the committees before the one in the file".into());
    let lineage = Lineage::load(disk, &committee.clone().into())?.ok_or_else(unknown)?;
    let first = find_start(disk, lineage.first(), &range)?;
    let newest = CertifiedCheckpoint::load_from(disk, Table::Checkpoints.at(0)).next_back();
    let newest = newest.transpose()?;
    let last = find_end(disk, &range, height(&first), newest.clone())?;
    let logged = disk.scan(Table::Log.at(0).onwards()).next_back().transpose()?;
    let uncertified = logged.map_or(0, |(key, _)| key.index + 1).saturating_sub(entries(&newest));

    let (start, end) = (height(&first), height(&last));
    let manifest = Manifest { committee: Description::of(lineage.first()), start, end };
    let mut writer = Writer::new(out)?;
    writer.record(&serde_json::to_vec(&manifest).map_err(io::Error::other)?)?;
    for handover in lineage.since(0).iter().filter(|it| it.height() < end.max(start.next())) {
        writer.message(&Message::Handover(handover.clone()))?;
    }
    let mut committee = lineage.at(start);
    let (mut block, mut frontier) = match &first {
        Some(certified) => write_snapshot(disk, certified, &mut writer)?,
        None => (Block::genesis(committee.size()), Frontier::genesis(committee.size())),
    };

    let mut copier =
        Copier { disk: EpochView::new(disk, committee.epoch()), writer: RefCell::new(writer) };
    for height in start.0 + 1..=end.0 {
        if lineage.at(Height(height)).epoch() > committee.epoch() {
            committee = lineage.at(Height(height));
            frontier = Frontier::at(block.height(), &Cut::empty(committee.size()));
            copier.disk = EpochView::new(disk, committee.epoch());
        }
        let certified: Verified<CertifiedBlock> = require(&copier.disk, Table::Blocks.at(height))?;
        copier.write(&Message::Block(certified.share()))?;
        if frontier.advance(&certified.block, committee, &copier)?.is_none() {
            return Err(ExportError::Missing(format!("some of what block {height} commits")));
        }
        if let Some(checkpoint) = CertifiedCheckpoint::load(disk, Table::Checkpoints.at(height))? {
            copier.write(&Message::Checkpoint(checkpoint.share()))?;
        }
        block.clone_from(&certified.block);
    }
    let starts_epoch = first.as_ref().is_some_and(|it| it.checkpoint.successor.is_some());
    if last.is_some() && (start < end || !starts_epoch) {
        for child in commit_proof(&copier.disk, &block)? {
            copier.write(&Message::Block(child.share()))?;
        }
    }
    let bytes = copier.writer.into_inner().finish()?;
    Ok(Exported { from: entries(&first), to: entries(&last), bytes, uncertified })
}

fn height(certified: &Option<Certified>) -> Height {
    certified.as_ref().map_or(Height(0), |it| it.checkpoint.height)
}

fn entries(certified: &Option<Certified>) -> u64 {
    certified.as_ref().map_or(0, |it| it.checkpoint.entries)
}

fn require<T: Stored>(disk: &dyn Disk, key: Key) -> Result<Verified<T>, ExportError> {
    let missing = || ExportError::Missing(format!("record {:?}/{}", key.table, key.index));
    T::load(disk, key)?.ok_or_else(missing)
}

/// The snapshot to start from, or none for genesis.
fn find_start(
    disk: &dyn Disk,
    committee: &Committee,
    range: &Range<u64>,
) -> Result<Option<Certified>, ExportError> {
    let has_genesis = match CertifiedBlock::load(disk, Table::Blocks.at(1))? {
        Some(first) => {
            Frontier::genesis(committee.size()).advance(&first.block, committee, disk)?.is_some()
        }
        None => snapshot_heights(disk).next().is_none(),
    };
    if has_genesis && range.start == 0 {
        return Ok(None);
    }
    let mut best = None;
    for height in snapshot_heights(disk) {
        let certified: Certified = require(disk, Table::Checkpoints.at(height?.0))?;
        let oldest = certified.checkpoint.entries;
        if *range == (0..u64::MAX) {
            return Ok(Some(certified));
        }
        if oldest > range.start {
            if best.is_none() && !has_genesis {
                return Err(ExportError::Pruned { from: range.start, oldest });
            }
            break;
        }
        best = Some(certified);
    }
    Ok(best)
}

/// The checkpoint to end at, or none if nothing has been certified and nothing was asked for.
fn find_end(
    disk: &dyn Disk,
    range: &Range<u64>,
    start: Height,
    newest: Option<Certified>,
) -> Result<Option<Certified>, ExportError> {
    let certified = entries(&newest);
    if range.end == u64::MAX {
        if range.start > 0 && range.start >= certified {
            return Err(ExportError::Uncertified { position: range.start, certified });
        }
        return Ok(newest);
    }
    for stored in CertifiedCheckpoint::load_from(disk, Table::Checkpoints.at(start.0)) {
        let stored = stored?;
        if stored.checkpoint.entries >= range.end {
            return Ok(Some(stored));
        }
    }
    Err(ExportError::Uncertified { position: range.end - 1, certified })
}

fn write_snapshot(
    disk: &dyn Disk,
    certified: &Certified,
    writer: &mut Writer,
) -> Result<(Block, Frontier), ExportError> {
    let checkpoint = &certified.checkpoint;
    let snapshot = Snapshot::load(disk, checkpoint)?;
    writer.message(&Message::Checkpoint(certified.share()))?;
    for index in 0.. {
        let chunk: Verified<Chunk> = require(disk, Run::Snapshot(checkpoint.height).key(index))?;
        writer.message(&Message::Chunk(chunk.share()))?;
        if chunk.next.is_none() {
            break;
        }
    }
    for key in snapshot.base.iter().flat_map(Base::keys) {
        writer.message(&Message::Chunk(require::<Chunk>(disk, key)?.share()))?;
    }
    let mut next = snapshot.log_start();
    let mut pages = Page::load_from(disk, Table::Log.at(next));
    while next < checkpoint.entries {
        let page = pages.next().transpose()?.filter(|page| page.first_seq == next);
        let page = page.ok_or_else(|| ExportError::Missing(format!("log position {next}")))?;
        writer.message(&Message::Page(page.share()))?;
        next = page.end_seq();
    }
    Ok((snapshot.block, snapshot.frontier))
}

/// Writes each record as [`Frontier::advance`] asks for it. A verifier asks in the same order, so
/// it needs no index, and there is one valid order.
struct Copier<'a, 'w> {
    disk: EpochView<'a>,
    writer: RefCell<Writer<'w>>,
}

impl Copier<'_, '_> {
    fn write(&self, message: &Message) -> io::Result<()> {
        self.writer.borrow_mut().message(message)
    }
}

impl Source for Copier<'_, '_> {
    type Error = ExportError;

    fn vertex(
        &self,
        author: ReplicaId,
        index: u64,
    ) -> Result<Option<Verified<Vertex>>, ExportError> {
        let found = (&self.disk as &dyn Disk).vertex(author, index)?;
        found.iter().try_for_each(|it| self.write(&it.message()))?;
        Ok(found)
    }

    fn part(
        &self,
        kind: PartKind,
        author: ReplicaId,
        index: u64,
    ) -> Result<Option<Verified<Part>>, ExportError> {
        let found = (&self.disk as &dyn Disk).part(kind, author, index)?;
        found.iter().try_for_each(|it| self.write(&Message::Part(it.share())))?;
        Ok(found)
    }
}
