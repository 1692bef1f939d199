//! `flashorder export`.

mod running;

use std::io::Seek;
use std::path::PathBuf;
use std::time::Duration;

use serde_json::json;

use self::running::Running;
use crate::draft::Draft;
use crate::output::{Failure, Outcome, Output, warn};

/// How long to wait for the newest entries to be certified, beyond the checkpoint interval.
const CERTIFY_TIME: Duration = Duration::from_secs(5);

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
