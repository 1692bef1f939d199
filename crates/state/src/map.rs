//! The map that an application writes to.

use std::io::{self, Read};
use std::path::Path;
use std::sync::Arc;
use std::{fmt, mem};

use bytes::Bytes;
use flashorder_types::Digest;
use flashorder_types::state::{Position, Snapshot};

use crate::MapView;
use crate::disk::Disk;
use crate::snapshot::{MapSnapshot, batches};
use crate::sum::Sum;
use crate::view::Layer;

/// An ordered map of bytes, for a block application whose state need not fit in memory. Its methods
/// `digest`, `snapshot`, `restore` and `kept` are what that trait asks for.
///
/// Writes stay in memory until the node keeps a later snapshot, which puts them on disk in one commit.
/// With the store's buffers, it holds what was written in about four `snapshot_interval`s.
pub struct DiskMap {
    view: MapView,
    sum: Sum,
    disk: Option<Arc<Disk>>,
    kept: Option<Position>,
}

impl DiskMap {
    /// The longest key.
    pub const MAX_KEY_BYTES: usize = 1_000;
    /// The longest value.
    pub const MAX_VALUE_BYTES: usize = flashorder_store::MAX_VALUE;

    /// The map that was last kept in `directory`, or else an empty one. Without a directory, all of it
    /// is in memory.
    pub fn open(directory: Option<&Path>) -> io::Result<Self> {
        let (disk, kept) = directory.map(Disk::open).transpose()?.unzip();
        let (kept, sum) = kept.flatten().unzip();
        let on_disk = disk.as_ref().map(|disk| disk.snapshot().1);
        let view = MapView { open: Layer::new(1), sealed: Vec::new(), disk: on_disk };
        Ok(Self { view, sum: sum.unwrap_or_default(), disk: disk.map(Arc::new), kept })
    }

    /// Where in the log the map stood when it was opened, unless nothing had been kept.
    pub fn kept(&self) -> Option<Position> {
        self.kept
    }

    /// Its present contents. Clone them to read them while writes go on.
    pub fn view(&self) -> &MapView {
        &self.view
    }

    /// The value of `key`.
    pub fn get(&self, key: &[u8]) -> io::Result<Option<Bytes>> {
        self.view.get(key)
    }

    /// Sets `key` to `value`.
    pub fn put(&mut self, key: &[u8], value: impl Into<Bytes>) -> io::Result<()> {
        let value = value.into();
        Self::check_sizes(key.len(), value.len())?;
        self.write(key, Some(value))
    }

    /// Removes `key`, if it is there.
    pub fn delete(&mut self, key: &[u8]) -> io::Result<()> {
        self.write(key, None)
    }

    /// A digest of the contents, whatever writes led to them. It takes about a microsecond.
    pub fn digest(&self) -> Digest {
        self.sum.digest()
    }

    /// The present contents, for the node to copy and keep.
    pub fn snapshot(&mut self) -> Box<dyn Snapshot> {
        self.forget_flushed();
        let snapshot = MapSnapshot::new(self.view.clone(), self.sum.clone(), self.disk.clone());
        if self.disk.is_some() {
            let next = Layer::new(self.view.open.number + 1);
            self.view.sealed.push(mem::replace(&mut self.view.open, next));
        }
        Box::new(snapshot)
    }

    /// Replaces the contents with those of a [`snapshot`](Self::snapshot). After an error, the map is
    /// of no use until another restore succeeds.
    pub fn restore(&mut self, saved: &mut dyn Read) -> io::Result<()> {
        let (mut sum, last) = (Sum::default(), self.view.open.number);
        let batches = batches(saved)?.inspect(|batch| {
            batch.iter().flatten().for_each(|(key, value)| sum.add(key, value));
        });
        self.view = MapView { open: Layer::new(last + 1), sealed: Vec::new(), disk: None };
        if let Some(disk) = &self.disk {
            disk.replace(last, batches)?;
            self.view.disk = Some(disk.snapshot().1);
        } else {
            let entries = &mut self.view.open.entries;
            for batch in batches {
                batch?.into_iter().for_each(|(key, value)| entries.insert_mut(key, Some(value)));
            }
        }
        self.sum = sum;
        Ok(())
    }

    pub(crate) fn check_sizes(key: usize, value: usize) -> io::Result<()> {
        let (most_key, most_value) = (Self::MAX_KEY_BYTES, Self::MAX_VALUE_BYTES);
        if key <= most_key && value <= most_value {
            return Ok(());
        }
        Err(io::Error::other(format!(
            "a key of {key} bytes with a value of {value} is over the limits of {most_key} and {most_value}"
        )))
    }

    fn write(&mut self, key: &[u8], value: Option<Bytes>) -> io::Result<()> {
        self.forget_flushed();
        let old = self.get(key)?;
        if old == value {
            return Ok(());
        }
        old.iter().for_each(|old| self.sum.remove(key, old));
        value.iter().for_each(|new| self.sum.add(key, new));
        let entries = &mut self.view.open.entries;
        if value.is_none() && self.disk.is_none() {
            entries.remove_mut(key);
        } else {
            entries.insert_mut(Bytes::copy_from_slice(key), value);
        }
        Ok(())
    }

    /// Lets go of the layers that have reached the disk.
    fn forget_flushed(&mut self) {
        if let (Some(disk), Some(oldest)) = (&self.disk, self.view.sealed.first())
            && oldest.number <= disk.flushed()
        {
            let (flushed, on_disk) = disk.snapshot();
            self.view.sealed.retain(|layer| layer.number > flushed);
            self.view.disk = Some(on_disk);
        }
    }
}

impl fmt::Debug for DiskMap {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("DiskMap").field("kept", &self.kept).finish_non_exhaustive()
    }
}
