//! Reading messages back from the store.

use std::sync::Arc;

use super::{
    CertifiedBlock, CertifiedCheckpoint, Chunk, Message, Part, SignedHeader, Verified, Verify,
};
use crate::Page;
use crate::storage::{Disk, DiskError, Key};

/// A message that is stored just as it is sent, so that serving it takes no decoding.
pub trait Stored: Verify + Sized {
    /// The contents of `message`, if it is of this kind.
    fn unwrap(message: Message) -> Option<Arc<Self>>;

    /// The stored message under `key`, if there is one.
    fn load(disk: &dyn Disk, key: Key) -> Result<Option<Verified<Self>>, DiskError> {
        disk.load(key)?.map(|message| open(key, message)).transpose()
    }

    /// The stored messages from `first` to the end of its run.
    fn load_from(
        disk: &dyn Disk,
        first: Key,
    ) -> impl DoubleEndedIterator<Item = Result<Verified<Self>, DiskError>> {
        disk.load_from(first).map(|record| record.and_then(|(key, message)| open(key, message)))
    }
}

fn open<T: Stored>(key: Key, message: Message) -> Result<Verified<T>, DiskError> {
    let message = T::unwrap(message).ok_or_else(|| DiskError::damaged(key, "wrong kind"))?;
    Ok(Verified::trusted(message))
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

stored!(Part, Part);
stored!(SignedHeader, Header);
stored!(CertifiedBlock, Block);
stored!(CertifiedCheckpoint, Checkpoint);
stored!(Chunk, Chunk);
stored!(Page, Page);
