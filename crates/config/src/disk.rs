//! Creates files durably, and never over something that exists.

use std::fs::{self, File, OpenOptions};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use crate::ConfigError;

/// The permissions of a file that anyone may read.
pub(crate) const PUBLIC: u32 = 0o644;
/// The permissions of a file that only its owner may read.
pub(crate) const PRIVATE: u32 = 0o600;

/// A set of new files and directories. Unless it is committed, dropping it removes them again, so
/// a failure leaves nothing in the way of the next try.
#[derive(Default)]
pub(crate) struct Creation {
    created: Vec<PathBuf>,
}

impl Creation {
    pub(crate) fn file(&mut self, path: &Path, text: &str, mode: u32) -> Result<(), ConfigError> {
        if let Some(parent) = path.parent() {
            self.directory(parent)?;
        }
        let mut options = OpenOptions::new();
        options.write(true).create_new(true);
        #[cfg(unix)]
        std::os::unix::fs::OpenOptionsExt::mode(&mut options, mode);
        let mut file = options.open(path).map_err(|cause| failed(path, cause))?;
        self.created.push(path.into());
        let written = file.write_all(text.as_bytes()).and_then(|()| file.sync_all());
        written.map_err(|cause| failed(path, cause))
    }

    /// Makes the new names durable, and keeps them.
    pub(crate) fn commit(mut self) -> Result<(), ConfigError> {
        let mut parents: Vec<_> = self.created.iter().filter_map(|path| path.parent()).collect();
        parents.sort();
        parents.dedup();
        for parent in parents.into_iter().filter(|_| cfg!(unix)) {
            let synced = File::open(Path::new(".").join(parent)).and_then(|dir| dir.sync_all());
            synced.map_err(|cause| failed(parent, cause))?;
        }
        self.created.clear();
        Ok(())
    }

    fn directory(&mut self, path: &Path) -> Result<(), ConfigError> {
        let missing = |dir: &&Path| !dir.as_os_str().is_empty() && !dir.exists();
        let missing: Vec<_> = path.ancestors().take_while(missing).collect();
        for dir in missing.into_iter().rev() {
            match fs::create_dir(dir) {
                Ok(()) => self.created.push(dir.into()),
                // The path holds `..`, or another process made the directory first.
                Err(_) if dir.is_dir() => {}
                Err(cause) => return Err(failed(dir, cause)),
            }
        }
        Ok(())
    }
}

impl Drop for Creation {
    fn drop(&mut self) {
        for path in self.created.iter().rev() {
            // The failure that led here is the one to report.
            let _ = fs::remove_file(path).or_else(|_| fs::remove_dir(path));
        }
    }
}

pub(crate) fn failed(path: &Path, cause: io::Error) -> ConfigError {
    match cause.kind() {
        io::ErrorKind::AlreadyExists => ConfigError::Exists(path.into()),
        _ => ConfigError::Write { path: path.into(), cause },
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_failed_creation_removes_its_own_files_and_no_others() {
        let dir = tempfile::tempdir().unwrap();
        let old = dir.path().join("old");
        fs::write(&old, "kept").unwrap();

        let mut creation = Creation::default();
        creation.file(&dir.path().join("a/b/new"), "text", PUBLIC).unwrap();
        assert!(matches!(creation.file(&old, "text", PUBLIC), Err(ConfigError::Exists(_))));
        drop(creation);

        assert!(!dir.path().join("a").exists());
        assert_eq!(fs::read_to_string(old).unwrap(), "kept");
    }
}
