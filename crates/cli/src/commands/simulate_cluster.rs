//! `flashorder simulate cluster`.

use std::sync::atomic::{AtomicU64, Ordering};

use flashorder_sim::{Counts, MAX_SEEDS, OptionError, Options, Run, Simulator, Summary};
use serde_json::json;
use tracing::level_filters::LevelFilter;

use crate::output::{Failure, Outcome, Output};
use crate::progress::with_progress;
use crate::{Plugins, logging};

/// The most failing seeds that the text lists.
const MAX_LISTED: usize = 10;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// How many seeds to run, counting up from --seed
    #[arg(long, value_name = "K", default_value_t = 1, allow_negative_numbers = true)]
    #[arg(value_parser = clap::value_parser!(u64).range(1..=MAX_SEEDS))]
    seeds: u64,

    /// The number of replicas, from 5 to 128 [default: 5 or 9, by seed]
    #[arg(long, value_name = "N", allow_negative_numbers = true)]
    nodes: Option<usize>,

    /// Inject no faults, and use the default settings: for counts and latency
    #[arg(long)]
    calm: bool,
}

pub(crate) fn run(args: &Args, seed: u64, engines: &[String], plugins: &Plugins) -> Outcome {
    logging::start(LevelFilter::OFF)?;
    let mut options = Options::default();
    (options.nodes, options.calm) = (args.nodes, args.calm);
    options.engines = engines.iter().map(|name| name.trim().into()).collect();
    let simulator = Simulator::new(options.clone(), plugins.clone()).map_err(|cause| {
        let flag = if matches!(cause, OptionError::Nodes(_)) { "--nodes" } else { "--engines" };
        Failure::usage(format!("{flag}: {cause}"))
    })?;

    let (text, mut data, failure) = if args.seeds == 1 {
        let run = simulator.run(seed);
        (describe_run(&run), json!(run), run.violation.is_some().then_some(run))
    } else {
        let done = AtomicU64::new(0);
        let summary = with_progress("cluster", "seeds", |progress| {
            let tick = |_: &Run| progress(done.fetch_add(1, Ordering::Relaxed) + 1, args.seeds);
            simulator.run_many(seed, args.seeds, tick)
        });
        (describe_summary(&summary), json!(summary), summary.failures.into_iter().next())
    };
    data["simulated"] = true.into();
    let reason = failure.map(|run| {
        let command = replay(run.seed, &options);
        data["replay"] = command.as_str().into();
        format!("{}\nreplay it with: {command}", verdict(&run))
    });
    Output::new(text, &data)?.unless(reason)
}

fn replay(seed: u64, options: &Options) -> String {
    let mut words = vec!["simulate".into(), "cluster".into(), "--seed".into(), seed.to_string()];
    if let Some(nodes) = options.nodes {
        words.extend(["--nodes".into(), nodes.to_string()]);
    }
    if !options.engines.is_empty() {
        words.extend(["--engines".into(), options.engines.join(",")]);
    }
    words.extend(options.calm.then(|| "--calm".into()));
    crate::shell::command(words)
}

fn verdict(run: &Run) -> String {
    match &run.violation {
        Some(violation) => format!("seed {} failed: {violation}", run.seed),
        None => format!("seed {} passed", run.seed),
    }
}

fn describe_run(run: &Run) -> String {
    let Run { nodes, faults, engine, injected, trace, .. } = run;
    let injected = if injected.is_empty() { "none".into() } else { injected.join(", ") };
    let latency = run.latency.map_or("nothing was confirmed".into(), |latency| {
        let [p50, p99] = [latency.p50_us, latency.p99_us].map(|micros| micros as f64 / 1e3);
        format!("p50 {p50:.1} ms, p99 {p99:.1} ms, in virtual time")
    });
    format!(
        "Simulated: n = {nodes}, f = {faults}, {engine}\nfaults        {injected}\n{}\
         latency       {latency}\ntrace         {trace}\n{}\n",
        describe_counts(&run.counts),
        verdict(run),
    )
}

fn describe_summary(summary: &Summary) -> String {
    let Summary { seeds, failed, failures, counts, .. } = summary;
    let listed: String = failures.iter().take(MAX_LISTED).map(|run| verdict(run) + "\n").collect();
    let counts = describe_counts(counts);
    format!(
        "Simulated: totals of {seeds} seeds\n{counts}{listed}{} passed, {failed} failed\n",
        seeds - failed
    )
}

fn describe_counts(counts: &Counts) -> String {
    let Counts { submitted, ordered, expired, blocks, messages, bytes, .. } = counts;
    let Counts { signatures, verifications, crashes, timeouts, reloads, .. } = counts;
    let Counts { fair_pairs, excused_pairs, .. } = counts;
    format!(
        "virtual time  {:.1} s\n\
         transactions  {submitted} sent, {ordered} ordered in {blocks} blocks, {expired} expired\n\
         messages      {messages}, of {bytes} bytes\n\
         signatures    {signatures} made, {verifications} checked\n\
         upsets        {crashes} crashes, {timeouts} timeouts, {reloads} reloads\n\
         timely        {} transactions held to the bound on latency\n\
         fairness      {fair_pairs} pairs checked, {excused_pairs} excused by cycles\n",
        counts.virtual_ms as f64 / 1e3,
        counts.timely,
    )
}
