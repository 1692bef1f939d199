//! Reading messages back from the store.

use std::sync::Arc;

use bytes::Bytes;

use super::{
    CertifiedBlock, CertifiedCheckpoint, Chunk, Message, Part, SignedHeader, Verified, Verify,
};
use crate::storage::{Disk, DiskError, Key};
use crate::{Page, codec};

type Opened<T> = Result<Option<Verified<T>>, DiskError>;

/// A message that is kept in the store. All but parts are stored just as they are sent, so that
/// serving them takes no decoding.
pub trait Stored: Verify + Sized {
    /// The contents of `message`, if it is of this kind.
    fn unwrap(message: Message) -> Option<Arc<Self>>;

    /// What the record `message`, which was read under `key`, stands for. It is nothing if the record
    /// has been deleted meanwhile.
    fn open(_: &dyn Disk, key: Key, message: Message) -> Opened<Self> {
        open(key, message)
    }

    /// The stored message under `key`, if there is one.
    fn load(disk: &dyn Disk, key: Key) -> Opened<Self> {
        disk.load(key)?.map_or(Ok(None), |message| Self::open(disk, key, message))
    }

    /// The stored messages from `first` to the end of its run.
    fn load_from(
        disk: &dyn Disk,
        first: Key,
    ) -> impl DoubleEndedIterator<Item = Result<Verified<Self>, DiskError>> {
        disk.load_from(first).filter_map(|record| {
            record.and_then(|(key, message)| Self::open(disk, key, message)).transpose()
        })
    }
}

fn open<T: Stored>(key: Key, message: Message) -> Opened<T> {
    let message = T::unwrap(message).ok_or_else(|| DiskError::damaged(key, "wrong kind"))?;
    Ok(Some(Verified::trusted(message)))
}

impl Verified<Part> {
    /// The part as a frame or record that leaves nothing out.
    pub fn whole(&self) -> Bytes {
        codec::encode(&Message::Part(self.share()))
    }
}

impl Stored for Part {
    fn unwrap(message: Message) -> Option<Arc<Self>> {
        if let Message::Part(part) = message { Some(part) } else { None }
    }

    fn open(disk: &dyn Disk, key: Key, message: Message) -> Opened<Self> {
        let Message::PackedPart(packed) = &message else { return open(key, message) };
        match packed.unpack(disk)? {
            Some(part) => Ok(Some(Verified::trusted(part))),
            // A running replica deletes or rewrites a part before it prunes what that refers to.
            None if disk.load(key)?.as_ref() != Some(&message) => Self::load(disk, key),
            None => Err(DiskError::damaged(key, "the inbox lacks some of its transactions")),
        }
    }
}

macro_rules! stored {
    ($type:ty, $variant:ident) => {
        impl Stored for $type {
            fn unwrap(message: Message) -> Option<Arc<Self>> {
                if let Message::$variant(inner) = message { Some(inner) } else { None }
            }
        }
    };
}

stored!(SignedHeader, Header);
stored!(CertifiedBlock, Block);
stored!(CertifiedCheckpoint, Checkpoint);
stored!(Chunk, Chunk);
stored!(Page, Page);
