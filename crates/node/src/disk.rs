//! The embedded store, as the stages see it.

use std::ops::Range;

use bytes::Bytes;
use flashorder_config::NodeConfig;
use flashorder_store::{Change, Options, Store, StoreError};
use flashorder_types::storage::{Disk, DiskError, Key, Records, Write};

use crate::NodeError;
use crate::setup::Setup;

/// Opens a stopped replica's store, to read it. While the replica runs, the error
/// [is locked](NodeError::is_locked).
pub fn open_store(config: &NodeConfig) -> Result<impl Disk + use<>, NodeError> {
    if std::fs::read_dir(&config.data_dir).map_or(true, |mut files| files.next().is_none()) {
        return Err(NodeError::NoStore(config.data_dir.clone()));
    }
    Ok(StoreDisk::open(&config.into())?)
}

#[derive(Clone)]
pub(crate) struct StoreDisk(Store);

impl StoreDisk {
    /// Opens the replica's store, which belongs to one key and one log.
    pub(crate) fn open(setup: &Setup) -> Result<Self, StoreError> {
        let identity =
            [setup.identity.committee.first_digest().0, setup.key.verifying_key().to_bytes()];
        let options = Options::default().fsync(setup.fsync);
        Store::open(&setup.data_dir, identity.as_flattened(), options).map(Self)
    }

    pub(crate) fn commit(&self, writes: Vec<Write>, sync: bool) -> Result<(), StoreError> {
        let bytes = |key: Key| Bytes::from(key.to_bytes());
        let change = |write| match write {
            Write::Put(key, value) => Change::Put(bytes(key), value),
            Write::Delete(key) => Change::Delete(bytes(key)),
            Write::DeleteRange(range) => Change::DeleteRange(bytes(range.start), bytes(range.end)),
        };
        self.0.commit(writes.into_iter().map(change).collect(), sync)
    }
}

impl Disk for StoreDisk {
    fn get(&self, key: Key) -> Result<Option<Bytes>, DiskError> {
        self.0.get(&key.to_bytes()).map_err(|error| DiskError(error.to_string()))
    }

    fn scan(&self, range: Range<Key>) -> Records<'_> {
        let records = self.0.range(&range.start.to_bytes(), &range.end.to_bytes());
        Box::new(records.map(move |record| {
            let (key, value) = record.map_err(|error| DiskError(error.to_string()))?;
            let index = key.last_chunk().copied().map(u64::from_be_bytes);
            let index =
                index.ok_or_else(|| DiskError::damaged(range.start, "a key is too short"))?;
            Ok((Key { index, ..range.start }, value))
        }))
    }
}
