//! The files that `--out` names.

use std::fs::{File, Permissions};
use std::io::{self, Read};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use tempfile::NamedTempFile;

use crate::output::Failure;

/// A file that gets its name only once it is whole. Until then it ends in `.partial`.
pub(crate) struct Draft<'a> {
    temporary: NamedTempFile,
    path: &'a Path,
}

impl<'a> Draft<'a> {
    /// Refuses to replace anything but an empty file or another of its `kind`, known by its `start`.
    pub(crate) fn new(path: &'a Path, kind: &str, start: &[u8]) -> Result<Self, Failure> {
        let refuse = |why| Failure::usage(format!("--out: cannot write {}: {why}", path.display()));
        let is_replaceable = || {
            let mut head = Vec::new();
            let read = File::open(path).and_then(|it| it.take(64).read_to_end(&mut head));
            read.is_ok() && (head.is_empty() || head.starts_with(start))
        };
        if path.exists() && !(path.is_file() && is_replaceable()) {
            return Err(refuse(format!("it exists and is not {kind}; choose another name")));
        }
        let directory = path.parent().filter(|it| *it != Path::new("")).unwrap_or(Path::new("."));
        if !directory.is_dir() {
            return Err(refuse(format!("there is no directory {}", directory.display())));
        }
        let temporary = tempfile::Builder::new()
            .prefix("flashorder-")
            .suffix(".partial")
            .permissions(Permissions::from_mode(0o666))
            .tempfile_in(directory)
            .map_err(|cause| refuse(cause.kind().to_string()))?;
        Ok(Self { temporary, path })
    }

    pub(crate) fn file(&mut self) -> &mut File {
        self.temporary.as_file_mut()
    }

    /// Puts it in place, and returns its size.
    pub(crate) fn keep(self) -> Result<u64, Failure> {
        let Self { temporary, path } = self;
        let keep = || -> io::Result<u64> {
            temporary.as_file().sync_all()?;
            Ok(temporary.persist(path)?.metadata()?.len())
        };
        keep().map_err(|cause| Failure::failed(format!("cannot write {}: {cause}", path.display())))
    }
}
