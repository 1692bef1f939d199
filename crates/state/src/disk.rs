//! The part of a map that has been kept.
//!
//! Entries are stored behind a 1. The key 0 holds the position and the sum, and is written in the same
//! commit as the entries that lead there. Without it, the entries are those of an unfinished restore.

use std::io;
use std::path::Path;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use bytes::Bytes;
use flashorder_store::{Change, ErrorKind, Options, Store, StoreError, StoreSnapshot};
use flashorder_types::codec::{self, Raw};
use flashorder_types::state::Position;

use crate::sum::Sum;

/// It has the version of the layout above.
const IDENTITY: &[u8] = b"application state, format 1";
const HEAD: &[u8] = &[0];
/// When a replica reloads, a query may still be reading the old map.
const LOCK_TIME: Duration = Duration::from_secs(15);
/// How many entries one commit removes.
const CLEARED_AT_ONCE: usize = 16_384;

pub(crate) struct Disk {
    store: Store,
    /// Held through a write.
    writing: Mutex<()>,
    /// The number of the last layer that is on disk, and the disk as it was then.
    flushed: Mutex<(u64, StoreSnapshot)>,
}

pub(crate) fn stored(key: &[u8]) -> Vec<u8> {
    [&[1], key].concat()
}

pub(crate) fn failed(error: StoreError) -> io::Error {
    io::Error::other(match error.kind() {
        ErrorKind::Damaged(what) => format!(
            "the application's state is damaged ({what}); delete its directory, which is named \
             application, and the replica will build it again"
        ),
        _ => error.to_string(),
    })
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Disk {
    /// Opens or creates it, and gives what was last kept.
    pub(crate) fn open(directory: &Path) -> io::Result<(Self, Option<(Position, Sum)>)> {
        let give_up = Instant::now() + LOCK_TIME;
        let store = loop {
            match Store::open(directory, IDENTITY, Options::default()) {
                Err(error) if *error.kind() == ErrorKind::Locked && Instant::now() < give_up => {
                    std::thread::sleep(Duration::from_millis(20));
                }
                opened => break opened.map_err(failed)?,
            }
        };
        let kept = store.get(HEAD).map_err(failed)?.and_then(|head| {
            let (position, Raw(sum)) = codec::decode(&head).ok()?;
            Some((position, Sum::from_bytes(sum)?))
        });
        let disk =
            Self { flushed: Mutex::new((0, store.snapshot())), writing: Mutex::new(()), store };
        if kept.is_none() {
            disk.replace(0, std::iter::empty())?;
        }
        Ok((disk, kept))
    }

    pub(crate) fn flushed(&self) -> u64 {
        lock(&self.flushed).0
    }

    pub(crate) fn snapshot(&self) -> (u64, StoreSnapshot) {
        lock(&self.flushed).clone()
    }

    /// Writes the layers up to the one numbered `last`. `changes` gives those after a given number.
    pub(crate) fn keep(
        &self,
        (last, position, sum): (u64, Position, &Sum),
        changes: impl FnOnce(u64) -> Vec<Change>,
    ) -> io::Result<()> {
        let _writing = lock(&self.writing);
        if last <= self.flushed() {
            return Err(io::Error::other("a later state has been kept already"));
        }
        let mut changes = changes(self.flushed());
        changes.push(Change::Put(HEAD.into(), codec::encode(&(position, Raw(sum.as_bytes())))));
        self.store.commit(changes, true).map_err(failed)?;
        *lock(&self.flushed) = (last, self.store.snapshot());
        Ok(())
    }

    /// Replaces everything with these batches of entries, which count as the layer numbered `last`.
    pub(crate) fn replace(
        &self,
        last: u64,
        batches: impl Iterator<Item = io::Result<Vec<(Bytes, Bytes)>>>,
    ) -> io::Result<()> {
        let _writing = lock(&self.writing);
        // An old snapshot or iterator would hold every later write in memory.
        let commit = |changes, sync| {
            self.store.commit(changes, sync).map_err(failed)?;
            *lock(&self.flushed) = (last, self.store.snapshot());
            Ok::<_, io::Error>(())
        };
        commit(vec![Change::Delete(HEAD.into())], true)?;
        let mut next = Bytes::from_static(&[1]);
        loop {
            let old = self.store.range(&next, &[2]).take(CLEARED_AT_ONCE).map(|it| Ok(it?.0));
            let old = old.collect::<Result<Vec<_>, _>>().map_err(failed)?;
            let Some(end) = old.last() else { break };
            next = end.clone();
            commit(old.into_iter().map(Change::Delete).collect(), false)?;
        }
        for batch in batches {
            let puts =
                batch?.into_iter().map(|(key, value)| Change::Put(stored(&key).into(), value));
            commit(puts.collect(), false)?;
        }
        Ok(())
    }
}
