//! A committee of child processes.

mod handover;
mod survey;

use std::path::{Path, PathBuf};
use std::time::Duration;

use flashorder_config::{Layout, Plan};
use flashorder_types::{Committee, ReplicaId};
use tokio::time::{Instant, sleep};

pub(crate) use self::survey::accused;
use crate::directory::{Directory, Home};
use crate::process::Process;
use crate::{Death, Error, Liar, Options, Signal, ports};

const POLL: Duration = Duration::from_millis(25);
const STOP_TIME: Duration = Duration::from_secs(5);

/// Replica processes on this machine. Dropping it kills them, and removes their files unless
/// [`Options::out`] was given.
///
/// Methods that take a replica panic if the committee has no such replica.
#[derive(Debug)]
pub struct Cluster {
    // Before `directory`, so that the processes are gone when their files are removed.
    processes: Vec<Option<Process>>,
    directory: Directory,
    binary: PathBuf,
    layout: Layout,
    committee: Committee,
    /// The same, or its successor after a handover of the timeline.
    in_office: Committee,
    liars: Vec<Liar>,
    deaths: Vec<Death>,
    peak_rss: u64,
    /// Each replica's side of the partition, if there may be one.
    sides: Option<Vec<usize>>,
}

impl Cluster {
    /// Writes the files of a new committee on free ports, and starts nothing. Of the options it
    /// uses `binary`, `rules`, `byzantine`, `fsync`, `tuning` and `out`.
    pub fn create(options: &Options) -> Result<Self, Error> {
        options.check()?;
        let mut plan =
            Plan::new(options.committee_rules(), ports::free(options.rules.params.nodes)?);
        plan.fsync = options.fsync;
        plan.tuning = options.tuning.clone();
        let directory = Directory::new(&Home::of(options.out.as_deref()))?;
        let (committee, layout) = flashorder_config::init(directory.path(), &plan)
            .and_then(|layout| Ok((flashorder_config::load_committee(&layout.committee)?, layout)))
            .inspect_err(|_| directory.discard())?;
        let mut cluster = Self::adopt(directory, options.binary.clone(), layout, committee);
        options.byzantine.iter().for_each(|&liar| cluster.corrupt(liar));
        Ok(cluster)
    }

    /// The cluster whose files `flashorder init` wrote in `directory`, where they stay. It starts nothing.
    pub fn open(directory: &Path, binary: PathBuf) -> Result<Self, Error> {
        let directory = std::path::absolute(directory).map_err(Error::io("find", directory))?;
        let committee = flashorder_config::load_committee(&Layout::new(&directory, []).committee)?;
        let mut layout = Layout::new(&directory, committee.replicas().map(|_| 0));
        for node in &mut layout.nodes {
            node.http =
                format!("http://{}", flashorder_config::load_node(&node.config)?.http_listen);
        }
        Ok(Self::adopt(Directory::Kept(directory), binary, layout, committee))
    }

    /// A cluster whose files exist, at least for the replicas that are to run on this machine.
    pub(crate) fn adopt(
        directory: Directory,
        binary: PathBuf,
        layout: Layout,
        committee: Committee,
    ) -> Self {
        Self {
            processes: committee.replicas().map(|_| None).collect(),
            directory,
            binary,
            layout,
            in_office: committee.clone(),
            committee,
            liars: Vec::new(),
            deaths: Vec::new(),
            peak_rss: 0,
            sides: None,
        }
    }

    /// Makes a replica lie whenever it is started from now on.
    pub(crate) fn corrupt(&mut self, liar: Liar) {
        self.liars.retain(|earlier| earlier.replica != liar.replica);
        self.liars.push(liar);
    }

    /// Lets the replicas that are started from now on be partitioned.
    pub(crate) fn allow_partitions(&mut self) {
        self.sides = Some(vec![0; self.committee.size()]);
    }

    /// Cuts `replicas` off from the rest, on top of any partition so far.
    pub(crate) fn partition(&mut self, replicas: &[ReplicaId]) {
        if let Some(sides) = &mut self.sides {
            let new = sides.iter().max().map_or(0, |side| side + 1);
            replicas.iter().for_each(|replica| sides[replica.index()] = new);
        }
        self.committee.replicas().for_each(|replica| self.tell_side(replica));
    }

    pub(crate) fn heal(&mut self) {
        self.partition(&self.committee.replicas().collect::<Vec<_>>());
    }

    fn tell_side(&mut self, replica: ReplicaId) {
        if let (Some(sides), Some(process)) = (&self.sides, &mut self.processes[replica.index()]) {
            let others = (0..sides.len()).filter(|&peer| sides[peer] != sides[replica.index()]);
            process.tell(&others.map(|peer| peer.to_string()).collect::<Vec<_>>().join(" "));
        }
    }

    /// Ends the processes, and removes the files even if they were to be kept.
    pub(crate) fn discard(mut self) {
        self.processes.clear();
        self.directory.discard();
    }

    /// Creates a cluster, starts every replica and waits until they are ready. If something else
    /// takes one of the ports first, it begins again on others.
    pub async fn launch(options: &Options) -> Result<Self, Error> {
        let mut attempt = 1;
        loop {
            let mut cluster = Self::create(options)?;
            for replica in cluster.committee.replicas() {
                cluster.start(replica)?;
            }
            match cluster.wait_ready().await {
                Err(error) if ports::may_retry(&error, attempt) => {
                    cluster.discard();
                    attempt += 1;
                }
                outcome => return outcome.map(|()| cluster),
            }
        }
    }

    /// The first committee.
    pub fn committee(&self) -> &Committee {
        &self.committee
    }

    /// The directory that holds all the cluster's files.
    pub fn directory(&self) -> &Path {
        self.directory.path()
    }

    /// The committee file, and each replica's config file and HTTP address.
    pub fn layout(&self) -> &Layout {
        &self.layout
    }

    /// The file that a replica's standard error is appended to.
    pub fn log_path(&self, replica: ReplicaId) -> PathBuf {
        self.directory().join(format!("node-{replica}.log"))
    }

    /// Starts a replica that is not running, on whatever it has stored.
    pub fn start(&mut self, replica: ReplicaId) -> Result<(), Error> {
        self.start_with(replica, &[])
    }

    /// Like [`start`](Self::start), with more flags for `flashorder node`, such as `--rejoin`.
    pub fn start_with(&mut self, replica: ReplicaId, flags: &[&str]) -> Result<(), Error> {
        if self.pid(replica).is_some() {
            return Err(Error::Usage(format!("replica {replica} is already running")));
        }
        self.kill(replica);
        let config = &self.layout.nodes[replica.index()].config;
        let mut flags = flags.to_vec();
        if let Some(liar) = self.liars.iter().find(|liar| liar.replica == replica) {
            flags.extend(["--byzantine", liar.behaviour.name()]);
        }
        flags.extend(self.sides.as_ref().map(|_| "--partitions-from-stdin"));
        // Threads beyond a replica's share of the cores would only wake each other.
        let here = self.layout.nodes.iter().filter(|node| node.config.exists()).count();
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let (log, threads) = (self.log_path(replica), cores.div_ceil(here.max(1)));
        let process = Process::spawn(replica, &self.binary, config, &flags, log, threads)?;
        self.processes[replica.index()] = Some(process);
        self.tell_side(replica);
        Ok(())
    }

    /// Ends a replica with SIGKILL, if it is running. It is gone when this returns.
    pub fn kill(&mut self, replica: ReplicaId) {
        if let Some(mut process) = self.processes[replica.index()].take() {
            self.peak_rss = self.peak_rss.max(process.peak_rss().unwrap_or(0));
            self.deaths.extend(process.death());
        }
    }

    /// Kills a replica and starts it again.
    pub fn restart(&mut self, replica: ReplicaId) -> Result<(), Error> {
        self.kill(replica);
        self.start(replica)
    }

    /// Sends a signal to a running replica.
    pub fn signal(&mut self, replica: ReplicaId, signal: Signal) -> Result<(), Error> {
        let process = self.processes[replica.index()].as_mut();
        if process.is_some_and(|process| process.signal(signal)) {
            return Ok(());
        }
        Err(Error::Usage(format!("replica {replica} is not running; start it first")))
    }

    /// A replica's process id, if it is running.
    pub fn pid(&mut self, replica: ReplicaId) -> Option<u32> {
        self.processes[replica.index()].as_mut()?.pid()
    }

    /// The replicas whose processes exist, paused or not.
    pub fn running(&mut self) -> Vec<ReplicaId> {
        self.committee.replicas().filter(|&replica| self.pid(replica).is_some()).collect()
    }

    /// Those of [`running`](Self::running) that are not Byzantine.
    pub fn honest(&mut self) -> Vec<ReplicaId> {
        let mut running = self.running();
        running.retain(|replica| self.liars.iter().all(|liar| liar.replica != *replica));
        running
    }

    /// Every time so far that a replica ended by itself, or failed to stop cleanly.
    pub fn deaths(&mut self) -> Vec<Death> {
        let mut deaths = self.deaths.clone();
        deaths.extend(self.processes.iter_mut().flatten().filter_map(Process::death));
        deaths
    }

    /// The most memory that any one replica has had resident, in bytes. Outside Linux it is only
    /// the most seen by these calls, and when a replica was killed or stopped.
    pub fn peak_rss(&mut self) -> u64 {
        let now = self.processes.iter_mut().flatten().filter_map(Process::peak_rss);
        self.peak_rss = now.fold(self.peak_rss, u64::max);
        self.peak_rss
    }

    /// Sends SIGTERM to every replica, and after five seconds SIGKILL to those that are left, which
    /// it gives.
    pub async fn stop(&mut self) -> Vec<ReplicaId> {
        self.peak_rss();
        for process in self.processes.iter_mut().flatten() {
            process.signal(Signal::Terminate);
            process.signal(Signal::Resume);
        }
        let deadline = Instant::now() + STOP_TIME;
        while !self.running().is_empty() && Instant::now() < deadline {
            sleep(POLL).await;
        }
        let stubborn = self.running();
        self.committee.replicas().for_each(|replica| self.kill(replica));
        stubborn
    }
}
