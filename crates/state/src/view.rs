//! Reading a map: its layers in memory, newest first, and then its disk.

use std::ops::Bound;
use std::{fmt, io};

use bytes::Bytes;
use flashorder_store::StoreSnapshot;
use rpds::RedBlackTreeMapSync;

use crate::disk::{failed, stored};

/// What was written between two snapshots. A deleted key has no value. Clones share their nodes.
#[derive(Clone)]
pub(crate) struct Layer {
    pub(crate) number: u64,
    pub(crate) entries: RedBlackTreeMapSync<Bytes, Option<Bytes>>,
}

impl Layer {
    pub(crate) fn new(number: u64) -> Self {
        Self { number, entries: RedBlackTreeMapSync::new_sync() }
    }
}

/// A [`DiskMap`](crate::DiskMap)'s contents at one moment. Cloning it is cheap, and later writes leave
/// a clone as it is.
#[derive(Clone)]
pub struct MapView {
    /// The layer that is being written.
    pub(crate) open: Layer,
    /// The earlier ones that may not be on disk, oldest first.
    pub(crate) sealed: Vec<Layer>,
    pub(crate) disk: Option<StoreSnapshot>,
}

type Source<'a> = Box<dyn Iterator<Item = io::Result<(Bytes, Option<Bytes>)>> + 'a>;

impl MapView {
    fn layers(&self) -> impl Iterator<Item = &Layer> {
        std::iter::once(&self.open).chain(self.sealed.iter().rev())
    }

    /// The value of `key`.
    pub fn get(&self, key: &[u8]) -> io::Result<Option<Bytes>> {
        match (self.layers().find_map(|layer| layer.entries.get(key)), &self.disk) {
            (Some(written), _) => Ok(written.clone()),
            (None, Some(disk)) => disk.get(&stored(key)).map_err(failed),
            (None, None) => Ok(None),
        }
    }

    /// The entries in the order of their keys, from the key `first` on.
    pub fn entries_from<'a>(
        &'a self,
        first: &'a [u8],
    ) -> impl Iterator<Item = io::Result<(Bytes, Bytes)>> + 'a {
        let in_memory = self.layers().map(move |layer| {
            let entries =
                layer.entries.range::<[u8], _>((Bound::Included(first), Bound::Unbounded));
            Box::new(entries.map(|(key, value)| Ok((key.clone(), value.clone())))) as Source
        });
        let on_disk = self.disk.iter().map(|disk| {
            let entries = disk.range(&stored(first), &[2]).map(|entry| entry.map_err(failed));
            Box::new(entries.map(|it| it.map(|(key, value)| (key.slice(1..), Some(value)))))
                as Source
        });
        let mut sources: Vec<_> = in_memory.chain(on_disk).map(Iterator::peekable).collect();
        let merged = std::iter::from_fn(move || {
            // An error has no key, and so comes first. Among equal keys, so does the newest.
            let heads = sources.iter_mut().enumerate().filter_map(|(place, source)| {
                Some((source.peek()?.as_ref().ok().map(|(key, _)| key), place))
            });
            let (_, place) = heads.min()?;
            let next = sources[place].next()?;
            if let Ok((key, _)) = &next {
                for older in &mut sources[place + 1..] {
                    older.next_if(|it| it.as_ref().is_ok_and(|(other, _)| other == key));
                }
            }
            Some(next)
        });
        merged.filter_map(|it| it.map(|(key, value)| Some((key, value?))).transpose())
    }
}

impl fmt::Debug for MapView {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("MapView").finish_non_exhaustive()
    }
}
