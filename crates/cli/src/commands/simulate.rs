//! `flashorder simulate`.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Instant;

use flashorder_lab::{Error, Experiment, MAX_TRIALS, Options};
use flashorder_ordering::{Engine, Engines};
use indicatif::{ProgressBar, ProgressStyle};

use super::simulate_cluster;
use crate::Plugins;
use crate::output::{Failure, Outcome, Output, note};

/// The built-in engines that read δ.
const CLUSTERING_ENGINES: [&str; 2] = ["flashorder", "flashorder-strict"];

#[derive(clap::Args)]
#[command(subcommand_value_name = "EXPERIMENT", subcommand_help_heading = "Experiments")]
pub(crate) struct Args {
    #[command(subcommand)]
    study: Option<Study>,

    /// The engines to compare, with commas between [default: all; delta and cluster choose]
    #[arg(long, alias = "engine", global = true, value_name = "E,...", value_delimiter = ',')]
    engines: Vec<String>,

    /// Trials of each case [default: 20; front-run 100, boundary 400, grind 1000]
    #[arg(long, global = true, value_name = "K", allow_negative_numbers = true)]
    #[arg(value_parser = clap::value_parser!(u32).range(1..=i64::from(MAX_TRIALS)))]
    trials: Option<u32>,

    /// The seed, which decides every figure but the times
    #[arg(long, global = true, value_name = "S", default_value_t = 0)]
    #[arg(allow_negative_numbers = true)]
    seed: u64,

    /// Also write CSV, JSON and SVG plots here, over this experiment's earlier files
    #[arg(long, global = true, value_name = "DIR")]
    out: Option<PathBuf>,
}

#[derive(clap::Subcommand)]
enum Study {
    /// Table 2 of the FlashOrder paper, with the published figures (the default)
    Table2,
    /// Fairness and time as γ goes from 0.6 to 1
    Gamma,
    /// Flipped pairs by vote margin, at n = 101 and f = 15
    Reorder,
    /// Attack: Condorcet cycles of length 3, 10 and 20
    Cycles,
    /// Attack: one cycle, in a different rotation for each replica
    Rotations,
    /// Attack: liars rank their transaction first and a victim last
    FrontRun,
    /// Attack: pick an id that wins ties
    Grind,
    /// Attack: withhold a victim at a window boundary
    Boundary,
    /// δ = auto against fixed values of δ
    Delta,
    /// Whole replicas in virtual time, with crashes, partitions and liars
    Cluster(simulate_cluster::Args),
}

pub(crate) fn run(args: Args, plugins: &Plugins) -> Outcome {
    let experiment = match &args.study {
        Some(Study::Cluster(_)) if args.trials.is_some() => {
            return Err(Failure::usage("--trials: cluster has no trials; use --seeds"));
        }
        Some(Study::Cluster(_)) if args.out.is_some() => {
            return Err(Failure::usage("--out: cluster writes no files; redirect --json instead"));
        }
        Some(Study::Cluster(cluster)) => {
            return simulate_cluster::run(cluster, args.seed, &args.engines, plugins);
        }
        None | Some(Study::Table2) => Experiment::Table2,
        Some(Study::Gamma) => Experiment::Gamma,
        Some(Study::Reorder) => Experiment::Reorder,
        Some(Study::Cycles) => Experiment::Cycles,
        Some(Study::Rotations) => Experiment::Rotations,
        Some(Study::FrontRun) => Experiment::FrontRun,
        Some(Study::Grind) => Experiment::Grind,
        Some(Study::Boundary) => Experiment::Boundary,
        Some(Study::Delta) => Experiment::Delta,
    };
    let mut options = Options::new(select(&args.engines, experiment, &plugins.engines)?);
    (options.trials, options.seed) = (args.trials, args.seed);
    if let Some(path) = args.out.clone() {
        std::fs::create_dir_all(&path).map_err(|cause| {
            Failure::usage(format!("--out: {}", Error::Write { path, cause: cause.to_string() }))
        })?;
    }
    if args.study.is_none() {
        note("Running table2. For the other experiments, add --help.");
    }

    let report =
        with_progress(experiment.name(), "trials", |progress| experiment.run(&options, progress));
    let report = report.map_err(Failure::failed)?;
    let saved = args.out.map(|directory| report.save(&directory)).transpose();
    for path in saved.iter().flatten().flatten() {
        note(format_args!("wrote {}", path.display()));
    }
    Output::new(report.to_string(), &report)?.unless(saved.err())
}

fn select(
    given: &[String],
    experiment: Experiment,
    registry: &Engines,
) -> Result<Vec<Arc<dyn Engine>>, Failure> {
    let names = match (given, experiment) {
        ([], Experiment::Delta) => CLUSTERING_ENGINES.into(),
        ([], _) => registry.names(),
        _ => given.iter().map(|name| name.trim()).collect(),
    };
    let mut engines: Vec<Arc<dyn Engine>> = Vec::new();
    for name in names {
        if engines.iter().all(|engine| engine.name() != name) {
            let engine = registry.get(name);
            engines.push(engine.map_err(|cause| Failure::usage(format!("--engines: {cause}")))?);
        }
    }
    Ok(engines)
}

/// Shows a bar on a terminal, and otherwise a line a second.
pub(super) fn with_progress<T>(
    name: &str,
    unit: &'static str,
    work: impl FnOnce(&(dyn Fn(u64, u64) + Sync)) -> T,
) -> T {
    let style = ProgressStyle::with_template("{bar:24.cyan/blue} {pos}/{len} {msg}, {eta} left");
    let bar = ProgressBar::no_length()
        .with_message(unit)
        .with_style(style.expect("the template is valid").progress_chars("━╸─"));
    let (start, last_second) = (Instant::now(), AtomicU64::new(0));
    let result = work(&|done, total| {
        bar.set_length(total);
        bar.inc(1);
        let second = start.elapsed().as_secs();
        if bar.is_hidden() && last_second.fetch_max(second, Ordering::Relaxed) < second {
            note(format_args!("{name}: {done}/{total} {unit}"));
        }
    });
    bar.finish_and_clear();
    result
}
