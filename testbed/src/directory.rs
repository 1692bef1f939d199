//! Where a cluster keeps its files.

use std::fs;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use tempfile::TempDir;

use crate::Error;

pub(crate) const REPORT: &str = "report.json";
const CLUSTER: &str = "cluster";

/// Fails if an earlier run has kept its report or its replicas' files in `out`.
pub(crate) fn refuse_used(out: &Path) -> Result<(), Error> {
    let mut kept = [REPORT, CLUSTER].map(|name| out.join(name)).into_iter();
    kept.find(|path| path.symlink_metadata().is_ok()).map_or(Ok(()), |it| Err(Error::Occupied(it)))
}

/// Where to put a cluster's files.
#[derive(Clone, Debug)]
pub(crate) enum Home {
    /// In a temporary directory.
    Temporary,
    /// In `cluster/` under this output directory, for good.
    Kept(PathBuf),
    /// In a temporary directory under this one.
    Within(PathBuf),
}

impl Home {
    pub(crate) fn of(out: Option<&Path>) -> Self {
        out.map_or(Self::Temporary, |out| Self::Kept(out.into()))
    }
}

/// A cluster's directory. Only one that this process made may be discarded.
#[derive(Debug)]
pub(crate) enum Directory {
    Temporary(TempDir),
    Kept(PathBuf),
}

impl Directory {
    pub(crate) fn new(home: &Home) -> Result<Self, Error> {
        match home {
            Home::Temporary => temporary_directory().map(Self::Temporary),
            Home::Kept(out) => Self::under(out),
            Home::Within(parent) => within(parent).map(Self::Temporary),
        }
    }

    /// Making `cluster` is the claim on `out`, so of two runs that start at once only one gets it.
    fn under(out: &Path) -> Result<Self, Error> {
        let out = std::path::absolute(out).map_err(|_| {
            Error::Usage("the output directory's name is empty; give a path".into())
        })?;
        refuse_used(&out)?;
        fs::create_dir_all(&out).map_err(Error::io("create the output directory", &out))?;
        let path = out.join(CLUSTER);
        match fs::create_dir(&path) {
            Ok(()) => Ok(Self::Kept(path)),
            Err(error) if error.kind() == ErrorKind::AlreadyExists => Err(Error::Occupied(path)),
            Err(error) => Err(Error::io("create", &path)(error)),
        }
    }

    pub(crate) fn path(&self) -> &Path {
        match self {
            Self::Temporary(directory) => directory.path(),
            Self::Kept(path) => path,
        }
    }

    /// Removes it even if it was to be kept, so that the same place can be tried again.
    pub(crate) fn discard(&self) {
        // What cannot be removed is named by the next attempt to use the place.
        let _ = fs::remove_dir_all(self.path());
    }
}

fn within(parent: &Path) -> Result<TempDir, Error> {
    let made = tempfile::Builder::new().prefix("flashorder-").tempdir_in(parent);
    made.map_err(Error::io("create a directory in", parent))
}

/// A new directory, on a real disk if there is one, since fsync costs nothing in memory.
pub fn temporary_directory() -> Result<TempDir, Error> {
    let (usual, on_disk) = (std::env::temp_dir(), Path::new("/var/tmp"));
    if is_in_memory(&usual) && !is_in_memory(on_disk) {
        return within(on_disk).or_else(|_| within(&usual));
    }
    within(&usual)
}

/// Whether `path` is on tmpfs or ramfs. Only Linux says.
pub(crate) fn is_in_memory(path: &Path) -> bool {
    #[cfg(target_os = "linux")]
    if let Ok(stats) = rustix::fs::statfs(path) {
        return matches!(stats.f_type as u32, 0x0102_1994 | 0x8584_58f6);
    }
    let _ = path;
    false
}
