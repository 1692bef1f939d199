//! `flashorder testbed`.

mod settings;
mod show;

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::ArgMatches;
use flashorder_testbed::{Behaviour, Liar, Results, Scenario, Setting, Venue};
use serde_json::json;
use tokio::runtime::Runtime;
use tracing::level_filters::LevelFilter;

use crate::flags::{NO_FSYNC_WARNING, NewCommittee, Traffic, duration};
use crate::output::{Failure, Outcome, Output, warn};
use crate::{Program, logging, shell, stop, summary};

#[derive(clap::Args)]
#[command(
    after_help = "Without --rate, the rate is 20000 tx/s for up to five replicas, and lower for \
                  more.\nWith --scenario, the flags that are given override the scenario's keys."
)]
pub(crate) struct Args {
    #[command(flatten)]
    traffic: Traffic,

    /// The one-way delay to inject on every link between replicas, such as 50ms
    #[arg(long, value_name = "TIME", value_parser = duration)]
    latency: Option<Duration>,

    /// Kill K honest replicas a third of the way in, the leader first if they share a host
    #[arg(long, value_name = "K", default_value_t = 0)]
    crash: usize,

    #[arg(long, value_name = "K:NAME", help = BYZANTINE, long_help = behaviours())]
    byzantine: Vec<Liar>,

    /// Do not wait for the disk. Only for comparison with systems that keep nothing
    #[arg(long)]
    no_fsync: bool,

    /// Keep the reports here [default: results/NAME for a scenario or an inventory, else nowhere]
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,

    /// Make every run of a scenario: a TOML file, or one that --list names. An interrupted one
    /// resumes
    #[arg(long, value_name = "FILE|NAME", help_heading = SCENARIOS)]
    scenario: Option<PathBuf>,

    /// Run the scenario's quick form, which fits two cores
    #[arg(long, requires = "scenario", help_heading = SCENARIOS)]
    quick: bool,

    /// Set any key of a scenario, such as links.preset=five-regions. Repeatable
    #[arg(long, value_name = "KEY=VALUE", help_heading = SCENARIOS)]
    set: Vec<Setting>,

    /// List the built-in scenarios, or print the file of the one named
    #[arg(long, value_name = "NAME", num_args = 0..=1, help_heading = SCENARIOS)]
    list: Option<Option<String>>,

    /// Run on the hosts of this Ansible inventory instead of this machine
    #[arg(long, value_name = "FILE", help_heading = SCENARIOS)]
    inventory: Option<PathBuf>,

    /// Only remove from the hosts what the run that --out records left there
    #[arg(long, requires = "inventory", help_heading = SCENARIOS)]
    clean: bool,

    #[command(flatten)]
    committee: NewCommittee,
}

const SCENARIOS: &str = "Scenarios and remote runs";
const BYZANTINE: &str = "Make replica number K lie in the named way, such as 4:silent. Repeatable";

fn behaviours() -> String {
    let line = |it: Behaviour| format!("\n  {it:<22} {}", it.description());
    format!("{BYZANTINE}\n{}", Behaviour::ALL.map(line).concat())
}

pub(crate) fn run(args: Args, flags: &ArgMatches, program: Program) -> Outcome {
    let Program { plugins, benchmark, .. } = program;
    if let Some(name) = &args.list {
        return list(name.as_deref());
    }
    let settings = settings::of(&args, flags, benchmark).map_err(Failure::usage)?;
    let scenario = match &args.scenario {
        Some(source) => Scenario::open(source, args.quick, &settings)?,
        None => {
            if args.set.is_empty() {
                // For errors that name the flag at fault.
                args.committee.rules(&plugins)?;
            }
            Scenario::plain(&settings)?
        }
    };
    let mut venue = Venue::new(shell::binary()?, plugins);
    let keeps = args.scenario.is_some() || args.inventory.is_some();
    venue.out = args.out.or_else(|| keeps.then(|| default_out(&scenario, args.quick)));
    venue.inventory = args.inventory;

    logging::start(LevelFilter::WARN)?;
    let runtime = Runtime::new().map_err(stop::no_runtime)?;
    if let (true, Some(inventory), Some(out)) = (args.clean, &venue.inventory, &venue.out) {
        runtime.block_on(flashorder_testbed::remote::clean(inventory, out))?;
        let text = format!("Nothing that {} records is left on the hosts.\n", out.display());
        return Output::new(text, &json!({ "ok": true }));
    }
    if args.no_fsync {
        warn(NO_FSYNC_WARNING);
    }
    let cancel = stop::signal(&runtime)?;
    let results =
        runtime.block_on(flashorder_testbed::sweep(&scenario, &venue, show::steps(), cancel))?;

    let warnings: BTreeSet<_> = results.runs.iter().flat_map(|run| &run.report.warnings).collect();
    warnings.into_iter().for_each(warn);
    match &results.runs[..] {
        [only] if args.scenario.is_none() && results.manifest.runs.len() == 1 => {
            let interrupted = only.report.load.interrupted.then(|| summary::INTERRUPTED.to_owned());
            let failure =
                interrupted.into_iter().chain(only.failure.clone()).reduce(|a, b| a + "\n" + &b);
            Output::new(show::of_run(&only.report, venue.out.as_deref()), &only.report)?
                .unless(failure)
        }
        _ => conclude(&results, venue.out.as_deref()),
    }
}

/// The name may be anything, so only its letters and digits go into the path.
fn default_out(scenario: &Scenario, quick: bool) -> PathBuf {
    let words = scenario.name().split(|c: char| !c.is_alphanumeric()).filter(|it| !it.is_empty());
    let name = words.chain(quick.then_some("quick")).collect::<Vec<_>>().join("-");
    Path::new("results").join(if name.is_empty() { "scenario" } else { &name })
}

fn conclude(results: &Results, out: Option<&Path>) -> Outcome {
    let mut text = results.table();
    text.extend(out.map(|out| format!("\nThe report is {}\n", out.join("report.html").display())));
    let failures = results
        .runs
        .iter()
        .filter_map(|it| Some(format!("run {} failed: {}", it.run + 1, it.failure.as_ref()?)));
    let rest = (results.unfinished() > 0).then(|| {
        format!("interrupted with {} runs to go; the same command resumes", results.unfinished())
    });
    Output::new(text, results)?.unless(failures.chain(rest).reduce(|a, b| a + "\n" + &b))
}

fn list(wanted: Option<&str>) -> Outcome {
    if let Some(wanted) = wanted {
        let (name, text) =
            Scenario::shipped().find(|(name, _)| *name == wanted).ok_or_else(|| {
                Failure::usage(format!(
                    "--list: no built-in scenario is named {wanted:?}; give no name to see them"
                ))
            })?;
        return Output::new(text.into(), &json!({ "name": name, "text": text }));
    }
    let (mut text, mut all) = (String::new(), Vec::new());
    for (name, _) in Scenario::shipped() {
        let scenario = Scenario::open(name.as_ref(), false, &[])?;
        text += &format!("{name:<22} {}\n", scenario.description());
        all.push(json!({ "name": name, "description": scenario.description() }));
    }
    Output::new(text, &json!({ "scenarios": all }))
}
