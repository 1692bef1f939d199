//! The directory of a scenario's results. Each file appears whole or not at all, so whatever an
//! interrupted sweep leaves can be resumed.

use std::fs::{self, File, Permissions};
use std::io::{self, Read, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use flashorder_types::ReplicaId;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{Finished, Manifest, Results, VERSION};
use crate::{Error, render};

const MANIFEST: &str = "manifest.json";
const RUNS: &str = "runs";
const RENDERED: [&str; 3] = ["results.json", "results.csv", "report.html"];
const MAX_FILE_BYTES: u64 = 256 << 20;

/// A directory that no other sweep is using.
#[derive(Debug)]
pub(crate) struct Folder {
    path: PathBuf,
    _lock: File,
}

impl Folder {
    pub(crate) fn claim(path: &Path) -> Result<Self, Error> {
        if path.as_os_str().is_empty() {
            return Err(Error::Usage("the output directory's name is empty; give a path".into()));
        }
        fs::create_dir_all(path).map_err(Error::io("create the output directory", path))?;
        let lock = File::open(path).map_err(Error::io("open", path))?;
        if lock.try_lock().is_err_and(|error| matches!(error, fs::TryLockError::WouldBlock)) {
            return Err(Error::Usage(format!(
                "another run is using {}; wait, or choose another output directory",
                path.display()
            )));
        }
        Ok(Self { path: path.into(), _lock: lock })
    }

    /// Writes `manifest`, or gives the runs that an earlier sweep with the same one finished.
    pub(crate) fn begin(&self, manifest: Manifest) -> Result<Results, Error> {
        let path = self.path.join(MANIFEST);
        if !exists(&path) {
            let mut taken = RENDERED.iter().chain([&RUNS]).map(|name| self.path.join(name));
            if let Some(taken) = taken.find(|path| exists(path)) {
                return Err(Error::Occupied(taken));
            }
        } else {
            let earlier: Manifest = read(&path)?;
            let mut runs = Vec::new();
            for path in
                (0..earlier.runs.len()).map(|run| self.run_path(run)).filter(|it| exists(it))
            {
                let finished: Finished = read(&path)?;
                if self.run_path(finished.run) != path {
                    return Err(Error::Usage(format!(
                        "{} holds another run; delete it",
                        path.display()
                    )));
                }
                runs.push(finished);
            }
            match difference(&earlier, &manifest) {
                None => return Ok(Results { manifest: earlier, runs }),
                // Nothing was measured under it, so nothing is lost.
                Some(_) if runs.is_empty() => {}
                Some(what) => {
                    return Err(Error::Usage(format!(
                        "{} holds results with {what}, which are never overwritten; choose another output directory",
                        self.path.display()
                    )));
                }
            }
        }
        write_json(&path, &manifest)?;
        Ok(Results { manifest, runs: Vec::new() })
    }

    fn run_path(&self, run: usize) -> PathBuf {
        self.path.join(RUNS).join(format!("{run}.json"))
    }

    /// Keeps a run, and if it failed, the ends of its replicas' logs.
    pub(crate) fn record(
        &self,
        finished: &Finished,
        logs: &[(ReplicaId, String)],
    ) -> Result<(), Error> {
        let runs = self.path.join(RUNS);
        fs::create_dir_all(&runs).map_err(Error::io("create", &runs))?;
        for (replica, log) in logs.iter().filter(|_| finished.failure.is_some()) {
            write(&runs.join(format!("{}-node-{replica}.log", finished.run)), log.as_bytes())?;
        }
        write_json(&self.run_path(finished.run), finished)
    }

    pub(crate) fn render(&self, results: &Results) -> Result<(), Error> {
        let [json, csv, html] = RENDERED.map(|name| self.path.join(name));
        write_json(&json, results)?;
        write(&csv, render::csv(results).as_bytes())?;
        write(&html, render::html(results).as_bytes())
    }
}

fn exists(path: &Path) -> bool {
    path.symlink_metadata().is_ok()
}

/// Why the runs of one cannot stand beside the other's.
fn difference(earlier: &Manifest, now: &Manifest) -> Option<&'static str> {
    if earlier.scenario != now.scenario || earlier.quick != now.quick {
        Some("another scenario or other settings")
    } else if earlier.flashorder != now.flashorder {
        Some("another version of FlashOrder")
    } else {
        (earlier.hosts != now.hosts || earlier.runs != now.runs).then_some("other hosts")
    }
}

fn read<T: DeserializeOwned>(path: &Path) -> Result<T, Error> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_FILE_BYTES).read_to_end(&mut bytes))
        .map_err(Error::io("read", path))?;
    let refuse = |cause: &dyn std::fmt::Display| {
        Error::Usage(format!(
            "cannot resume from {}: {cause}; move it away, or choose another output directory",
            path.display()
        ))
    };
    let value: serde_json::Value =
        serde_json::from_slice(&bytes).map_err(|cause| refuse(&cause))?;
    if value["version"].as_u64().is_some_and(|version| version > VERSION.into()) {
        return Err(refuse(&"a newer FlashOrder wrote it"));
    }
    serde_json::from_value(value).map_err(|cause| refuse(&cause))
}

pub(crate) fn write_json(path: &Path, value: &impl Serialize) -> Result<(), Error> {
    let mut json = serde_json::to_vec_pretty(value)
        .map_err(io::Error::from)
        .map_err(Error::io("write", path))?;
    json.push(b'\n');
    write(path, &json)
}

fn write(path: &Path, bytes: &[u8]) -> Result<(), Error> {
    let replace = || -> io::Result<()> {
        let mut draft = tempfile::Builder::new()
            .permissions(Permissions::from_mode(0o666))
            .tempfile_in(path.parent().unwrap_or(Path::new(".")))?;
        draft.write_all(bytes)?;
        draft.as_file().sync_all()?;
        Ok(draft.persist(path).map(drop)?)
    };
    replace().map_err(Error::io("write", path))
}
