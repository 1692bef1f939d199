//! `flashorder export`.

use std::fs::{File, Permissions};
use std::io::{self, Read, Seek};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use flashorder_config::NodeConfig;
use serde_json::{Value, json};
use tempfile::NamedTempFile;

use crate::output::{Failure, Outcome, Output, warn};

/// How long to wait for the newest entries to be certified, beyond the checkpoint interval.
const CERTIFY_TIME: Duration = Duration::from_secs(5);
const POLL: Duration = Duration::from_millis(50);
const STATUS_TIME: Duration = Duration::from_secs(10);
const DOWNLOAD_TIME: Duration = Duration::from_secs(3_600);
const MAX_JSON_BYTES: u64 = 1 << 20;

#[derive(clap::Args)]
#[command(after_help = "The replica may be running or stopped. The range is widened back to a \
                        snapshot and forward to a certified checkpoint.")]
pub(crate) struct Args {
    /// The replica's node file
    #[arg(long, value_name = "FILE")]
    config: PathBuf,

    /// Where to write the bundle. An older bundle there is replaced
    #[arg(long, value_name = "BUNDLE")]
    out: PathBuf,

    /// The first log position wanted [default: 0, or without --to the oldest kept]
    #[arg(long, value_name = "SEQ")]
    from: Option<u64>,

    /// The position after the last one wanted [default: the end of the certified log]
    #[arg(long, value_name = "SEQ")]
    to: Option<u64>,
}

pub(crate) fn run(args: Args) -> Outcome {
    let config = flashorder_config::load_node(&args.config)?;
    let committee = config.signer.committee();
    let mut draft = Draft::new(&args.out, "a bundle", flashorder_audit::MAGIC)?;
    let range = args.from.unwrap_or(0)..args.to.unwrap_or(u64::MAX);
    let (span, uncertified) = match flashorder_node::open_store(&config) {
        Ok(disk) => {
            let exported = flashorder_audit::export(&disk, committee, range, draft.file())
                .map_err(|cause| Failure::new(cause.is_usage(), cause))?;
            (exported.from..exported.to, exported.uncertified)
        }
        Err(error) if error.is_locked() => {
            let replica = Running::new(&config);
            let interval = committee.limits().checkpoint_interval;
            let entries = replica.wait_certified(range.end, interval + CERTIFY_TIME)?;
            replica.download(&args, draft.file())?;
            draft.file().rewind().map_err(Failure::failed)?;
            let span = flashorder_audit::span(draft.file(), committee);
            let span = span.map_err(|cause| replica.failed(cause))?;
            let uncertified = entries.saturating_sub(span.end);
            (span, uncertified)
        }
        Err(error) => return Err(error.into()),
    };
    let bytes = draft.keep()?;

    let (from, to, out) = (span.start, span.end, args.out.display());
    if args.to.is_none() && uncertified > 0 {
        warn(format_args!(
            "the last {uncertified} entries of the log are left out, because no certified \
             checkpoint covers them; export again while a quorum of replicas is running"
        ));
    }
    if from > args.from.unwrap_or(0) {
        warn(format_args!("history has been pruned; the oldest position kept is {from}"));
    }
    let transactions = to.saturating_sub(from);
    Output::new(
        format!("wrote {out}: {transactions} transactions from position {from}, {bytes} bytes\n"),
        &json!({
            "ok": true, "out": out.to_string(), "from": from, "to": to,
            "transactions": transactions, "bytes": bytes,
        }),
    )
}

/// A file that gets its name only once it is whole.
pub(super) struct Draft<'a> {
    temporary: NamedTempFile,
    path: &'a Path,
}

impl<'a> Draft<'a> {
    /// Refuses to replace anything but an empty file or another of its `kind`, known by its `start`.
    pub(super) fn new(path: &'a Path, kind: &str, start: &[u8]) -> Result<Self, Failure> {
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
            .prefix(".flashorder-")
            .permissions(Permissions::from_mode(0o666))
            .tempfile_in(directory)
            .map_err(|cause| refuse(cause.kind().to_string()))?;
        Ok(Self { temporary, path })
    }

    pub(super) fn file(&mut self) -> &mut File {
        self.temporary.as_file_mut()
    }

    /// Puts it in place, and returns its size.
    pub(super) fn keep(self) -> Result<u64, Failure> {
        let Self { temporary, path } = self;
        let keep = || -> io::Result<u64> {
            temporary.as_file().sync_all()?;
            Ok(temporary.persist(path)?.metadata()?.len())
        };
        keep().map_err(|cause| Failure::failed(format!("cannot write {}: {cause}", path.display())))
    }
}

/// The HTTP API of the replica that holds the store's lock.
struct Running {
    address: SocketAddr,
}

impl Running {
    fn new(config: &NodeConfig) -> Self {
        let mut address = config.http_listen;
        if address.ip().is_unspecified() {
            address.set_ip(match address {
                SocketAddr::V4(_) => Ipv4Addr::LOCALHOST.into(),
                SocketAddr::V6(_) => Ipv6Addr::LOCALHOST.into(),
            });
        }
        Self { address }
    }

    fn failed(&self, cause: impl std::fmt::Display) -> Failure {
        Failure::failed(format!(
            "the replica's store is in use, and the export through http://{} failed: {cause}; try \
             again, or stop the replica first",
            self.address
        ))
    }

    fn get(&self, route: &str, limit: Duration) -> Result<impl Read + use<>, Failure> {
        let config = ureq::Agent::config_builder()
            .proxy(None)
            .max_redirects(0)
            .http_status_as_error(false)
            .timeout_global(Some(limit));
        let request = config.build().new_agent().get(format!("http://{}{route}", self.address));
        let response = request.call().map_err(|cause| self.failed(cause))?;
        let (status, body) = (response.status(), response.into_body().into_reader());
        if status == 200 {
            return Ok(body);
        }
        let answer: Value = serde_json::from_reader(body.take(MAX_JSON_BYTES)).unwrap_or_default();
        Err(match (status.as_u16(), answer["error"].as_str()) {
            (400 | 410, Some(error)) => Failure::usage(error),
            (_, Some(error)) => self.failed(error),
            (_, None) => self.failed(status),
        })
    }

    /// The length of the log, and of its certified part.
    fn progress(&self) -> Result<(u64, u64), Failure> {
        let body = self.get("/v1/status", STATUS_TIME)?.take(MAX_JSON_BYTES);
        let status: Value = serde_json::from_reader(body).map_err(|cause| self.failed(cause))?;
        let counts = status["entries"].as_u64().zip(status["certified_entries"].as_u64());
        counts.ok_or_else(|| self.failed("its status does not give the log's length"))
    }

    /// Waits at most `limit` for the log as it is now to be certified up to `end`, and returns its
    /// length.
    fn wait_certified(&self, end: u64, limit: Duration) -> Result<u64, Failure> {
        let (deadline, (entries, mut certified)) = (Instant::now() + limit, self.progress()?);
        while certified < entries.min(end) && Instant::now() < deadline {
            std::thread::sleep(POLL);
            certified = self.progress()?.1;
        }
        Ok(entries)
    }

    fn download(&self, args: &Args, file: &mut File) -> Result<(), Failure> {
        let mut route = format!("/v1/bundle?from={}", args.from.unwrap_or(0));
        route.extend(args.to.map(|to| format!("&to={to}")));
        let copied = io::copy(&mut self.get(&route, DOWNLOAD_TIME)?, file);
        copied.map(drop).map_err(|cause| self.failed(cause))
    }
}
