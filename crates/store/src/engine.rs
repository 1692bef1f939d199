//! The fjall database: its settings, numbered commits, and the write buffer's bound.
//!
//! The caller's keys are stored behind a 1. Behind a 0 are big-endian commit numbers: number 0
//! holds the identity for good, and commit n writes its own number and removes n − 1. So an intact
//! store has exactly two, and losing commits from the middle of the history leaves a third.

use std::{
    collections::BTreeMap,
    path::Path,
    sync::{Mutex, MutexGuard, PoisonError},
    thread,
    time::Duration,
};

use bytes::Bytes;
use fjall::{
    CompressionType, Database, Keyspace, KeyspaceCreateOptions, KvSeparationOptions, PersistMode,
    Readable, Snapshot, compaction::Leveled, config::CompressionPolicy,
};

use crate::{
    Change, ErrorKind, MAX_KEY, MAX_VALUE,
    directory::{Directory, HighWater},
    error::Result,
    format::{commit_key, commit_number, data_key},
    journal,
};

const WRITE_BUFFER: u64 = 8 << 20;
/// What the write buffer may grow to while the worker is busy with the one before, as it is for all
/// of a major compaction. Only then does a commit wait.
const MAX_WRITE_BUFFER: u64 = 64 << 20;
const CACHE: u64 = 8 << 20;
/// About what an entry costs in the write buffer besides its key and value.
const ENTRY_OVERHEAD: u64 = 200;
const KEYSPACE: &str = "store";

fn settings() -> KeyspaceCreateOptions {
    let blobs = KvSeparationOptions::default()
        .compression(CompressionType::None)
        // Keeps the index, which is all that compaction rewrites, to a few dozen bytes a key.
        .separation_threshold(256)
        // Values die oldest first, so most files empty by themselves; copy only out of a file that
        // a few long-lived values keep alive.
        .staleness_threshold(0.8)
        .age_cutoff(1.0);
    KeyspaceCreateOptions::default()
        .with_kv_separation(Some(blobs))
        .data_block_compression_policy(CompressionPolicy::disabled())
        .index_block_compression_policy(CompressionPolicy::disabled())
        .compaction_strategy(std::sync::Arc::new(
            Leveled::default().with_table_target_size(1 << 20),
        ))
        // `Engine::rotate` does this job. fjall would let the buffer grow without bound while its
        // one worker is busy, and that worker can block on its own full queue of rotation requests.
        .max_memtable_size(u64::MAX)
}

pub(crate) struct Engine {
    /// The state after the last commit. fjall's own reads can see half of a batch.
    visible: Mutex<Snapshot>,
    writer: Mutex<Writer>,
    pub(crate) keyspace: Keyspace,
    database: Database,
    fsync: bool,
    /// Last, so that the lock is released after the database has closed.
    pub(crate) directory: Directory,
}

pub(crate) struct Writer {
    commits: u64,
    pub(crate) high_water: HighWater,
    buffered: u64,
    pub(crate) rotations: u64,
    /// Bytes deleted or overwritten since space was last reclaimed. Stored with each commit.
    pub(crate) garbage: u64,
    pub(crate) failure: Option<ErrorKind>,
}

impl Engine {
    pub(crate) fn open(path: &Path, identity: &[u8], fsync: bool) -> Result<Self> {
        let directory = Directory::claim(path, identity)?;
        let (high_water, synced) = directory.high_water()?;
        let trimmed = (!directory.is_new).then(|| journal::trim(&directory, synced)).transpose()?;
        let database = Database::builder(directory.database())
            .cache_size(CACHE)
            .worker_threads(1)
            .max_cached_files(Some(64))
            .journal_compression(CompressionType::None)
            .open()
            .map_err(ErrorKind::fjall)?;
        if !directory.is_new && !database.keyspace_exists(KEYSPACE) {
            return Err(ErrorKind::damaged("the database is empty"));
        }
        let keyspace = database.keyspace(KEYSPACE, settings).map_err(ErrorKind::fjall)?;
        if directory.is_new {
            let mut batch = database.batch().durability(Some(PersistMode::SyncAll));
            batch.insert(&keyspace, commit_key(0), identity);
            batch.insert(&keyspace, commit_key(1), &0u64.to_be_bytes()[..]);
            batch.commit().map_err(ErrorKind::fjall)?;
            directory.finish()?;
        }

        let (commits, garbage) = last_commit(&keyspace, identity)?;
        if commits < synced {
            return Err(ErrorKind::lost(commits, synced));
        }
        trimmed.map(journal::Trimmed::confirm).transpose()?;
        // Opening synced the journal, and the replica may act on all that it now reads.
        high_water.raise(commits)?;
        let buffered = database.write_buffer_size();
        let writer = Writer { commits, high_water, buffered, rotations: 0, garbage, failure: None };
        let visible = Mutex::new(database.snapshot());
        Ok(Self { visible, writer: Mutex::new(writer), keyspace, database, fsync, directory })
    }

    pub(crate) fn visible(&self) -> Snapshot {
        self.visible.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }

    pub(crate) fn writer(&self) -> MutexGuard<'_, Writer> {
        self.writer.lock().unwrap_or_else(|poisoned| {
            let mut writer = poisoned.into_inner();
            writer.failure.get_or_insert(ErrorKind::Io("an earlier write panicked".into()));
            writer
        })
    }

    /// Runs `write` unless an earlier write failed, and remembers if this one does.
    pub(crate) fn write<T>(&self, write: impl FnOnce(&mut Writer) -> Result<T>) -> Result<T> {
        let mut writer = self.writer();
        if let Some(failure) = &writer.failure {
            return Err(failure.clone());
        }
        write(&mut writer).map_err(|error| {
            let shortage = matches!(error, ErrorKind::Io(_)).then(|| self.directory.shortage());
            writer.failure.insert(shortage.flatten().unwrap_or(error)).clone()
        })
    }

    pub(crate) fn commit(
        &self,
        writer: &mut Writer,
        changes: Vec<Change>,
        sync: bool,
    ) -> Result<()> {
        self.directory.upgrade()?;
        let sync = sync && self.fsync;
        let mode = if sync { PersistMode::SyncData } else { PersistMode::Buffer };
        let mut batch = self.database.batch().durability(Some(mode));
        for (key, value) in self.net_effect(changes)? {
            let old = self.keyspace.size_of(&key).map_err(ErrorKind::fjall)?;
            writer.garbage += u64::from(old.unwrap_or(0));
            writer.buffered +=
                ENTRY_OVERHEAD + (key.len() + value.as_ref().map_or(0, Bytes::len)) as u64;
            match value {
                Some(value) => batch.insert(&self.keyspace, key, value),
                None => batch.remove(&self.keyspace, key),
            }
        }
        batch.remove(&self.keyspace, commit_key(writer.commits));
        writer.commits += 1;
        batch.insert(&self.keyspace, commit_key(writer.commits), &writer.garbage.to_be_bytes()[..]);
        writer.buffered += 2 * ENTRY_OVERHEAD;
        batch.commit().map_err(ErrorKind::fjall)?;
        if sync {
            writer.high_water.raise(writer.commits)?;
        }
        let snapshot = self.database.snapshot();
        *self.visible.lock().unwrap_or_else(PoisonError::into_inner) = snapshot;
        let flushing = self.keyspace.sealed_memtable_count() > 0;
        if writer.buffered >= if flushing { MAX_WRITE_BUFFER } else { WRITE_BUFFER } {
            self.rotate(writer)?;
        }
        Ok(())
    }

    /// The last word on each key. A fjall batch has one sequence number, so it has no order within
    /// it, and it has no range delete.
    fn net_effect(&self, changes: Vec<Change>) -> Result<BTreeMap<Vec<u8>, Option<Bytes>>> {
        let mut effect = BTreeMap::new();
        for change in changes {
            let (key, value) = match change {
                Change::Put(key, value) => (key, Some(value)),
                Change::Delete(key) => (key, None),
                Change::DeleteRange(from, to) if from >= to => continue,
                Change::DeleteRange(from, to) => {
                    let range = data_key(&from)..data_key(&to);
                    effect.range_mut(range.clone()).for_each(|(_, value)| *value = None);
                    for entry in self.visible().range(&self.keyspace, range) {
                        effect.insert(entry.key().map_err(ErrorKind::fjall)?.to_vec(), None);
                    }
                    continue;
                }
            };
            let size = value.as_ref().map_or(0, Bytes::len);
            if key.len() > MAX_KEY || size > MAX_VALUE {
                return Err(ErrorKind::TooLarge { key: key.len(), value: size });
            }
            effect.insert(data_key(&key), value);
        }
        Ok(effect)
    }

    /// Hands the write buffer to the worker, once it has finished with the previous one.
    pub(crate) fn rotate(&self, writer: &mut Writer) -> Result<()> {
        self.wait_for_flush()?;
        self.keyspace.rotate_memtable().map_err(ErrorKind::fjall)?;
        writer.buffered = 0;
        writer.rotations += 1;
        Ok(())
    }

    pub(crate) fn wait_for_flush(&self) -> Result<()> {
        while self.keyspace.sealed_memtable_count() > 0 {
            // Fails if the worker has died, and would be waited for in vain.
            self.database.persist(PersistMode::Buffer).map_err(ErrorKind::fjall)?;
            thread::sleep(Duration::from_millis(2));
        }
        Ok(())
    }
}

/// The number of the last commit and the garbage count stored with it.
fn last_commit(keyspace: &Keyspace, identity: &[u8]) -> Result<(u64, u64)> {
    let records = keyspace.prefix([0]).take(3).map(|entry| entry.into_inner());
    let records = records.collect::<fjall::Result<Vec<_>>>().map_err(ErrorKind::fjall)?;
    let last = match &records[..] {
        [(first, owner), (last, garbage)] if commit_number(first) == Some(0) => {
            if **owner != *identity {
                return Err(ErrorKind::damaged("the db directory comes from another store"));
            }
            commit_number(last).zip(garbage[..].try_into().ok().map(u64::from_be_bytes))
        }
        _ => None,
    };
    last.ok_or(ErrorKind::damaged("commits are missing from its history"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn commits_do_not_wait_for_a_busy_worker_until_the_buffer_is_at_its_limit() {
        use fjall::AbstractTree;
        let dir = tempfile::tempdir().unwrap();
        let engine = Engine::open(dir.path(), b"me", false).unwrap();
        let value = Bytes::from(vec![1; WRITE_BUFFER as usize]);
        let commit = |key: u64| {
            let put = Change::Put(key.to_be_bytes().to_vec().into(), value.clone());
            engine.write(|writer| engine.commit(writer, vec![put], false)).unwrap();
        };
        let (fitting, (done, finished)) =
            (MAX_WRITE_BUFFER / WRITE_BUFFER, std::sync::mpsc::channel());
        thread::scope(|scope| {
            let busy = engine.keyspace.tree.get_flush_lock();
            scope.spawn(|| (0..=fitting).for_each(|key| (commit(key), done.send(key).unwrap()).1));
            for key in 0..fitting {
                assert_eq!(finished.recv_timeout(Duration::from_secs(30)), Ok(key));
            }
            drop(busy);
        });
        let writer = engine.writer();
        assert_eq!((writer.rotations, writer.buffered), (2, 0));
    }

    #[test]
    #[cfg(target_os = "linux")]
    fn a_full_disk_is_named_and_fails_every_later_write() {
        let dir = tempfile::tempdir().unwrap();
        let engine = Engine::open(dir.path(), b"me", true).unwrap();
        let commit = |sync| engine.write(|writer| engine.commit(writer, Vec::new(), sync));
        let full = std::fs::File::options().write(true).open("/dev/full").unwrap();
        let working = std::mem::replace(&mut engine.writer().high_water, HighWater(full));
        assert_eq!(commit(true), Err(ErrorKind::DiskFull));
        engine.writer().high_water = working;
        assert_eq!(commit(false), Err(ErrorKind::DiskFull));
    }
}
