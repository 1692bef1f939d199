//! The note, in the output directory, of what a run has put on which hosts.

use std::fs::{self, File, TryLockError};
use std::io::{Read, Seek, Write};
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use crate::Error;

const VERSION: u32 = 1;
const MAX_BYTES: u64 = 1 << 20;
/// How the name of a run's directory on a host begins.
pub(super) const PREFIX: &str = "flashorder-run-";

/// One run, and where it may have left something.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Footprint {
    version: u32,
    pub(super) id: String,
    pub(super) places: Vec<Workspace>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Workspace {
    pub(super) host: String,
    /// The directory that holds the run's own.
    pub(super) within: String,
}

impl Footprint {
    pub(super) fn new() -> Self {
        let id = format!("{:012x}", rand::random::<u64>() >> 16);
        Self { version: VERSION, id, places: Vec::new() }
    }

    /// The name of the run's directory on a host. Two hosts may be one machine, or share a disk.
    pub(super) fn name(&self, index: usize) -> String {
        format!("{PREFIX}{}-{index}", self.id)
    }

    /// Never stored, so that no record can make a clean-up remove anything but a run's directory.
    pub(super) fn directory(&self, index: usize) -> String {
        format!("{}/{}", self.places[index].within, self.name(index))
    }
}

/// `remote.json`, locked so that a run that is still going is not taken for an interrupted one.
#[derive(Debug)]
pub(super) struct Record {
    path: PathBuf,
    file: File,
}

impl Record {
    pub(super) fn open(out: &Path) -> Result<Self, Error> {
        let path = out.join("remote.json");
        let file = File::options().read(true).write(true).create(true).truncate(false).open(&path);
        let file = file.map_err(Error::io("open", &path))?;
        match file.try_lock() {
            Ok(()) => Ok(Self { path, file }),
            Err(TryLockError::WouldBlock) => Err(Error::Usage(format!(
                "a run is still using {}; wait for it, or interrupt it",
                out.display()
            ))),
            Err(TryLockError::Error(cause)) => Err(Error::io("lock", &path)(cause)),
        }
    }

    pub(super) fn read(&self) -> Result<Option<Footprint>, Error> {
        let (mut file, mut bytes) = (&self.file, Vec::new());
        let read = file.rewind().and_then(|()| file.take(MAX_BYTES).read_to_end(&mut bytes));
        if read.map_err(Error::io("read", &self.path))? == 0 {
            return Ok(None);
        }
        let is_id = |id: &str| id.len() == 12 && id.bytes().all(|byte| byte.is_ascii_hexdigit());
        match serde_json::from_slice::<Footprint>(&bytes) {
            Ok(found) if found.version == VERSION && is_id(&found.id) => Ok(Some(found)),
            _ => Err(Error::Usage(format!(
                "{} is damaged or from another version; remove it, and that run's {PREFIX}* \
                 directory on each host",
                self.path.display()
            ))),
        }
    }

    /// It is rewritten only while no host holds anything, so a torn write loses nothing.
    pub(super) fn write(&self, footprint: &Footprint) -> Result<(), Error> {
        let mut file = &self.file;
        let mut write = || {
            file.set_len(0)?;
            file.rewind()?;
            file.write_all(&serde_json::to_vec(footprint)?)?;
            file.sync_all()
        };
        write().map_err(Error::io("write", &self.path))
    }

    pub(super) fn remove(self) -> Result<(), Error> {
        fs::remove_file(&self.path).map_err(Error::io("remove", &self.path))
    }
}
