//! What the testbed does on one host. On this machine it is called directly, and on others it is a
//! process that the playbooks talk to, so a scenario runs the same code everywhere.

mod cast;
mod check;
mod condorcet;
mod faults;
mod forgery;
mod hostile;
mod http;
mod meters;
mod play;
mod protocol;
mod race;
mod watcher;

use std::fs;
use std::path::PathBuf;

use flashorder_config::{Layout, Ports, keygen, load_committee, public_key_text};
use flashorder_replica::Plugins;
use flashorder_types::ReplicaId;

use self::cast::Cast;
pub(crate) use self::check::AUDIT_TIME;
pub(crate) use self::protocol::{Checked, Played, Reply, Request, Seat, Stopped};
pub(crate) use self::watcher::Watcher;
pub(crate) use crate::directory::Home;
use crate::directory::{Directory, is_in_memory};
use crate::{Cluster, Error, Liar, ports, process};

const LOG_BYTES: u64 = 64 << 10;

/// Dropping it kills the replicas, and removes their files unless those were to be kept.
#[derive(Debug)]
pub(crate) struct Agent {
    binary: PathBuf,
    plugins: Plugins,
    home: Home,
    seats: Vec<Seat>,
    /// Between `Prepare` and `Start`.
    prepared: Option<Directory>,
    cluster: Option<Cluster>,
    /// Between `Connect` and `Play`.
    cast: Option<Cast>,
}

impl Agent {
    pub(crate) fn new(binary: PathBuf, plugins: Plugins, home: Home) -> Self {
        Self { binary, plugins, home, seats: Vec::new(), prepared: None, cluster: None, cast: None }
    }

    pub(crate) async fn answer(
        &mut self,
        request: Request,
        watcher: &Watcher<'_>,
    ) -> Result<Reply, Error> {
        let unstarted = || Error::NotReady("this host has no run under way".into());
        Ok(match request {
            Request::Prepare { replicas, port } => Reply::Prepared(self.prepare(&replicas, port)?),
            Request::Start { committee, nodes, liars, partitionable } => {
                let cluster = self.write(&committee, &nodes)?;
                tokio::select! {
                    biased;
                    () = watcher.cancelled() => return Err(Error::Cancelled),
                    started = start(cluster, &nodes, liars, partitionable) => started?,
                }
                Reply::Started
            }
            Request::Connect(part) => {
                let cluster = self.cluster.as_mut().ok_or_else(unstarted)?;
                let committee = cluster.committee().clone();
                let cast = tokio::select! {
                    biased;
                    () = watcher.cancelled() => return Err(Error::Cancelled),
                    cast = Cast::connect(&committee, *part, &self.plugins.applications) => cast,
                };
                self.cast = Some(cast.map_err(|error| blame(cluster, error))?);
                Reply::Connected
            }
            Request::Play { at_ms } => {
                let cast = self.cast.take().ok_or_else(unstarted)?;
                let cluster = self.cluster.as_mut().ok_or_else(unstarted)?;
                let here: Vec<_> = self.seats.iter().map(|seat| seat.replica).collect();
                Reply::Played(Box::new(play::play(cluster, &here, at_ms, cast, watcher).await?))
            }
            Request::Check { judge, honest, confirmed, witness, hurry } => {
                let cluster = self.cluster.as_mut().ok_or_else(unstarted)?;
                let mut checked = Checked::default();
                if judge {
                    check::judge(cluster, &honest, confirmed, hurry, watcher, &mut checked).await;
                }
                if matches!(self.home, Home::Kept(_)) && !hurry {
                    // Only what is certified can be exported from the stores that are kept.
                    check::certified(cluster, &honest).await;
                }
                if let Some(witness) = witness.filter(|&it| !hurry && cluster.pid(it).is_some()) {
                    tokio::select! {
                        () = check::audit(cluster, witness, &self.plugins, &mut checked) => {}
                        () = watcher.cancelled() => {}
                    }
                }
                Reply::Checked(Box::new(checked))
            }
            Request::Stop => Reply::Stopped(self.stop().await),
        })
    }

    fn prepare(&mut self, replicas: &[ReplicaId], port: Option<u16>) -> Result<Vec<Seat>, Error> {
        // A run that was never stopped did not begin either, and is being tried again.
        self.cluster.take().into_iter().for_each(Cluster::discard);
        self.prepared.take().inspect(Directory::discard);
        let ports = match port {
            None => ports::free(replicas.len())?,
            Some(first) => fixed_ports(first, replicas.len())?,
        };
        let directory = self.prepared.insert(Directory::new(&self.home)?);
        self.seats.clear();
        for (&replica, ports) in replicas.iter().zip(ports) {
            let home = Layout::home(directory.path(), replica.index());
            fs::create_dir(&home).map_err(Error::io("create", &home))?;
            let public_key = public_key_text(&keygen(&home.join("key"))?);
            self.seats.push(Seat { replica, public_key, ports });
        }
        Ok(self.seats.clone())
    }

    fn write(
        &mut self,
        committee: &str,
        nodes: &[(ReplicaId, String)],
    ) -> Result<&mut Cluster, Error> {
        let directory = self.prepared.take();
        let directory =
            directory.ok_or_else(|| Error::NotReady("this host has made no keys".into()))?;
        let write = |path: &PathBuf, text| fs::write(path, text).map_err(Error::io("write", path));
        let path = Layout::new(directory.path(), []).committee;
        write(&path, committee)?;
        let committee = load_committee(&path)?;
        let http = |replica| {
            self.seats.iter().find(|it| it.replica == replica).map_or(0, |it| it.ports.http)
        };
        let layout = Layout::new(directory.path(), committee.replicas().map(http));
        for (replica, text) in nodes {
            write(&layout.nodes[replica.index()].config, text)?;
        }
        Ok(self.cluster.insert(Cluster::adopt(directory, self.binary.clone(), layout, committee)))
    }

    async fn stop(&mut self) -> Stopped {
        self.cast = None;
        self.prepared.take().inspect(Directory::discard);
        let Some(mut cluster) = self.cluster.take() else { return Stopped::default() };
        let stubborn = cluster.stop().await.into_iter();
        let warnings = stubborn
            .map(|replica| {
                format!("replica {replica} did not stop on SIGTERM in time, and was killed")
            })
            .collect();
        let in_memory = !self.seats.is_empty() && is_in_memory(cluster.directory());
        let log = |seat: &Seat| {
            let text = process::tail(&cluster.log_path(seat.replica), 0, LOG_BYTES);
            Some((seat.replica, text.ok()?))
        };
        let logs = self.seats.iter().filter_map(log).collect();
        Stopped {
            deaths: cluster.deaths(),
            peak_rss: cluster.peak_rss(),
            in_memory,
            logs,
            warnings,
        }
    }
}

/// A dead replica says more about a failure to connect than the client can.
fn blame(cluster: &mut Cluster, error: Error) -> Error {
    cluster.deaths().pop().map_or(error, Error::Died)
}

fn fixed_ports(first: u16, replicas: usize) -> Result<Vec<Ports>, Error> {
    let ports = |slot: usize| {
        let client = u16::try_from(usize::from(first) + 2 * slot + 1).ok()?;
        Some(Ports { replica: client - 1, client, http: client })
    };
    (0..replicas).map(ports).collect::<Option<_>>().ok_or_else(|| {
        Error::Usage(format!(
            "{replicas} replicas do not fit above port {first}; choose a lower one"
        ))
    })
}

async fn start(
    cluster: &mut Cluster,
    nodes: &[(ReplicaId, String)],
    liars: Vec<Liar>,
    partitionable: bool,
) -> Result<(), Error> {
    liars.into_iter().for_each(|liar| cluster.corrupt(liar));
    if partitionable {
        cluster.allow_partitions();
    }
    nodes.iter().try_for_each(|(replica, _)| cluster.start(*replica))?;
    cluster.wait_linked(cluster.committee().size() - 1).await
}
