//! `flashorder load`.

use std::path::PathBuf;
use std::time::Duration;

use flashorder_client::Rate;
use flashorder_client::load::{self, Options, Payloads};
use flashorder_types::Rules;
use tokio::runtime::Runtime;
use tracing::level_filters::LevelFilter;

use crate::flags::{self, Traffic};
use crate::identity::Identity;
use crate::output::{Failure, Outcome, Output, warn};
use crate::{Plugins, logging, progress, stop, summary};

const DEFAULT_RATE: Rate = Rate::PerSecond(1_000);

#[derive(clap::Args)]
#[command(after_help = format!("Without --rate, the rate is {DEFAULT_RATE} tx/s."))]
pub(crate) struct Args {
    /// The committee file
    #[arg(long, value_name = "FILE")]
    committee: PathBuf,

    #[command(flatten)]
    identity: Identity,

    #[command(flatten)]
    traffic: Traffic,

    /// The bytes in each payload, for an application other than smallbank [default: 32]
    #[arg(long, value_name = "BYTES")]
    size: Option<usize>,

    /// How long to wait for the last receipts [default: 5s]
    #[arg(long, value_name = "TIME", value_parser = flags::duration)]
    drain: Option<Duration>,
}

impl Args {
    fn payloads(&self, rules: &Rules, plugins: &Plugins) -> Result<Payloads, Failure> {
        let Some(size) = self.size else {
            return Ok(Payloads::among(
                &plugins.applications,
                &rules.application,
                self.traffic.seed,
            )?);
        };
        Payloads::fixed_for(rules, size).map_err(|cause| Failure::usage(format!("--size: {cause}")))
    }
}

pub(crate) fn run(args: Args, plugins: &Plugins) -> Outcome {
    let committee = flashorder_config::load_committee(&args.committee)?;
    let payloads = args.payloads(committee.rules(), plugins)?;
    let mut options =
        Options::new(args.traffic.rate.unwrap_or(DEFAULT_RATE), args.traffic.duration);
    options.drain = args.drain.unwrap_or(options.drain);
    options.credential = args.identity.credential()?;
    options.check(committee.limits())?;

    logging::start(LevelFilter::WARN)?;
    let runtime = Runtime::new().map_err(stop::no_runtime)?;
    let cancel = stop::signal(&runtime)?;
    let mut display = progress::Display::new(options.duration);
    display.event(format_args!("Connecting to {} replicas", committee.size()));
    let progress = move |now: load::Progress| {
        display.load(now.elapsed, now.committed, (!now.draining).then_some(now.current_tps));
    };
    let report = runtime.block_on(load::run(&committee, &options, payloads, progress, cancel))?;

    if report.unsent > 0 {
        warn(format_args!(
            "the generator fell behind, and never sent {} transactions",
            report.unsent
        ));
    }
    let failure = if report.interrupted {
        Some(summary::INTERRUPTED)
    } else if report.committed == 0 && report.rejected == report.submitted {
        Some("all was rejected; if the replicas list their clients, give --key or --token-file")
    } else if report.committed == 0 {
        Some("nothing committed; check that n − f replicas are up, and read their logs")
    } else {
        None
    };
    let text =
        summary::row("committee", summary::committee(committee.rules())) + &summary::load(&report);
    Output::new(text, &report)?.unless(failure)
}
