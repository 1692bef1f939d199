//! `flashorder up`.

use std::net::{Ipv4Addr, TcpListener, UdpSocket};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use clap::ArgMatches;
use clap::parser::ValueSource;
use flashorder_config::{Layout, Plan, Ports, load_node};
use flashorder_testbed::{Cluster, random_port, temporary_directory};
use flashorder_types::Rules;
use serde_json::json;
use tokio::runtime::Runtime;
use tracing::level_filters::LevelFilter;

use super::gateway::{Access, Bound, table};
use crate::flags::NewCommittee;
use crate::output::{Failure, Outcome, Output, warn};
use crate::summary::{self, row};
use crate::{Program, logging, shell, stop};

const USUAL_PORT: u16 = 7000;
const ATTEMPTS: usize = 100;
/// Replicas take a moment to stop after an `up` that was killed.
const STOP_TIME: Duration = Duration::from_secs(5);
const CHECK_EVERY: Duration = Duration::from_millis(200);

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Keep the committee's files and data here, and resume on those that are there [default: a
    /// temporary directory]
    #[arg(long)]
    dir: Option<PathBuf>,

    /// The first port on 127.0.0.1. Each replica takes three, and the gateway the next. With 0, any
    /// that are free [default: 7000, or else 0]
    #[arg(long, value_name = "P")]
    base_port: Option<u16>,

    #[command(flatten)]
    committee: NewCommittee,

    #[command(flatten)]
    access: Access,
}

pub(crate) fn run(args: Args, flags: &ArgMatches, json: bool, program: &Program) -> Outcome {
    let (settings, temporary) =
        (args.access.settings()?, args.dir.is_none().then(temporary_directory).transpose()?);
    let dir =
        args.dir.as_deref().or(temporary.as_ref().map(|it| it.path())).unwrap_or(Path::new("."));
    let mut claimed = None;
    if !Layout::new(dir, []).committee.exists() {
        let rules = args.committee.rules(&program.plugins)?;
        let (ports, listener) = choose_ports(args.base_port, rules.params.nodes)?;
        flashorder_config::init(dir, &Plan::new(rules, ports))?;
        claimed = Some(listener);
    }
    let mut cluster = Cluster::open(dir, shell::binary()?)?;
    let (layout, committee) = (cluster.layout().clone(), cluster.committee().clone());
    let [first, last] =
        [0, committee.size() - 1].map(|place| load_node(&layout.nodes[place].config));
    let (first_port, last_port) = (first?.listen.port(), last?.http_listen.port());
    if let Some(flag) = args.differs(flags, committee.rules(), first_port) {
        return Err(Failure::usage(format!(
            "--{flag}: {} holds a committee that was made with another; leave the flag out, or choose another --dir",
            dir.display()
        )));
    }
    program.plugins.check(committee.rules()).map_err(Failure::usage)?;
    let listener = claimed.map_or_else(|| reclaim(first_port, last_port), Ok).map_err(|port| {
        Failure::failed(format!(
            "port {port} is already in use; is this committee running already?"
        ))
    })?;

    logging::start(LevelFilter::WARN)?;
    let runtime = Runtime::new().map_err(stop::no_runtime)?;
    let signal = stop::signal(&runtime)?;
    let serve = async |cluster: &mut Cluster| {
        committee.replicas().try_for_each(|replica| cluster.start(replica))?;
        cluster.wait_ready().await?;
        let bound = Bound { listener, settings, is_local: true };
        let (mut described, serving) = bound.connect(&committee, None, program).await?;
        let text = row("committee", summary::committee(committee.rules()))
            + &row("files", cluster.directory().display())
            + &table(&described)
            + "\nReady. Ctrl-C stops it.\n";
        described.extend(json!(layout).as_object().cloned().unwrap_or_default());
        Output::new(text, &described)?.announce(json);
        tokio::select! {
            () = serving => Ok(Output::none()),
            reason = watch(cluster) => Output::none().unless(Some(reason)),
        }
    };
    runtime.block_on(async {
        let ended = tokio::select! {
            ended = serve(&mut cluster) => ended,
            () = signal => Ok(Output::none()),
        };
        cluster.stop().await;
        ended
    })
}

/// The replicas' ports, and the gateway's listener.
fn choose_ports(base: Option<u16>, nodes: usize) -> Result<(Vec<Ports>, TcpListener), Failure> {
    let any =
        std::iter::repeat_with(random_port).take(if base.unwrap_or(0) == 0 { ATTEMPTS } else { 0 });
    let mut taken = 0;
    for base in Some(base.unwrap_or(USUAL_PORT)).filter(|it| *it != 0).into_iter().chain(any) {
        let ports = Ports::consecutive(base, nodes)
            .map_err(|cause| Failure::usage(format!("--base-port: {cause}")))?;
        match claim(base, ports[nodes - 1].http) {
            Ok(listener) => return Ok((ports, listener)),
            Err(port) => taken = port,
        }
    }
    Err(Failure::failed(format!("--base-port: port {taken} is already in use; choose another")))
}

/// Listens on the port after `last` if those from `first` on are free, or gives one that is not. The listener
/// comes first, so that of two commands that start at once only one gets the ports.
fn claim(first: u16, last: u16) -> Result<TcpListener, u16> {
    let (local, own) = (Ipv4Addr::LOCALHOST, last.wrapping_add(1));
    let listener = TcpListener::bind((local, own)).or(Err(own))?;
    let is_taken = |port: &u16| {
        UdpSocket::bind((local, *port)).is_err() || TcpListener::bind((local, *port)).is_err()
    };
    (first..=last).find(is_taken).map_or(Ok(listener), Err)
}

fn reclaim(first: u16, last: u16) -> Result<TcpListener, u16> {
    let give_up = Instant::now() + STOP_TIME;
    loop {
        match claim(first, last) {
            Err(_) if Instant::now() < give_up => std::thread::sleep(CHECK_EVERY),
            claimed => return claimed,
        }
    }
}

impl Args {
    /// A flag that was typed, and is not what the committee has.
    fn differs(&self, flags: &ArgMatches, rules: &Rules, first_port: u16) -> Option<String> {
        let (given, Rules { params, engine, application, .. }) = (&self.committee, rules);
        let has_options =
            given.options().all(|(name, value)| application.options.get(name) == Some(value));
        let agreements = [
            ("base_port", [Some(0), Some(first_port)].contains(&self.base_port)),
            ("nodes", given.nodes == params.nodes),
            ("faults", given.faults == Some(params.faults)),
            ("gamma", given.fairness.gamma == params.gamma),
            ("delta", given.fairness.delta == params.delta),
            ("lambda", given.fairness.lambda == params.lambda),
            ("engine", given.engine == engine.name),
            ("app", given.app == application.name),
            ("app_option", has_options),
            ("app_option_file", has_options),
        ];
        let is_typed = |flag| flags.value_source(flag) == Some(ValueSource::CommandLine);
        let (flag, _) = agreements.into_iter().find(|(flag, agrees)| !agrees && is_typed(flag))?;
        Some(flag.replace('_', "-"))
    }
}

/// Reports each replica that ends. Completes when too few are left to commit anything.
async fn watch(cluster: &mut Cluster) -> String {
    let (mut checks, quorum) = (tokio::time::interval(CHECK_EVERY), cluster.committee().quorum());
    let mut reported = Vec::new();
    loop {
        checks.tick().await;
        let running = cluster.running().len();
        for death in cluster.deaths() {
            if !reported.contains(&death.replica) {
                reported.push(death.replica);
                warn(death);
            }
        }
        if running < quorum {
            return format!("{running} replicas are left, and a commit takes {quorum}");
        }
    }
}
