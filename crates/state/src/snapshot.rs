//! A map as a stream of bytes: a version, and then each entry in the order of the keys, as the lengths
//! of its key and value in 4 big-endian bytes each, the key and the value.

use std::io::{self, BufRead, Read};
use std::sync::Arc;

use bytes::{Buf, Bytes};
use flashorder_store::Change;
use flashorder_types::state::{Position, Snapshot};

use crate::disk::{Disk, stored};
use crate::sum::Sum;
use crate::{DiskMap, MapView};

const VERSION: u8 = 1;
/// About how many bytes are read from the map, or written to it, at once.
const BATCH: usize = 1 << 20;

pub(crate) struct MapSnapshot {
    view: MapView,
    sum: Sum,
    disk: Option<Arc<Disk>>,
    unread: Bytes,
    /// The first key that is not in `unread` or before it, unless there are no more.
    next: Option<Bytes>,
}

impl MapSnapshot {
    pub(crate) fn new(view: MapView, sum: Sum, disk: Option<Arc<Disk>>) -> Self {
        Self { view, sum, disk, unread: Bytes::from_static(&[VERSION]), next: Some(Bytes::new()) }
    }
}

impl Read for MapSnapshot {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        if let Some(first) = self.next.take_if(|_| self.unread.is_empty()) {
            let mut bytes = Vec::new();
            for entry in self.view.entries_from(&first) {
                let (key, value) = entry?;
                if bytes.len() >= BATCH {
                    self.next = Some(key);
                    break;
                }
                bytes.extend(
                    [key.len(), value.len()].map(|it| (it as u32).to_be_bytes()).as_flattened(),
                );
                bytes.extend_from_slice(&key);
                bytes.extend_from_slice(&value);
            }
            self.unread = bytes.into();
        }
        (&mut self.unread).reader().read(into)
    }
}

impl Snapshot for MapSnapshot {
    fn keep(self: Box<Self>, position: Position) -> io::Result<()> {
        let Some(disk) = &self.disk else { return Ok(()) };
        let MapView { open, sealed, .. } = &self.view;
        disk.keep((open.number, position, &self.sum), |flushed| {
            let layers = sealed.iter().chain([open]).filter(|layer| layer.number > flushed);
            let changes = layers.flat_map(|layer| &layer.entries).map(|(key, value)| match value {
                Some(value) => Change::Put(stored(key).into(), value.clone()),
                None => Change::Delete(stored(key).into()),
            });
            changes.collect()
        })
    }
}

/// The entries in `saved`, some at a time.
pub(crate) fn batches(
    saved: &mut dyn Read,
) -> io::Result<impl Iterator<Item = io::Result<Vec<(Bytes, Bytes)>>>> {
    let mut saved = io::BufReader::with_capacity(BATCH, saved);
    if take(&mut saved, 1)?[..] != [VERSION] {
        return Err(io::Error::other("the saved map is not of format 1"));
    }
    let mut last = None;
    let mut batch = move || {
        let (mut entries, mut bytes) = (Vec::new(), 0);
        while bytes < BATCH && !saved.fill_buf()?.is_empty() {
            let mut lengths = take(&mut saved, 8)?;
            let (key, value) = (lengths.get_u32() as usize, lengths.get_u32() as usize);
            DiskMap::check_sizes(key, value)?;
            bytes += 8 + key + value;
            let (key, value) = (take(&mut saved, key)?, take(&mut saved, value)?);
            if last.replace(key.clone()).is_some_and(|last| last >= key) {
                return Err(io::Error::other("the saved map's keys are out of order"));
            }
            entries.push((key, value));
        }
        Ok((!entries.is_empty()).then_some(entries))
    };
    Ok(std::iter::from_fn(move || batch().transpose()))
}

fn take(saved: &mut impl Read, length: usize) -> io::Result<Bytes> {
    let mut bytes = vec![0; length];
    saved.read_exact(&mut bytes)?;
    Ok(bytes.into())
}
