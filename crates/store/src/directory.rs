//! The store's directory: its lock, its owner, and the record of what was synced.

use std::{
    fs::{self, File, TryLockError},
    io::{self, Read, Write},
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
    sync::{Mutex, PoisonError},
};

use xxhash_rust::xxh3::xxh3_64;

use crate::{ErrorKind, FORMAT_VERSION, error::Result};

/// Every format's identity file is this, the version, a body, and a checksum of those.
const MAGIC: &[u8] = b"flashorder-store";
const IDENTITY: &str = "identity";
/// Created first and renamed last, so that it marks a store whose creation did not finish.
const UNFINISHED: &str = "identity.new";
/// Written in full before it replaces an identity file of an older format.
const UPGRADED: &str = "identity.upgraded";
const SYNCED: &str = "synced";
const DATABASE: &str = "db";
const PROBE: &str = "probe";
const MAX_FILE: u64 = 1 << 20;

/// A directory that this process has locked.
pub(crate) struct Directory {
    pub(crate) path: PathBuf,
    pub(crate) is_new: bool,
    /// The identity, while its file is of an older format.
    outdated: Mutex<Option<Vec<u8>>>,
    handle: File,
}

impl Directory {
    /// Locks and checks the directory. If it `is_new`, create the database and call `finish`.
    pub(crate) fn claim(path: &Path, identity: &[u8]) -> Result<Self> {
        if path.exists() && !path.is_dir() {
            return Err(ErrorKind::NotAStore);
        }
        fs::create_dir_all(path)?;
        // Locking the directory itself leaves no file in one that turns out not to be ours.
        let handle = File::open(path)?;
        handle.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => ErrorKind::Locked,
            TryLockError::Error(error) => error.into(),
        })?;
        let mut directory =
            Self { path: path.into(), is_new: false, outdated: Mutex::default(), handle };
        if path.join(IDENTITY).is_file() {
            directory.check(identity)?;
        } else {
            directory.begin(identity)?;
        }
        Ok(directory)
    }

    pub(crate) fn database(&self) -> PathBuf {
        self.path.join(DATABASE)
    }

    fn has_data(&self) -> bool {
        self.path.join(SYNCED).exists() && self.database().exists()
    }

    fn check(&mut self, identity: &[u8]) -> Result<()> {
        let file = read(&self.path.join(IDENTITY))?;
        let parsed = unseal(&file).and_then(|body| body.strip_prefix(MAGIC)?.split_first_chunk());
        match parsed.map(|(version, owner)| (u32::from_be_bytes(*version), owner)) {
            Some((FORMAT_VERSION, owner)) if owner == identity => Ok(()),
            Some((1..FORMAT_VERSION, owner)) if owner == identity => {
                self.outdated = Mutex::new(Some(identity.into()));
                Ok(())
            }
            Some((1..=FORMAT_VERSION, _)) => Err(ErrorKind::OtherIdentity),
            Some((version, _)) if version > FORMAT_VERSION => Err(ErrorKind::NewerFormat(version)),
            _ if self.has_data() => Err(ErrorKind::damaged("the identity file is corrupt")),
            _ => Err(ErrorKind::NotAStore),
        }
    }

    fn begin(&mut self, identity: &[u8]) -> Result<()> {
        let unfinished = self.path.join(UNFINISHED);
        // With data beside it, the marker had been synced; only then is that data ours to remove.
        let resumed = read(&unfinished).is_ok_and(|file| file.starts_with(MAGIC));
        if !resumed && self.has_data() {
            return Err(ErrorKind::damaged("the identity file is missing"));
        }
        for entry in fs::read_dir(&self.path)? {
            let name = entry?.file_name();
            let leftover = name == UNFINISHED || resumed && (name == SYNCED || name == DATABASE);
            if !leftover && name != "lost+found" {
                return Err(ErrorKind::NotAStore);
            }
        }
        if self.database().exists() {
            fs::remove_dir_all(self.database())?;
        }
        if self.path.join(SYNCED).exists() {
            fs::remove_file(self.path.join(SYNCED))?;
        }
        write_synced(&unfinished, &identity_file(identity))?;
        self.handle.sync_all()?;
        write_synced(&self.path.join(SYNCED), &seal(&0u64.to_be_bytes()))?;
        self.is_new = true;
        Ok(())
    }

    pub(crate) fn finish(&self) -> Result<()> {
        self.handle.sync_all()?;
        fs::rename(self.path.join(UNFINISHED), self.path.join(IDENTITY))?;
        self.handle.sync_all()?;
        // Were a new directory to vanish in a power failure, the replica would start afresh.
        for parent in self.path.canonicalize()?.ancestors().skip(1) {
            // One that we may not read or sync is not one that we made.
            let _ = File::open(parent).and_then(|parent| parent.sync_all());
        }
        Ok(())
    }

    /// Marks a store of an older format as one of this, which must be done before it is written to.
    /// So an older release refuses it by its format, and can still open one that was only read.
    pub(crate) fn upgrade(&self) -> Result<()> {
        let mut outdated = self.outdated.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(identity) = &*outdated {
            write_synced(&self.path.join(UPGRADED), &identity_file(identity))?;
            fs::rename(self.path.join(UPGRADED), self.path.join(IDENTITY))?;
            self.handle.sync_all()?;
            *outdated = None;
        }
        Ok(())
    }

    /// The `synced` file, and the commit number in it.
    pub(crate) fn high_water(&self) -> Result<(HighWater, u64)> {
        let path = self.path.join(SYNCED);
        if !path.exists() {
            return Err(ErrorKind::damaged("the synced file is missing"));
        }
        let number = unseal(&read(&path)?).and_then(|body| body.try_into().ok());
        let number = number.ok_or(ErrorKind::damaged("the synced file is corrupt"))?;
        Ok((HighWater(File::options().write(true).open(path)?), u64::from_be_bytes(number)))
    }

    /// fjall does not pass on why a background write failed, so this finds out by trying one.
    pub(crate) fn shortage(&self) -> Option<ErrorKind> {
        let path = self.path.join(PROBE);
        let written = write_synced(&path, &vec![1; 16 << 20]);
        let _ = fs::remove_file(path);
        let is_shortage = |kind: &_| matches!(kind, ErrorKind::DiskFull | ErrorKind::OpenFiles);
        written.err().map(ErrorKind::from).filter(is_shortage)
    }
}

fn identity_file(identity: &[u8]) -> Vec<u8> {
    seal(&[MAGIC, &FORMAT_VERSION.to_be_bytes(), identity].concat())
}

impl Drop for Directory {
    fn drop(&mut self) {
        // A child between fork and exec shares the descriptor, so closing it is not enough.
        let _ = self.handle.unlock();
    }
}

/// The number of a commit known to be on disk. It may lag, but never leads.
pub(crate) struct HighWater(pub(crate) File);

impl HighWater {
    /// Overwrites 16 bytes in place, which lie in one sector and so cannot tear.
    pub(crate) fn raise(&self, commit: u64) -> Result<()> {
        Ok(self.0.write_all_at(&seal(&commit.to_be_bytes()), 0)?)
    }
}

impl Drop for HighWater {
    fn drop(&mut self) {
        let _ = self.0.sync_data();
    }
}

fn seal(body: &[u8]) -> Vec<u8> {
    [body, &xxh3_64(body).to_be_bytes()].concat()
}

fn unseal(file: &[u8]) -> Option<&[u8]> {
    let (body, checksum) = file.split_last_chunk()?;
    (xxh3_64(body) == u64::from_be_bytes(*checksum)).then_some(body)
}

fn read(path: &Path) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    File::open(path)?.take(MAX_FILE).read_to_end(&mut bytes)?;
    Ok(bytes)
}

fn write_synced(path: &Path, bytes: &[u8]) -> io::Result<()> {
    let mut file = File::create(path)?;
    file.write_all(bytes)?;
    file.sync_all()
}
