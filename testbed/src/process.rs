//! One replica's process.

use std::fs::{self, File};
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use flashorder_types::ReplicaId;
use rustix::process::{Pid, Signal as Raw, kill_process};

use crate::{Death, Error};

/// Sizes a replica's protocol pool.
const THREADS: &str = "TOKIO_WORKER_THREADS";
const TAIL_BYTES: u64 = 4_096;
const TAIL_LINES: usize = 15;

/// A signal for a replica.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Signal {
    /// SIGINT.
    Interrupt,
    /// SIGTERM.
    Terminate,
    /// SIGSTOP.
    Pause,
    /// SIGCONT.
    Resume,
}

/// A child that is killed and reaped when this is dropped.
#[derive(Debug)]
pub(crate) struct Process {
    replica: ReplicaId,
    /// Holds the writing end of the replica's standard input, which no other child inherits.
    child: Child,
    log: PathBuf,
    /// Where this run's part of the log begins.
    log_start: u64,
    asked_to_stop: bool,
}

impl Process {
    pub(crate) fn spawn(
        replica: ReplicaId,
        binary: &Path,
        config: &Path,
        flags: &[&str],
        log: PathBuf,
        threads: usize,
    ) -> Result<Self, Error> {
        let open = || {
            let file = File::options().create(true).append(true).open(&log)?;
            Ok((file.metadata()?.len(), file))
        };
        let (log_start, file) = open().map_err(Error::io("write", &log))?;
        let child = Command::new(binary)
            .args(["node", "--config"])
            .arg(config)
            .arg("--exit-with-stdin")
            .args(flags)
            .env(THREADS, std::env::var_os(THREADS).unwrap_or_else(|| threads.to_string().into()))
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(file)
            // Ctrl-C then reaches only the testbed, which still has questions for the replicas.
            .process_group(0)
            .spawn()
            .map_err(Error::io("run", binary))?;
        Ok(Self { replica, child, log, log_start, asked_to_stop: false })
    }

    /// Its process id, unless it has ended. Until it is reaped, here, the id cannot be reused.
    pub(crate) fn pid(&mut self) -> Option<u32> {
        matches!(self.child.try_wait(), Ok(None)).then(|| self.child.id())
    }

    /// Whether the signal was sent.
    pub(crate) fn signal(&mut self, signal: Signal) -> bool {
        let raw = match signal {
            Signal::Interrupt => Raw::INT,
            Signal::Terminate => Raw::TERM,
            Signal::Pause => Raw::STOP,
            Signal::Resume => Raw::CONT,
        };
        let sent = self.pid().is_some() && kill_process(Pid::from_child(&self.child), raw).is_ok();
        self.asked_to_stop |= sent && matches!(signal, Signal::Interrupt | Signal::Terminate);
        sent
    }

    /// Writes a line to its standard input. If it has ended, nobody needs to know.
    pub(crate) fn tell(&mut self, line: &str) {
        if let Some(input) = &mut self.child.stdin {
            let _ = input.write_all(format!("{line}\n").as_bytes());
        }
    }

    pub(crate) fn death(&mut self) -> Option<Death> {
        let status = self.child.try_wait().ok()??;
        (!(self.asked_to_stop && status.success())).then(|| Death {
            replica: self.replica,
            code: status.code(),
            status: status.to_string(),
            log_tail: self.log_tail().unwrap_or_else(|error| format!("(unreadable: {error})")),
        })
    }

    fn log_tail(&self) -> io::Result<String> {
        let text = tail(&self.log, self.log_start, TAIL_BYTES)?;
        let lines: Vec<_> = text.lines().collect();
        Ok(lines[lines.len().saturating_sub(TAIL_LINES)..].join("\n"))
    }

    /// In bytes: the most memory that it has had resident, or outside Linux what it has now.
    pub(crate) fn peak_rss(&mut self) -> Option<u64> {
        let pid = self.pid()?.to_string();
        let kibibytes = if cfg!(target_os = "linux") {
            let status = fs::read_to_string(format!("/proc/{pid}/status")).ok()?;
            status.lines().find_map(|line| line.strip_prefix("VmHWM:"))?.to_owned()
        } else {
            let output = Command::new("ps").args(["-o", "rss=", "-p", &pid]).output().ok()?;
            String::from_utf8(output.stdout).ok()?
        };
        Some(kibibytes.split_whitespace().next()?.parse::<u64>().ok()? * 1_024)
    }
}

/// The last `limit` bytes of a file, and none from before `from`.
pub(crate) fn tail(path: &Path, from: u64, limit: u64) -> io::Result<String> {
    let mut file = File::open(path)?;
    let start = file.metadata()?.len().saturating_sub(limit).max(from);
    file.seek(SeekFrom::Start(start))?;
    let mut bytes = Vec::new();
    file.take(limit).read_to_end(&mut bytes)?;
    Ok(String::from_utf8_lossy(&bytes).into_owned())
}

impl Drop for Process {
    fn drop(&mut self) {
        // Neither can fail for a child of ours, whether or not it has already ended.
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
