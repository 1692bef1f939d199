//! `flashorder verify`.

use std::fs::File;
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};
use std::time::Instant;

use flashorder_audit::{AuditError, Fairness, Options, PAIRS_PER_TRANSACTION, Proven};
use flashorder_ordering::metrics::{MAX_MEASURED, Share};
use flashorder_types::Rules;
use serde_json::json;

use crate::draft::Draft;
use crate::output::{Failure, Outcome, Output};
use crate::{Plugins, shell};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The bundle from export, or - for standard input
    bundle: PathBuf,

    /// The committee file, from a source that you trust
    #[arg(long, value_name = "FILE")]
    committee: PathBuf,

    /// Measure the fairness of every window, not a sample. All are verified either way
    #[arg(long)]
    all_windows: bool,

    /// Write this window to --out, in the format that order reads
    #[arg(long, value_name = "N", requires = "out")]
    window: Option<u64>,

    /// Where to write the window
    #[arg(long, value_name = "FILE", requires = "window")]
    out: Option<PathBuf>,
}

pub(super) fn open(bundle: &Path) -> Result<Box<dyn Read>, Failure> {
    if bundle == Path::new("-") {
        return Ok(Box::new(io::stdin().lock()));
    }
    match File::open(bundle) {
        Ok(file) => Ok(Box::new(file)),
        Err(cause) => Err(Failure::usage(format!("cannot read {}: {cause}", bundle.display()))),
    }
}

/// Fails, and tells scripts where a refused bundle is at fault.
pub(super) fn refusal(bundle: &Path, error: &AuditError) -> Outcome {
    let message = format!("{}: {error}", bundle.display());
    let AuditError::Refused { record, offset, .. } = error else {
        return Err(Failure::new(error.is_usage(), message));
    };
    Output::new(String::new(), &json!({ "ok": false, "record": record, "offset": offset }))?
        .unless(Some(message))
}

pub(crate) fn run(args: Args, plugins: &Plugins) -> Outcome {
    let committee = flashorder_config::load_committee(&args.committee)?;
    let draft = args.out.as_deref().map(|out| Draft::new(out, "a window", br#"{"access":"#));
    let draft = draft.transpose()?;
    let mut options = Options::default();
    (options.all_windows, options.window) = (args.all_windows, args.window);

    let (mut bundle, start) = (open(&args.bundle)?, Instant::now());
    let report = match flashorder_audit::verify(&mut bundle, &committee, plugins, &options) {
        Ok(report) => report,
        Err(error) => return refusal(&args.bundle, &error),
    };
    let seconds = start.elapsed().as_secs_f64();
    let mut text = proof(&report.proven, seconds) + &fairness(&report.fairness, &report.proven);
    let mut result = serde_json::to_value(&report).map_err(Failure::failed)?;
    (result["ok"], result["seconds"]) = (true.into(), seconds.into());

    if let (Some(mut draft), Some(window), Some(out)) = (draft, &report.window, &args.out) {
        let written = draft.file().write_all(format!("{window}\n").as_bytes());
        written.map_err(|cause| Failure::failed(format!("{}: {cause}", out.display())))?;
        draft.keep()?;
        let words = order_command(out, &report.rules);
        text += &format!("\nTo order the window again:\n  {}\n", shell::command(&words));
        result["order_args"] = words.into();
    }
    Output::new(text, &result)
}

fn order_command(file: &Path, rules: &Rules) -> Vec<String> {
    let params = &rules.params;
    let flags = [
        ("--engine", rules.engine.name.clone()),
        ("--faults", params.faults.to_string()),
        ("--gamma", params.gamma.to_string()),
        ("--delta", params.delta.to_string()),
        ("--lambda", params.lambda.to_string()),
        ("--tau", params.tau().to_string()),
    ];
    let flags = flags.into_iter().flat_map(|(flag, value)| [flag.into(), value]);
    ["order".into(), file.display().to_string()].into_iter().chain(flags).collect()
}

fn proof(proven: &Proven, seconds: f64) -> String {
    let Proven { committee, from, transactions, windows, blocks, checkpoints, .. } = proven;
    if *blocks == 0 {
        return format!("ok: 0 transactions; the bundle holds no blocks after position {from}\n");
    }
    let Proven { log_digest, state_digest, cycle_cuts, .. } = proven;
    let successors = match proven.epoch {
        0 => String::new(),
        epoch => format!(", and its successors up to epoch {epoch}"),
    };
    let two_chain = if proven.two_chain { ", and the two-chain rule" } else { "" };
    format!(
        "ok: {transactions} transactions from position {from}, verified in {seconds:.2} s\n\
         committee     {committee}{successors}\n\
         replayed      {blocks} blocks, {} windows from number {}, {cycle_cuts} cycle cuts\n\
         committed by  {checkpoints} certified checkpoints{two_chain}\n\
         log digest    {log_digest}\n\
         state digest  {state_digest}\n",
        windows.end - windows.start,
        windows.start,
    )
}

fn fairness(fairness: &Fairness, proven: &Proven) -> String {
    let Fairness { windows, transactions, skipped, too_large, tally, .. } = fairness;
    let total = windows + skipped + too_large;
    if total == 0 {
        let why = "\nFairness is not measured: the committee's engine orders without rows.\n";
        return if proven.transactions == 0 { "" } else { why }.into();
    }
    let share = |share: Share| match share.ratio() {
        Some(ratio) => format!("{} of {} ({:.3}%)", share.count, share.total, 100.0 * ratio),
        None => "no such pairs".into(),
    };
    let mut flipped = Share::default();
    tally.flipped.iter().skip(1).for_each(|&at_margin| flipped += at_margin);
    let mut text = format!(
        "\nFairness within {windows} of {total} windows ({transactions} transactions):\n  \
         protected pairs inverted     {}\n  \
         robust pairs in order (RPS)  {}\n  \
         bound on RPS for any order   {}\n  \
         pairs against the majority   {}\n  \
         largest group                {}\n",
        share(tally.inverted_protected),
        share(tally.rps),
        share(tally.ceiling),
        share(flipped),
        tally.max_group,
    );
    if *skipped > 0 {
        text += &format!(
            "This is a sample of about {PAIRS_PER_TRANSACTION} pairs a transaction; --all-windows \
             measures the other {skipped} windows too.\n"
        );
    }
    if *too_large > 0 {
        text += &format!("{too_large} windows exceed {MAX_MEASURED}, the most that is measured.\n");
    }
    text
}
