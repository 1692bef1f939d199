//! A committee of child processes.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::time::Duration;

use flashorder_client::Connection;
use flashorder_config::{Layout, Plan};
use flashorder_types::client::{Executed, Status};
use flashorder_types::{Committee, ReplicaId};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout};

use crate::agreement::{Comparison, compare};
use crate::directory::Directory;
use crate::process::Process;
use crate::{Death, Error, Liar, Options, Signal, ports};

const POLL: Duration = Duration::from_millis(25);
const START_TIME: Duration = Duration::from_secs(30);
const START_TIME_PER_REPLICA: Duration = Duration::from_secs(1);
const STOP_TIME: Duration = Duration::from_secs(5);
const LAUNCH_ATTEMPTS: usize = 5;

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
    liars: Vec<Liar>,
    deaths: Vec<Death>,
    peak_rss: u64,
}

impl Cluster {
    /// Writes the files of a new committee on free ports, and starts nothing. Of the options it
    /// uses `binary`, `rules`, `byzantine`, `fsync`, `tuning` and `out`.
    pub fn create(options: &Options) -> Result<Self, Error> {
        options.check()?;
        let mut plan = Plan::new(options.rules.clone(), ports::free(options.rules.params.nodes)?);
        plan.rules.testing |= !options.byzantine.is_empty();
        plan.fsync = options.fsync;
        plan.tuning = options.tuning.clone();
        let directory = Directory::new(options.out.as_deref())?;
        let (committee, layout) = flashorder_config::init(directory.path(), &plan)
            .and_then(|layout| Ok((flashorder_config::load_committee(&layout.committee)?, layout)))
            .inspect_err(|_| directory.discard())?;
        Ok(Self {
            processes: committee.replicas().map(|_| None).collect(),
            directory,
            binary: options.binary.clone(),
            layout,
            committee,
            liars: options.byzantine.clone(),
            deaths: Vec::new(),
            peak_rss: 0,
        })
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
                Err(Error::Died(death))
                    if attempt < LAUNCH_ATTEMPTS && death.log_tail.contains("already in use") =>
                {
                    cluster.processes.clear();
                    cluster.directory.discard();
                    attempt += 1;
                }
                outcome => return outcome.map(|()| cluster),
            }
        }
    }

    /// The committee.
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
        let process =
            Process::spawn(replica, &self.binary, config, &flags, self.log_path(replica))?;
        self.processes[replica.index()] = Some(process);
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

    /// The replicas against which some running honest replica holds proof of equivocation.
    pub async fn equivocators(&mut self) -> Result<Vec<ReplicaId>, Error> {
        let statuses = self.survey(Self::honest, &mut Vec::new()).await?;
        let found: BTreeSet<_> = statuses.into_iter().flat_map(|it| it.equivocators).collect();
        Ok(found.into_iter().collect())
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

    /// A new connection to one replica.
    pub async fn connect(&self, replica: ReplicaId) -> Result<Connection, Error> {
        Ok(Connection::open(&self.committee, replica).await?)
    }

    /// One replica's state.
    pub async fn status(&self, replica: ReplicaId) -> Result<Status, Error> {
        Ok(self.connect(replica).await?.status().await?)
    }

    /// The state of every running replica, in order.
    pub async fn statuses(&mut self) -> Result<Vec<Status>, Error> {
        self.survey(Self::running, &mut Vec::new()).await
    }

    /// Waits until every running replica answers and is connected to all the others that run. Fails
    /// as soon as one is found dead, or after 30 s and a second for each replica.
    pub async fn wait_ready(&mut self) -> Result<(), Error> {
        let patience = START_TIME + START_TIME_PER_REPLICA * self.committee.size() as u32;
        let (deadline, mut connections) = (Instant::now() + patience, Vec::new());
        loop {
            self.check_alive()?;
            let survey = self.survey(Self::running, &mut connections).await;
            self.check_alive()?;
            let problem = match survey {
                Err(error) => error.to_string(),
                Ok(all) => match all.iter().find(|status| status.peers + 1 < all.len()) {
                    Some(Status { replica, peers, .. }) => {
                        format!("replica {replica} reaches {peers} of {} peers", all.len() - 1)
                    }
                    None => return Ok(()),
                },
            };
            if Instant::now() >= deadline {
                return Err(Error::NotReady(problem));
            }
            sleep(POLL).await;
        }
    }

    /// Waits, for about `patience`, until all running honest replicas have logs of one length, at
    /// least `entries`. Gives that log's summary if their log and state digests are equal.
    pub async fn wait_agreement(
        &mut self,
        entries: u64,
        patience: Duration,
    ) -> Result<Executed, Error> {
        let (start, mut connections) = (Instant::now(), Vec::new());
        loop {
            let problem = match self
                .survey(Self::honest, &mut connections)
                .await
                .map(|all| compare(&all, entries))
            {
                Ok(Comparison::Agreed(executed)) => return Ok(executed),
                Ok(Comparison::Diverged(why)) => return Err(Error::Disagreement(why)),
                Ok(Comparison::Uneven(why)) => why,
                Err(error) => error.to_string(),
            };
            if start.elapsed() >= patience {
                return Err(Error::Disagreement(problem));
            }
            sleep(POLL).await;
        }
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

    fn check_alive(&mut self) -> Result<(), Error> {
        let death = self.processes.iter_mut().flatten().find_map(Process::death);
        death.map_or(Ok(()), |death| Err(Error::Died(death)))
    }

    /// Asks the chosen replicas at once, over `connections` where it can, and leaves there the
    /// ones that still work. Gives up early if a replica ends, since it will never answer.
    async fn survey(
        &mut self,
        choose: fn(&mut Self) -> Vec<ReplicaId>,
        connections: &mut Vec<Option<Connection>>,
    ) -> Result<Vec<Status>, Error> {
        connections.resize_with(self.committee.size(), || None);
        let (asked, mut questions) = (choose(self), JoinSet::new());
        for &replica in &asked {
            let (known, committee) = (connections[replica.index()].take(), self.committee.clone());
            questions.spawn(async move {
                let mut connection = match known {
                    Some(connection) => connection,
                    None => Connection::open(&committee, replica).await?,
                };
                Ok::<_, Error>((replica, connection.status().await?, connection))
            });
        }
        let mut statuses = Vec::new();
        while !questions.is_empty() {
            if let Ok(Some(answer)) = timeout(POLL, questions.join_next()).await {
                let (replica, status, connection) =
                    answer.unwrap_or_else(|error| std::panic::resume_unwind(error.into_panic()))?;
                connections[replica.index()] = Some(connection);
                statuses.push(status);
            } else if let Some(gone) = asked.iter().find(|&&replica| self.pid(replica).is_none()) {
                return Err(Error::NotReady(format!("replica {gone} ended while it was asked")));
            }
        }
        statuses.sort_by_key(|status| status.replica);
        Ok(statuses)
    }
}
