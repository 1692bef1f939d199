//! `flashorder tail`.

use std::path::PathBuf;
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use flashorder_client::Follower;
use flashorder_http::entry_json;
use flashorder_types::Entry;
use serde_json::json;
use tokio::runtime::Runtime;
use tokio::time::timeout;
use tracing::level_filters::LevelFilter;

use super::lines::{Format, Lines, MAX_GATHERED, outcome_text};
use crate::output::{Failure, Outcome, Output, warn};
use crate::{logging, stop};

/// `--json` ends early, with `next` saying where, once it has gathered this much payload.
const MAX_GATHERED_BYTES: usize = 64 << 20;
const CHECK_EVERY: Duration = Duration::from_secs(2);

#[derive(clap::Args)]
#[command(after_help = "Each line has a position, an id, an outcome and a payload, between tabs.")]
pub(crate) struct Args {
    /// The committee file
    #[arg(long, value_name = "FILE")]
    committee: PathBuf,

    /// The first position to print
    #[arg(long, value_name = "SEQ", default_value_t = 0)]
    from: u64,

    /// Stop after N entries [default: follow until stopped]
    #[arg(long, value_name = "N")]
    limit: Option<u64>,

    /// How to print payloads. JSON always has base64
    #[arg(long, value_enum, default_value_t = Encoding::Text)]
    encoding: Encoding,

    #[command(flatten)]
    format: Format,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Encoding {
    /// Printable ASCII as it is; quotes, backslashes and other bytes as escapes
    Text,
    Hex,
    Base64,
}

pub(crate) fn run(args: Args) -> Outcome {
    let mut left = args.limit.unwrap_or(u64::MAX);
    let gathers = args.format.json;
    if gathers && left > MAX_GATHERED {
        return Err(Failure::usage(format!(
            "--json prints one object, so it needs a --limit of at most {MAX_GATHERED}; use \
             --jsonl to follow the log"
        )));
    }
    let mut lines = Lines::new(args.format)?;
    let committee = flashorder_config::load_committee(&args.committee)?;
    logging::start(LevelFilter::WARN)?;
    let (mut next, mut bytes) = (args.from, 0);
    let runtime = Runtime::new().map_err(stop::no_runtime)?;
    // Lines are printed as they come, so only what is gathered could be lost to a signal.
    let signal = gathers.then(|| stop::signal(&runtime)).transpose()?;
    let follow = async {
        let mut follower = Follower::connect(&committee, args.from).await?;
        while left > 0 && !(gathers && bytes >= MAX_GATHERED_BYTES) {
            for entry in next_batch(&mut follower).await? {
                if left > 0 {
                    lines.push(|| text(&entry, args.encoding), || entry_json(&entry));
                    (left, next) = (left - 1, entry.seq + 1);
                    bytes = entry.transaction.payload().len().saturating_add(bytes);
                }
            }
            if !lines.flush()? {
                break;
            }
        }
        Ok::<_, Failure>(None)
    };
    let cut_short = runtime.block_on(async {
        tokio::select! {
            followed = follow => followed,
            () = stop::end_of_output() => Ok(None),
            Some(()) = async { signal?.await; Some(()) } => Ok(Some("interrupted")),
        }
    })?;
    Output::new(String::new(), &json!({ "entries": lines.gathered, "next": next }))?
        .unless(cut_short)
}

/// Warns once if the wait is for replicas rather than for traffic.
async fn next_batch(follower: &mut Follower) -> Result<Vec<Entry>, Failure> {
    let mut warned = false;
    loop {
        if let Ok(batch) = timeout(CHECK_EVERY, follower.next_batch()).await {
            return Ok(batch?);
        }
        let (serving, position) = (follower.serving(), follower.position());
        let needed = follower.committee().faults() + 1;
        if serving < needed && !std::mem::replace(&mut warned, true) {
            warn(format_args!(
                "{serving} replicas serve position {position}, and it takes {needed}; waiting"
            ));
        }
    }
}

fn text(entry: &Entry, encoding: Encoding) -> String {
    let payload = entry.transaction.payload();
    let payload = match encoding {
        Encoding::Text => payload.escape_ascii().to_string(),
        Encoding::Hex => hex::encode(payload),
        Encoding::Base64 => BASE64_STANDARD.encode(payload),
    };
    format!("{}\t{}\t{}\t{payload}", entry.seq, entry.transaction.id(), outcome_text(entry.outcome))
}
