//! Every run of a scenario, one after another.

use std::path::PathBuf;
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, SystemTime};

use flashorder_replica::Plugins;

use crate::agent::{Agent, Home, Watcher};
use crate::directory::refuse_used;
use crate::hosts::{Hosts, MAX_REPLICAS_PER_HOST};
use crate::remote::Remote;
use crate::results::{Folder, VERSION};
use crate::run::{conduct, save};
use crate::{Error, Finished, Manifest, Planned, Progress, Results, Scenario};

/// Where a scenario runs, and where its results go.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Venue {
    /// The `flashorder` executable.
    pub binary: PathBuf,
    /// What it offers.
    pub plugins: Plugins,
    /// The directory for the manifest and the reports. Without one nothing is written, no evidence
    /// is replayed, and the hosts cannot be remote.
    pub out: Option<PathBuf>,
    /// An Ansible inventory of the hosts. The default is this machine alone.
    pub inventory: Option<PathBuf>,
}

impl Venue {
    /// This machine, keeping nothing.
    pub fn new(binary: PathBuf, plugins: Plugins) -> Self {
        Self { binary, plugins, out: None, inventory: None }
    }
}

/// What a sweep tells its caller as it goes.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub enum Step<'a> {
    /// The hosts are being checked, and given the binary.
    Connecting,
    /// The manifest is written, and these runs were already finished.
    Planned(&'a Results),
    /// A run begins.
    #[non_exhaustive]
    Starting {
        /// Which.
        run: &'a Planned,
        /// Its number of replicas.
        nodes: usize,
        /// How long it sends for.
        duration: Duration,
    },
    /// How it is going.
    Progress(Progress),
    /// It is over.
    Finished(&'a Finished),
}

/// Makes every run of `scenario` that the venue's directory does not hold yet, and writes the
/// reports there.
///
/// A run that fails is recorded, and the sweep goes on. One that cannot start, or `cancel`, ends
/// it; what was finished is kept and reported, and the same call later does the rest.
pub async fn sweep(
    scenario: &Scenario,
    venue: &Venue,
    tell: impl FnMut(Step<'_>) + Send,
    cancel: impl Future<Output = ()>,
) -> Result<Results, Error> {
    let tell = Mutex::new(tell);
    let tell = |step: Step<'_>| tell.lock().unwrap_or_else(PoisonError::into_inner)(step);
    let watcher = Watcher::new(|progress| tell(Step::Progress(progress)));
    let work = async {
        // Every point is checked before anything is created.
        let (plan, mut sizes) = (scenario.plan(), Vec::new());
        for run in plan.iter().filter(|run| run.repeat == 0) {
            sizes.push(scenario.options(run, &venue.binary, &venue.plugins)?.rules.params.nodes);
        }
        let folder = venue.out.as_deref().map(Folder::claim).transpose()?;
        if let Some(out) = venue.out.as_ref().filter(|_| scenario.is_plain) {
            refuse_used(out)?;
        }
        let largest = sizes.iter().copied().max().unwrap_or(0);
        let mut hosts = connect(scenario, venue, largest, &tell, &watcher).await?;
        let manifest = manifest(scenario, plan, &sizes, &hosts);
        let sweep = Sweep { scenario, venue, folder, tell: &tell, watcher: &watcher };
        let results = sweep.all(manifest, &mut hosts).await;
        match (results, hosts.close().await) {
            (Err(error), Err(too)) => Err(Error::Remote(format!("{error}\n{too}"))),
            (results, closed) => closed.and(results),
        }
    };
    watcher.over(Box::pin(work), cancel).await
}

async fn connect(
    scenario: &Scenario,
    venue: &Venue,
    replicas: usize,
    tell: &impl Fn(Step<'_>),
    watcher: &Watcher<'_>,
) -> Result<Hosts, Error> {
    let Some(inventory) = &venue.inventory else {
        let home = Home::of(venue.out.as_deref().filter(|_| scenario.is_plain));
        return Ok(Hosts::local(Agent::new(venue.binary.clone(), venue.plugins.clone(), home)));
    };
    let out = venue
        .out
        .as_ref()
        .ok_or_else(|| Error::Usage("a remote run needs an output directory".into()))?;
    tell(Step::Connecting);
    tokio::select! {
        remote = Remote::connect(inventory, &venue.binary, out, replicas) => return remote.map(Hosts::Remote),
        () = watcher.cancelled() => {}
    }
    crate::remote::clean(inventory, out).await.and(Err(Error::Cancelled))
}

fn manifest(
    scenario: &Scenario,
    mut runs: Vec<Planned>,
    sizes: &[usize],
    hosts: &Hosts,
) -> Manifest {
    let room = hosts.all().iter().filter(|host| host.runs_replicas).count() * MAX_REPLICAS_PER_HOST;
    // Someone who asks for one run of a certain size means it.
    for (run, &nodes) in runs.iter_mut().zip(sizes.iter().cycle()).filter(|_| !scenario.is_plain) {
        run.skipped = (nodes > room).then(|| {
            let needed = nodes.div_ceil(MAX_REPLICAS_PER_HOST);
            format!("{nodes} replicas need at least {needed} hosts, at {MAX_REPLICAS_PER_HOST} to a host")
        });
    }
    Manifest {
        version: VERSION,
        flashorder: env!("CARGO_PKG_VERSION").into(),
        name: scenario.name.clone(),
        description: scenario.description.clone(),
        quick: scenario.quick,
        seed: scenario.seed,
        started: humantime::format_rfc3339_seconds(SystemTime::now()).to_string(),
        scenario: scenario.text(),
        hosts: hosts.all().iter().map(|host| host.hardware.clone()).collect(),
        swept: scenario.swept(),
        runs,
    }
}

struct Sweep<'a, 'w, T> {
    scenario: &'a Scenario,
    venue: &'a Venue,
    folder: Option<Folder>,
    tell: &'a T,
    watcher: &'a Watcher<'w>,
}

impl<T: Fn(Step<'_>)> Sweep<'_, '_, T> {
    async fn all(&self, manifest: Manifest, hosts: &mut Hosts) -> Result<Results, Error> {
        if let Some(why) =
            manifest.runs.iter().map(|run| run.skipped.clone()).reduce(Option::and).flatten()
        {
            return Err(Error::Usage(format!("no run fits: {why}; give an inventory with more")));
        }
        let mut results = match &self.folder {
            Some(folder) => folder.begin(manifest)?,
            None => Results { manifest, runs: Vec::new() },
        };
        (self.tell)(Step::Planned(&results));
        let mut outcome = Ok(());
        for run in &results.manifest.runs {
            if run.skipped.is_some() || results.runs.iter().any(|done| done.run == run.run) {
                continue;
            }
            match self.one(run, hosts).await {
                Ok(finished) => results.runs.push(finished),
                Err(Error::Cancelled) if !results.runs.is_empty() => break,
                Err(error) => {
                    outcome = Err(error);
                    break;
                }
            }
        }
        results.runs.sort_by_key(|finished| finished.run);
        if let Some(folder) = self.folder.as_ref().filter(|_| !results.runs.is_empty()) {
            folder.render(&results)?;
        }
        outcome.map(|()| results)
    }

    async fn one(&self, run: &Planned, hosts: &mut Hosts) -> Result<Finished, Error> {
        let Self { scenario, venue, .. } = self;
        if self.watcher.is_cancelled() {
            return Err(Error::Cancelled);
        }
        let mut options = scenario.options(run, &venue.binary, &venue.plugins)?;
        options.audit = venue.out.as_ref().map(|_| venue.plugins.clone());
        (self.tell)(Step::Starting {
            run,
            nodes: options.rules.params.nodes,
            duration: options.duration,
        });
        let (report, logs) = Box::pin(conduct(hosts, &options, self.watcher)).await?;
        // Part of a run cannot be compared with whole ones, so a sweep will make it again.
        if report.load.interrupted && !scenario.is_plain {
            return Err(Error::Cancelled);
        }
        let finished = Finished { run: run.run, failure: report.failure(), report };
        if let Some(out) = venue.out.as_ref().filter(|_| scenario.is_plain) {
            save(&finished.report, out)?;
        }
        self.folder.iter().try_for_each(|folder| folder.record(&finished, &logs))?;
        (self.tell)(Step::Finished(&finished));
        Ok(finished)
    }
}
