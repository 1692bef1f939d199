//! What a replica keeps, and under which keys.

use std::collections::BTreeMap;
use std::ops::Range;

use bytes::Bytes;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::{ReplicaId, Round, View, codec};

/// A kind of record. The numbers are part of the stored format.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[repr(u8)]
#[non_exhaustive]
pub enum Table {
    /// Batches by author and index, as messages: whole, or packed.
    Batches = 1,
    /// Segments by author and index, likewise.
    Segments = 2,
    /// Headers by author and index, as messages: certificates, and tips whether committed or not.
    Certificates = 3,
    /// Committed blocks by height, as messages.
    Blocks = 4,
    /// Blocks voted for and not yet certified, by view.
    Candidates = 5,
    /// For each author, the newest header that this replica has held as a tip.
    HeaderVotes = 6,
    /// This replica's newest header.
    OwnHeader = 7,
    /// What consensus must not forget: the last view voted in and the newest certificates.
    Safety = 8,
    /// The bodies that clients have sent this replica, in numbered chunks.
    Inbox = 9,
    /// Blocks certified and not yet committed, by view, as messages.
    Certified = 10,
    /// Pages of the log, by the position of their last entry, as messages.
    Log = 11,
    /// Certified checkpoints by height, as messages.
    Checkpoints = 12,
    /// Pieces of snapshots, by height and index, as messages.
    Snapshots = 13,
    /// By height, where each certified snapshot stands in the other tables.
    Marks = 14,
    /// For each replica that has equivocated, the proof.
    Evidence = 15,
    /// The [`Fences`]. A store without them has not passed its roll call.
    Fences = 16,
    /// The [`Caveat`] on those, if there is one.
    Caveat = 17,
    /// The chunks of the inbox that may hold a body which no certified header covers. In a store
    /// without this record, all of them may.
    Custody = 18,
    /// By height, the first chunk of the inbox that is needed after each certified snapshot.
    InboxMarks = 19,
    /// By height, the height of the copy of the application's state on which a certified snapshot rests.
    StateMarks = 20,
    /// The first committee's charter and then, by the epoch that each begins, the handovers as messages.
    Epochs = 21,
    /// What this replica took into the epoch as a member of the one before, as messages.
    Carry = 22,
    /// A record that says that this replica has begun to vote in the epoch. The first has none.
    Entered = 23,
}

impl Table {
    /// The tables of which each epoch has its own. The others run through the whole log.
    pub const OF_EPOCH: [Self; 16] = [
        Self::Batches,
        Self::Segments,
        Self::Certificates,
        Self::Blocks,
        Self::Candidates,
        Self::HeaderVotes,
        Self::OwnHeader,
        Self::Safety,
        Self::Inbox,
        Self::Certified,
        Self::Evidence,
        Self::Fences,
        Self::Caveat,
        Self::Custody,
        Self::Carry,
        Self::Entered,
    ];

    /// The keys of all its runs.
    pub fn whole(self) -> Range<Key> {
        self.at(0)..self.of(ReplicaId(u16::MAX), u64::MAX)
    }

    /// The key of the record at `index` of `author`'s run.
    pub fn of(self, author: ReplicaId, index: u64) -> Key {
        Key { epoch: 0, table: self, author, index }
    }

    /// The key of the record at `index`, in a table that has no authors.
    pub fn at(self, index: u64) -> Key {
        self.of(ReplicaId(0), index)
    }

    /// The key of the record in a table that has only one.
    pub fn only(self) -> Key {
        self.at(0)
    }
}

/// Where a record is kept. The records of one table and author form a run, ordered by index.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Key {
    /// Its epoch, counted from that of the [`EpochView`] through which it is read or written. The stages
    /// leave this 0, for their own.
    pub epoch: i32,
    /// The kind of record.
    pub table: Table,
    /// Whose it is.
    pub author: ReplicaId,
    /// Its place in the run.
    pub index: u64,
}

impl Key {
    /// The stored form, which sorts as keys do. After the first epoch it starts with the epoch.
    pub fn to_bytes(self) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(16);
        if self.epoch != 0 {
            bytes.push(0x80);
            bytes.extend(self.epoch.to_be_bytes());
        }
        bytes.push(self.table as u8);
        bytes.extend(self.author.0.to_be_bytes());
        bytes.extend(self.index.to_be_bytes());
        bytes
    }

    /// The same place this many epochs later, if its table is one of [`Table::OF_EPOCH`].
    #[must_use]
    pub fn shifted(self, epochs: i32) -> Self {
        let moves = epochs != 0 && Table::OF_EPOCH.contains(&self.table);
        if moves { Self { epoch: self.epoch + epochs, ..self } } else { self }
    }

    /// The keys of its run that come before this one.
    pub fn earlier(self) -> Range<Key> {
        Key { index: 0, ..self }..self
    }

    /// The keys from this one to the end of its run.
    pub fn onwards(self) -> Range<Key> {
        self..Key { index: u64::MAX, ..self }
    }
}

/// Bounds on all that this key may have signed before this store began. All zero for a new key.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Fences {
    /// Sign nothing in consensus until a block from this view or later is certified.
    pub view: View,
    /// Propose no header in this round or before.
    pub round: Round,
    /// For each author, hold no tip below this index. Missing authors have no bound.
    pub votes: Vec<u64>,
    /// Make no batch or segment below this index.
    pub parts: u64,
}

/// Why a store's [`Fences`] are not to be taken as they stand.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Caveat {
    /// Peers hold newer signatures of this key than the store does. It must rejoin.
    Outdated,
    /// So many replicas were rejoining at once that no quorum could pass their fences. Only what
    /// peers reported is ruled out.
    Lifted,
    /// The epoch before ended in the middle of a rejoin, which must therefore be done again.
    Unfinished,
}

impl Caveat {
    /// The one in `disk`, if any.
    pub fn load(disk: &dyn Disk) -> Result<Option<Self>, DiskError> {
        disk.load(Table::Caveat.only())
    }
}

impl Fences {
    /// Those in `disk`, or none at all.
    pub fn load(disk: &dyn Disk) -> Result<Self, DiskError> {
        Ok(disk.load(Table::Fences.only())?.unwrap_or_default())
    }
}

/// A change to the store.
#[derive(Clone, Debug)]
pub enum Write {
    /// Sets a record.
    Put(Key, Bytes),
    /// Removes a record.
    Delete(Key),
    /// Removes the records in a range.
    DeleteRange(Range<Key>),
}

impl Write {
    /// The same change, this many epochs later.
    #[must_use]
    pub fn shifted(self, epochs: i32) -> Self {
        match self {
            Self::Put(key, value) => Self::Put(key.shifted(epochs), value),
            Self::Delete(key) => Self::Delete(key.shifted(epochs)),
            Self::DeleteRange(it) => {
                Self::DeleteRange(it.start.shifted(epochs)..it.end.shifted(epochs))
            }
        }
    }
}

/// The store could not be read, or holds something that no replica would have written.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{0}")]
pub struct DiskError(pub String);

impl DiskError {
    /// The record under `key` is not what it must be.
    pub fn damaged(key: Key, problem: impl std::fmt::Display) -> Self {
        let Key { table, author, index, .. } = key;
        Self(format!("the store is damaged: record {table:?}/{author}/{index}: {problem}"))
    }
}

/// Records with their keys, read lazily.
pub type Records<'a> = Box<dyn DoubleEndedIterator<Item = Result<(Key, Bytes), DiskError>> + 'a>;

/// Read access to the store, for recovery and for answering requests.
pub trait Disk {
    /// The record under `key`.
    fn get(&self, key: Key) -> Result<Option<Bytes>, DiskError>;

    /// The records in `range`, which lies within one run.
    fn scan(&self, range: Range<Key>) -> Records<'_>;
}

impl dyn Disk + '_ {
    /// The decoded record under `key`, if there is one.
    pub fn load<T: DeserializeOwned>(&self, key: Key) -> Result<Option<T>, DiskError> {
        self.get(key)?.map(|bytes| decode(key, &bytes)).transpose()
    }

    /// The decoded records from `first` to the end of its run.
    pub fn load_from<T: DeserializeOwned>(
        &self,
        first: Key,
    ) -> impl DoubleEndedIterator<Item = Result<(Key, T), DiskError>> {
        self.scan(first.onwards())
            .map(|record| record.and_then(|(key, bytes)| Ok((key, decode(key, &bytes)?))))
    }
}

fn decode<T: DeserializeOwned>(key: Key, bytes: &[u8]) -> Result<T, DiskError> {
    codec::decode(bytes).map_err(|error| DiskError::damaged(key, error))
}

/// A store as the stages of one epoch see it.
#[derive(Clone, Copy)]
pub struct EpochView<'a> {
    disk: &'a dyn Disk,
    epoch: i32,
}

impl<'a> EpochView<'a> {
    /// The view of `disk` from `epoch`.
    pub fn new(disk: &'a dyn Disk, epoch: u32) -> Self {
        Self { disk, epoch: epoch.cast_signed() }
    }
}

impl Disk for EpochView<'_> {
    fn get(&self, key: Key) -> Result<Option<Bytes>, DiskError> {
        self.disk.get(key.shifted(self.epoch))
    }

    fn scan(&self, range: Range<Key>) -> Records<'_> {
        let records =
            self.disk.scan(range.start.shifted(self.epoch)..range.end.shifted(self.epoch));
        Box::new(records.map(|record| record.map(|(key, value)| (key.shifted(-self.epoch), value))))
    }
}

impl std::fmt::Debug for EpochView<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("EpochView").field(&self.epoch).finish()
    }
}

/// A store in memory, for tests and simulation.
#[derive(Clone, Debug, Default)]
pub struct MemoryDisk(BTreeMap<Key, Bytes>);

impl MemoryDisk {
    /// Applies one change.
    pub fn apply(&mut self, write: Write) {
        match write {
            Write::Put(key, value) => drop(self.0.insert(key, value)),
            Write::Delete(key) => drop(self.0.remove(&key)),
            Write::DeleteRange(range) => self.0.extract_if(range, |_, _| true).for_each(drop),
        }
    }

    /// The size of all the records.
    pub fn bytes(&self) -> usize {
        self.0.values().map(Bytes::len).sum()
    }
}

impl Disk for MemoryDisk {
    fn get(&self, key: Key) -> Result<Option<Bytes>, DiskError> {
        Ok(self.0.get(&key).cloned())
    }

    fn scan(&self, range: Range<Key>) -> Records<'_> {
        Box::new(self.0.range(range).map(|(key, value)| Ok((*key, value.clone()))))
    }
}
