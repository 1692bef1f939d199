//! `flashorder-evm sandwich`: a trader against a bot that owns the leader and f replicas, with and without
//! fair ordering.

pub(crate) mod bot;
mod chart;
pub(crate) mod contracts;
mod market;

use std::ffi::OsStr;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{fs, io, process};

use anyhow::{Context, Result, bail, ensure};
use clap::{ArgMatches, CommandFactory, FromArgMatches};
use flashorder::attack::{Arena, Network};
use flashorder::ordering::Params;
use flashorder::types::{Component, Rules};
use flashorder::{DEFAULT_ENGINE, Report};
use serde::Serialize;
use serde_json::json;

use self::market::{Market, SIZE, SLIPPAGE, Trade};

const LATENCIES: std::ops::RangeInclusive<Duration> =
    Duration::from_millis(1)..=Duration::from_millis(150);

/// Run a trader against a sandwich bot that owns the leader, with and without fair ordering
#[derive(clap::Parser)]
#[command(name = "sandwich")]
struct Args {
    /// The trades in each of the four runs
    #[arg(long, value_name = "N", default_value_t = 10, value_parser = clap::value_parser!(u64).range(1..=50))]
    trades: u64,

    /// The one-way delay between replicas. The jitter is a fifth of it
    #[arg(long, value_name = "TIME", default_value = "25ms", value_parser = latency)]
    latency: Duration,

    /// f: the bot's replicas, in a committee of 4f + 1
    #[arg(long, value_name = "F", default_value_t = 1, value_parser = clap::value_parser!(u8).range(1..=5))]
    faults: u8,

    /// Where to write the chart, the figures and the evidence, in files whose names start with sandwich
    #[arg(long, value_name = "DIR", default_value = "results/sandwich")]
    out: PathBuf,
}

fn latency(text: &str) -> Result<Duration, &'static str> {
    let given = humantime::parse_duration(text.trim()).ok().filter(|it| LATENCIES.contains(it));
    given.ok_or("give a time from 1ms to 150ms")
}

#[derive(Serialize)]
struct Run {
    engine: &'static str,
    network: &'static str,
    /// How many trades the bot got ahead of.
    sandwiched: usize,
    bot_profit_ether: f64,
    trader_loss_ether: f64,
    trades: Vec<Trade>,
}

pub(crate) fn command() -> clap::Command {
    Args::command()
}

pub(crate) fn run(flags: &ArgMatches) -> Result<Report, String> {
    let run = || {
        let args = Args::from_arg_matches(flags)?;
        tokio::runtime::Runtime::new()?.block_on(async {
            tokio::select! {
                report = demonstrate(&args) => report,
                _ = tokio::signal::ctrl_c() => bail!("interrupted"),
            }
        })
    };
    run().map_err(|error| format!("{error:#}"))
}

async fn demonstrate(args: &Args) -> Result<Report> {
    fs::create_dir_all(&args.out)
        .with_context(|| format!("--out: cannot create {}", args.out.display()))?;
    let even = Network::even(args.latency, args.latency / 5);
    // The bot hears of a trade, and reaches the honest replicas, before the trader does.
    let mut shortcut = even;
    (shortcut.victim_to_leader, shortcut.victim_to_others) = (args.latency / 5, 3 * args.latency);
    let (mut runs, mut explanation) = (Vec::new(), None);
    for (name, network) in [("even links", even), ("faster bot", shortcut)] {
        for engine in ["none", DEFAULT_ENGINE] {
            let _ = writeln!(io::stderr(), "Trading under {engine}, with {name}");
            let params = Params::new(4 * usize::from(args.faults) + 1, args.faults.into());
            let rules = Rules::new(params, Component::named(engine), Component::named(crate::NAME));
            let arena = Arena::launch(rules, network).await?;
            let (market, mut trades) = (Market::deploy(&arena).await?, Vec::new());
            for nonce in 0..args.trades {
                trades.push(market.trade(nonce).await?);
            }
            if engine == DEFAULT_ENGINE && explanation.is_none() {
                explanation = Some(explain(&arena, trades[0], &args.out)?);
            }
            runs.push(Run {
                engine,
                network: name,
                sandwiched: trades.iter().filter(|it| it.bot_seq < it.trader_seq).count(),
                bot_profit_ether: trades.iter().map(|it| it.bot_profit_ether).sum(),
                trader_loss_ether: trades.iter().map(|it| it.trader_loss_ether).sum(),
                trades,
            });
        }
    }
    let (chart, explanation) = (args.out.join("sandwich.svg"), explanation.unwrap_or_default());
    let json = json!({ "version": 1, "runs": runs, "chart": chart.to_string_lossy(), "explanation": explanation });
    for (path, text) in [
        (chart.clone(), chart::svg(&runs)?),
        (args.out.join("sandwich.json"), format!("{json:#}\n")),
    ] {
        fs::write(&path, text).with_context(|| format!("cannot write {}", path.display()))?;
    }
    let text = format!(
        "{}\nWhy the first trade under {DEFAULT_ENGINE} went as it did:\n\n{explanation}\nThe chart is {}\n",
        table(&runs),
        chart.display()
    );
    Ok(Report::new(text, json))
}

fn table(runs: &[Run]) -> String {
    let mut text = format!(
        "Each trade buys tokens for {SIZE} ether, and accepts {SLIPPAGE}% fewer than its quote.\n\n"
    );
    let mut row = |[network, engine, sandwiched, profit, loss]: [&str; 5]| {
        text += &format!("  {network:<12} {engine:<21} {sandwiched:>10} {profit:>14} {loss:>15}\n");
    };
    row(["network", "engine", "sandwiched", "bot's profit", "trader's loss"]);
    for run in runs {
        let [profit, loss] =
            [run.bot_profit_ether, run.trader_loss_ether].map(|it| format!("{it:.4} ETH"));
        row([
            run.network,
            run.engine,
            &format!("{} of {}", run.sandwiched, run.trades.len()),
            &profit,
            &loss,
        ]);
    }
    text
}

/// Exports an honest replica's evidence to `out`, and gives what `explain` says of `trade` and its rival.
fn explain(arena: &Arena, trade: Trade, out: &Path) -> Result<String> {
    let command = |words: &[&OsStr]| {
        let ran = process::Command::new(std::env::current_exe()?).args(words).output()?;
        ensure!(
            ran.status.success(),
            "{}",
            String::from_utf8_lossy(&ran.stderr).trim().trim_start_matches("error: ")
        );
        Ok(String::from_utf8_lossy(&ran.stdout).into_owned())
    };
    let ((original, node), word) = (arena.files(), OsStr::new);
    let [bundle, committee] = ["sandwich.bundle", "sandwich-committee.toml"]
        .map(|name| Path::new(".").join(out).join(name));
    fs::copy(original, &committee)?;
    command(&[word("export"), word("--config"), node.as_ref(), word("--out"), bundle.as_ref()])?;
    let [trader, bot] = [trade.trader_seq, trade.bot_seq].map(|seq| seq.to_string());
    let reason = command(&[
        word("explain"),
        bundle.as_ref(),
        trader.as_ref(),
        bot.as_ref(),
        word("--committee"),
        committee.as_ref(),
    ])?;
    Ok(format!("The trade is at position {trader}, and the bot's purchase at {bot}.\n{reason}"))
}
