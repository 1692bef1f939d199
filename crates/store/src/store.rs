//! The store's public face.

use std::{
    fmt, fs,
    os::unix::fs::MetadataExt,
    path::Path,
    sync::{Arc, Mutex, PoisonError},
};

use bytes::Bytes;
use fjall::Readable;

use crate::{Change, ErrorKind, StoreError, engine::Engine, format::data_key, reclaim::Pass};

/// How to run a store. Nothing here is recorded in it.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Options {
    /// Whether a commit with `sync` waits for the disk; on by default. Without it, a power failure
    /// loses commits unnoticed, so turn it off only to compare with systems that keep nothing.
    pub fsync: bool,
}

impl Default for Options {
    fn default() -> Self {
        Self { fsync: true }
    }
}

impl Options {
    /// Sets the field of the same name.
    #[must_use]
    pub fn fsync(mut self, fsync: bool) -> Self {
        self.fsync = fsync;
        self
    }
}

/// An open store. Clones share it; it closes when the last clone and iterator are dropped.
#[derive(Clone)]
pub struct Store(Arc<Shared>);

struct Shared {
    pass: Mutex<Option<Pass>>,
    engine: Arc<Engine>,
}

impl Store {
    /// Opens the store in `dir`, or creates it if `dir` is missing or empty. `identity` is recorded
    /// on creation and must be the same ever after.
    pub fn open(dir: &Path, identity: &[u8], options: Options) -> Result<Self, StoreError> {
        let engine = Engine::open(dir, identity, options.fsync).map_err(|kind| kind.at(dir))?;
        Ok(Self(Arc::new(Shared { pass: Mutex::new(None), engine: Arc::new(engine) })))
    }

    /// Applies `changes` in order, all or none. With `sync`, everything committed so far is on disk
    /// when this returns. Blocks while the disk is behind.
    pub fn commit(&self, changes: Vec<Change>, sync: bool) -> Result<(), StoreError> {
        let Shared { pass, engine } = &*self.0;
        let committed = engine.write(|writer| engine.commit(writer, changes, sync));
        committed.map_err(|kind| kind.at(self.dir()))?;
        Pass::start_if_due(&mut pass.lock().unwrap_or_else(PoisonError::into_inner), engine);
        Ok(())
    }

    /// The value of `key`. Never waits for a commit.
    pub fn get(&self, key: &[u8]) -> Result<Option<Bytes>, StoreError> {
        self.snapshot().get(key)
    }

    /// The keys from `from` up to but excluding `to`, with their values, as of this call. Values
    /// are read one at a time. Memory and disk space are not given back while an iterator lives.
    pub fn range(
        &self,
        from: &[u8],
        to: &[u8],
    ) -> impl DoubleEndedIterator<Item = Result<(Bytes, Bytes), StoreError>> + Send + use<> {
        self.snapshot().range(from, to)
    }

    /// The state after the last commit. Memory and disk space are not given back while it lives.
    pub fn snapshot(&self) -> StoreSnapshot {
        StoreSnapshot { visible: self.0.engine.visible(), store: self.clone() }
    }

    /// The space that the store's files take on disk. This lists them, so it is slow.
    pub fn disk_bytes(&self) -> u64 {
        allocated(self.dir())
    }

    fn dir(&self) -> &Path {
        &self.0.engine.directory.path
    }

    fn failed(&self, error: fjall::Error) -> StoreError {
        ErrorKind::fjall(error).at(self.dir())
    }
}

/// A store's state after one commit. It keeps the store open.
#[derive(Clone)]
pub struct StoreSnapshot {
    visible: fjall::Snapshot,
    store: Store,
}

impl StoreSnapshot {
    /// As [`Store::get`].
    pub fn get(&self, key: &[u8]) -> Result<Option<Bytes>, StoreError> {
        let value = self.visible.get(&self.store.0.engine.keyspace, data_key(key));
        Ok(value.map_err(|error| self.store.failed(error))?.map(Bytes::from))
    }

    /// As [`Store::range`].
    pub fn range(
        &self,
        from: &[u8],
        to: &[u8],
    ) -> impl DoubleEndedIterator<Item = Result<(Bytes, Bytes), StoreError>> + Send + use<> {
        let (store, keyspace) = (self.store.clone(), &self.store.0.engine.keyspace);
        let entries =
            (from < to).then(|| self.visible.range(keyspace, data_key(from)..data_key(to)));
        entries.into_iter().flatten().map(move |entry| {
            let (key, value) = entry.into_inner().map_err(|error| store.failed(error))?;
            Ok((Bytes::from(key).slice(1..), value.into()))
        })
    }
}

impl fmt::Debug for Store {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Store").field(&self.dir()).finish()
    }
}

/// Files come and go during the walk; one that cannot be read counts as gone.
fn allocated(dir: &Path) -> u64 {
    let size = |entry: fs::DirEntry| match entry.metadata() {
        Ok(found) if found.is_dir() => allocated(&entry.path()),
        Ok(found) => found.blocks() * 512,
        Err(_) => 0,
    };
    fs::read_dir(dir).into_iter().flatten().flatten().map(size).sum()
}
