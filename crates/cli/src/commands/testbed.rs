//! `flashorder testbed`.

use std::path::PathBuf;
use std::time::Duration;

use flashorder_testbed::{Behaviour, Liar, Options, Phase, Progress, Report};
use flashorder_types::LinkRule;
use indicatif::HumanCount;
use tokio::runtime::Runtime;
use tracing::level_filters::LevelFilter;

use crate::flags::{NO_FSYNC_WARNING, NewCommittee, Traffic, duration};
use crate::output::{Failure, Outcome, Output, warn};
use crate::summary::{self, row};
use crate::{Plugins, logging, progress, stop};

#[derive(clap::Args)]
#[command(
    after_help = "Without --rate, the rate is 20000 tx/s for up to five replicas, and lower for more."
)]
pub(crate) struct Args {
    #[command(flatten)]
    traffic: Traffic,

    /// The one-way delay to inject on every link between replicas, such as 50ms
    #[arg(long, value_name = "TIME", value_parser = duration)]
    latency: Option<Duration>,

    /// Kill K honest replicas a third of the way in, the leader first
    #[arg(long, value_name = "K", default_value_t = 0)]
    crash: usize,

    #[arg(long, value_name = "K:NAME", help = BYZANTINE, long_help = behaviours())]
    byzantine: Vec<Liar>,

    /// Do not wait for the disk. Only for comparison with systems that keep nothing
    #[arg(long)]
    no_fsync: bool,

    /// Keep the report and the replicas' files and logs here [default: keep nothing]
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,

    #[command(flatten)]
    committee: NewCommittee,
}

const BYZANTINE: &str = "Make replica number K lie in the named way, such as 4:silent. Repeatable";

fn behaviours() -> String {
    let line = |it: Behaviour| format!("\n  {it:<22} {}", it.description());
    format!("{BYZANTINE}\n{}", Behaviour::ALL.map(line).concat())
}

impl Args {
    fn options(self, plugins: &Plugins) -> Result<Options, Failure> {
        let binary = std::env::current_exe().map_err(|cause| {
            Failure::failed(format!("cannot find this program, to run its replicas: {cause}"))
        })?;
        let mut options = Options::new(binary, self.committee.rules(plugins)?);
        options.duration = self.traffic.duration;
        options.rate = self.traffic.rate.unwrap_or(options.rate);
        options.seed = self.traffic.seed;
        options.crash = self.crash;
        options.byzantine = self.byzantine;
        options.fsync = !self.no_fsync;
        options.out = self.out;
        if let Some(latency) = self.latency {
            let mut everywhere = LinkRule::default();
            everywhere.delay = latency;
            let checked = everywhere.check(options.rules.params.nodes);
            checked.map_err(|problem| Failure::usage(format!("--latency: {problem}")))?;
            options.tuning.links.push(everywhere);
        }
        Ok(options)
    }
}

pub(crate) fn run(args: Args, plugins: &Plugins) -> Outcome {
    let options = args.options(plugins)?;
    logging::start(LevelFilter::WARN)?;
    if !options.fsync {
        warn(NO_FSYNC_WARNING);
    }

    let runtime = Runtime::new().map_err(stop::no_runtime)?;
    let cancel = stop::signal(&runtime)?;
    let report =
        runtime.block_on(flashorder_testbed::run(options.clone(), show(&options), cancel))?;

    report.warnings.iter().for_each(warn);
    let interrupted = report.load.interrupted.then(|| summary::INTERRUPTED.to_owned());
    let failure = interrupted.into_iter().chain(report.failure()).reduce(|a, b| a + "\n" + &b);
    Output::new(table(&options, &report), &report)?.unless(failure)
}

fn show(options: &Options) -> impl FnMut(Progress) + Send + use<> {
    let mut display = progress::Display::new(options.duration);
    let (nodes, mut last) = (options.rules.params.nodes, None);
    move |now| {
        let is_new = last.replace(now.phase) != Some(now.phase);
        match now.phase {
            Phase::Starting if is_new => display.event(format_args!("Starting {nodes} replicas")),
            Phase::Loading => display.load(now.elapsed, now.committed, Some(now.current_tps)),
            Phase::Draining => display.load(now.elapsed, now.committed, None),
            Phase::Checking if is_new => {
                display.end_load();
                display.event("Comparing logs and states");
            }
            _ => {}
        }
    }
}

fn table(options: &Options, report: &Report) -> String {
    let fsync = if report.fsync { "on" } else { "off" };
    let mut table =
        row("committee", format!("{}, fsync {fsync}", summary::committee(&options.rules)));
    table += &summary::load(&report.load);
    if let Some(first) = report.round_trips.first() {
        let measured = report.round_trips.iter().map(|trip| trip.measured_ms);
        let (least, most) =
            (measured.clone().fold(f64::MAX, f64::min), measured.fold(0.0, f64::max));
        let configured = first.configured_ms;
        table +=
            &row("round trips", format!("{least:.1} to {most:.1} ms ({configured} ms injected)"));
    }
    for crash in &report.crashes {
        let role = if crash.leader { ", the leader," } else { "" };
        table += &row("killed", format!("replica {}{role} at {:.1} s", crash.replica, crash.at_s));
    }
    for Liar { replica, behaviour } in &report.byzantine {
        table += &row("byzantine", format!("replica {replica}: {behaviour}"));
    }
    if !report.byzantine.is_empty() || !report.equivocators.is_empty() {
        let found = report.equivocators.iter().map(|replica| format!("replica {replica}"));
        let found = found.reduce(|a, b| a + ", " + &b);
        table += &row("equivocators", found.as_deref().unwrap_or("none found"));
    }
    let agreement = match report.entries.filter(|_| report.agreement) {
        Some(entries) => {
            format!("yes: the same {} entries and the same state", HumanCount(entries))
        }
        None => "NO".into(),
    };
    table += &row("agreement", agreement);
    table += &row("memory", format!("{:.0} MB in the largest replica", report.peak_rss_mb));
    if let Some(out) = &options.out {
        table += &row("files", out.display());
    }
    table
}
