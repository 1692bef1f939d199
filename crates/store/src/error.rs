//! Errors that name the directory, the cause and the fix.

use std::{
    io,
    path::{Path, PathBuf},
};

use crate::{FORMAT_VERSION, MAX_KEY, MAX_VALUE};

/// Why a store could not be opened, read or written.
#[derive(Clone, Debug, thiserror::Error)]
#[error("store {}: {kind}", dir.display())]
pub struct StoreError {
    dir: PathBuf,
    kind: ErrorKind,
}

impl StoreError {
    /// The cause.
    pub fn kind(&self) -> &ErrorKind {
        &self.kind
    }
}

/// The cause of a [`StoreError`].
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The store has this format version, which is above [`FORMAT_VERSION`].
    #[error(
        "it has format {0}, and this release reads format {FORMAT_VERSION}; run the newer release \
         that wrote it"
    )]
    NewerFormat(u32),
    /// The store was created with another identity.
    #[error(
        "it belongs to another replica or committee; use the key and committee file that it was \
         created with, or another directory"
    )]
    OtherIdentity,
    /// The path is a file, or a directory with other things in it.
    #[error("it is neither a store nor an empty directory; choose another path")]
    NotAStore,
    /// The store is open elsewhere.
    #[error("another process is using it; stop that process, or use another directory")]
    Locked,
    /// Files are missing or corrupt.
    #[error(
        "it is damaged ({0}); check the disk, and do not restore a backup, since the replica \
         could then sign twice: move the directory away and start the node with --rejoin"
    )]
    Damaged(String),
    /// There is no space, or no quota, left.
    #[error("the disk is full; free some space and restart")]
    DiskFull,
    /// A change is over [`MAX_KEY`] or [`MAX_VALUE`].
    #[error(
        "a key of {key} bytes with a value of {value} is over the limits of {MAX_KEY} and \
         {MAX_VALUE}; split the value"
    )]
    TooLarge {
        /// The key's length.
        key: usize,
        /// The value's length.
        value: usize,
    },
    /// The process or the system has too many files open.
    #[error("no more files can be opened; raise the limit (ulimit -n, or LimitNOFILE) and restart")]
    OpenFiles,
    /// Any other failure of the file system.
    #[error("{0}; check the disk and the directory's permissions, then restart")]
    Io(String),
}

impl ErrorKind {
    pub(crate) fn at(self, dir: &Path) -> StoreError {
        StoreError { dir: dir.into(), kind: self }
    }

    pub(crate) fn damaged(what: impl Into<String>) -> Self {
        Self::Damaged(what.into())
    }

    pub(crate) fn lost(last: u64, synced: u64) -> Self {
        Self::Damaged(format!("commit {synced} was synced, but the store ends at {last}"))
    }

    /// Not a `From` impl, which would make fjall's types part of the public interface.
    pub(crate) fn fjall(error: fjall::Error) -> Self {
        use fjall::{Error, LsmError};
        use io::ErrorKind::{InvalidData, NotFound, UnexpectedEof};
        match error {
            Error::Io(error) | Error::Storage(LsmError::Io(error)) => match error.kind() {
                InvalidData | NotFound | UnexpectedEof => Self::Damaged(error.to_string()),
                _ => error.into(),
            },
            Error::Locked => Self::Locked,
            Error::Poisoned => Self::Io("a background write failed".into()),
            error => Self::Damaged(format!("{error:?}")),
        }
    }
}

impl From<io::Error> for ErrorKind {
    fn from(error: io::Error) -> Self {
        // `ENFILE` and `EMFILE`, which are the same on every Unix and have no kind of their own.
        if matches!(error.raw_os_error(), Some(23 | 24)) {
            return Self::OpenFiles;
        }
        match error.kind() {
            io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => Self::DiskFull,
            _ => Self::Io(error.to_string()),
        }
    }
}

pub(crate) type Result<T> = std::result::Result<T, ErrorKind>;
