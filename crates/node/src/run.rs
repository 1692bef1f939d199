//! A node's life: open, recover, start, serve, stop.

use std::io;
use std::net::SocketAddr;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::time::{Duration, Instant};

use flashorder_config::NodeConfig;
use flashorder_http::{Settings, room_for_connections};
use flashorder_network::{ClientListener, Network, NetworkError, Partition, Peer};
use flashorder_replica::{Membership, Plugins, Replica, StageId, StartError};
use flashorder_types::epoch::Lineage;
use flashorder_types::{LinkRule, Member, ReplicaId, Signer};
use futures_util::future::OptionFuture;
use tokio::net::TcpListener;
use tokio::runtime::{Builder, Runtime};
use tokio::sync::watch;
use tokio::task::JoinSet;

use crate::actors::reader::Reader;
use crate::actors::stage::{self, StageActor};
use crate::actors::supervisor::{Supervisor, Thread};
use crate::actors::writer::{self, Writer};
use crate::clients;
use crate::clock::Clock;
use crate::credit::Credit;
use crate::disk::StoreDisk;
use crate::following::{Feed, discover, start_asking};
use crate::mailboxes::Mailboxes;
use crate::peers::Peers;
use crate::router::Router;
use crate::service::Service;
use crate::setup::{Learner, Setup};
use crate::{NodeError, http};

/// How long an actor gets to finish the step it is in when the node stops.
const STOP_WITHIN: Duration = Duration::from_secs(3);
/// How long the packets that close our connections have to leave.
const FAREWELL: Duration = Duration::from_millis(250);
/// A reload need not wait so long: whoever has missed those is told by the next life's sockets.
const FAREWELL_AT_RELOAD: Duration = Duration::from_millis(10);
/// Our old sockets are released a little after they are closed.
const REBIND_WITHIN: Duration = Duration::from_secs(15);
/// The files that the store, the application's store, the sockets and the runtimes may have open. A
/// store caches 64, and has some more open while it writes.
const RESERVED_FILES: u64 = 240;
/// The application's own directory, within the data directory.
const APPLICATION: &str = "application";
const WRITER: &str = "store-write";

/// A runtime that suits [`run`]. `TOKIO_WORKER_THREADS` sets its size; the default is one thread
/// for each core.
pub fn runtime() -> io::Result<Runtime> {
    Builder::new_multi_thread().thread_name("protocol").enable_all().build()
}

/// Why a node has stopped, when nothing failed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Stopped {
    /// It was told to.
    Shutdown,
    /// The committee of this epoch has taken over without its key, and no longer needs it.
    Retired(u32),
}

/// Runs a replica until `shutdown` completes, it is retired or something fails. With a `partition`, a
/// test can cut it off from some of its peers.
pub async fn run(
    config: NodeConfig,
    plugins: Plugins,
    partition: Option<Partition>,
    shutdown: impl Future<Output = ()>,
) -> Result<Stopped, NodeError> {
    Node::open((&config).into(), plugins, partition)?.run(shutdown).await
}

/// Runs a learner until `shutdown` completes or something fails. `ready` is told where it listens.
pub async fn learn(
    learner: Learner,
    plugins: Plugins,
    ready: impl FnOnce(SocketAddr),
    shutdown: impl Future<Output = ()>,
) -> Result<Stopped, NodeError> {
    let mut node = Node::open(learner.into(), plugins, None)?;
    let address =
        node.http.local_addr().map_err(|why| NodeError::Http(node.setup.http_listen, why))?;
    node.setup.client_listen = address;
    ready(address);
    node.run(shutdown).await
}

/// What lasts from one life of the stages to the next.
struct Node {
    setup: Setup,
    plugins: Plugins,
    partition: Option<Partition>,
    disk: StoreDisk,
    api: Settings,
    /// It stays open through a reload, so that callers wait and are not refused.
    http: std::net::TcpListener,
}

/// The QUIC ports. The one for replicas is open only while the process votes.
type Ports = (Option<Network>, ClientListener);

impl Node {
    fn open(
        setup: Setup,
        mut plugins: Plugins,
        partition: Option<Partition>,
    ) -> Result<Self, NodeError> {
        let api = Settings {
            connections: room_for_connections(RESERVED_FILES)?,
            origins: setup.origins.clone(),
            roster: setup.roster.clone(),
            tls: None,
        };
        plugins.applications.set_directory(Some(setup.data_dir.join(APPLICATION)));
        let disk = StoreDisk::open(&setup)?;
        let http = std::net::TcpListener::bind(setup.http_listen);
        let http = http.and_then(|it| it.set_nonblocking(true).map(|()| it));
        let http = http.map_err(|error| NodeError::Http(setup.http_listen, error))?;
        Ok(Self { setup, plugins, partition, disk, api, http })
    }

    async fn run(self, shutdown: impl Future<Output = ()>) -> Result<Stopped, NodeError> {
        let (mut shutdown, identity) = (pin!(shutdown), &self.setup.identity);
        let stored = Lineage::load(&self.disk, &identity.committee).map_err(StartError::from)?;
        if !stored.is_some_and(|it| identity.may_start_from(&it)) {
            tokio::select! {
                lineage = discover(identity) => self.disk.commit(lineage.writes(), true)?,
                () = &mut shutdown => return Ok(Stopped::Shutdown),
            }
        }
        let mut patience = Duration::ZERO;
        loop {
            let clock = Clock::new();
            // This also syncs what the last run did not, before the application keeps a state that rests on it.
            self.disk.commit(identity.prepare(&self.disk, clock.now())?, true)?;
            let ports = self.bind_within(patience, &identity.membership(&self.disk)?).await?;
            if let Some(stopped) = self.serve(ports, clock, shutdown.as_mut()).await? {
                tracing::info!("stopped");
                return Ok(stopped);
            }
            tracing::info!("reloading from the store");
            patience = REBIND_WITHIN;
        }
    }

    fn bind(&self, membership: &Membership) -> Result<Ports, NetworkError> {
        let Setup { key, tuning, listen, client_listen, .. } = &self.setup;
        let link = |signer: &Signer| {
            let (me, committee) = (signer.id(), signer.committee());
            let peer = |member: &Member| Peer { key: member.key, address: member.address.clone() };
            let (peers, digest) =
                (committee.members().iter().map(peer).collect(), committee.digest().0);
            let conditions = |peer| LinkRule::find(&tuning.links, me, ReplicaId(peer as u16));
            Network::bind_with(
                *listen,
                me.index(),
                key,
                peers,
                digest,
                conditions,
                self.partition.as_ref(),
            )
        };
        let (network, newest) =
            (membership.signer().map(link).transpose()?, membership.lineage.newest());
        let log = (newest.first_digest().0, newest.epoch());
        Ok((network, ClientListener::bind_in_epoch(*client_listen, key, log, tuning.max_clients)?))
    }

    async fn bind_within(
        &self,
        patience: Duration,
        membership: &Membership,
    ) -> Result<Ports, NetworkError> {
        let give_up = Instant::now() + patience;
        loop {
            match self.bind(membership) {
                Err(NetworkError::AddressInUse(_)) if Instant::now() < give_up => {
                    tokio::time::sleep(Duration::from_millis(5)).await;
                }
                bound => return bound,
            }
        }
    }

    /// One life of the stages, which gives nothing if they are to be built again. Connections end with
    /// it, so nothing meant for these stages reaches the next.
    async fn serve(
        &self,
        (network, listener): Ports,
        clock: Clock,
        shutdown: Pin<&mut impl Future<Output = ()>>,
    ) -> Result<Option<Stopped>, NodeError> {
        let Self { setup, plugins, disk, .. } = self;
        let replica =
            Replica::recover(setup.identity.clone(), &setup.tuning, plugins, disk, clock.now())?;
        let (membership, inspector) = (replica.membership.clone(), replica.inspector.clone());
        let router = Router::new(
            membership,
            network.clone(),
            clock,
            inspector.clone(),
            setup.roster.clone(),
        );
        let (router, listener, mut tasks) = (Arc::new(router), Arc::new(listener), JoinSet::new());
        let committee = &router.committee;
        router.sources.get_or_init(|| start_asking(&router, &setup.identity, &mut tasks));

        let mut supervisor = Supervisor::new().await?;
        start_actors(&mut supervisor, replica, disk.clone(), &router).await?;

        // Rendering pages of the log for hundreds of strangers must not be in line with the votes.
        let http_thread = supervisor.thread("http", Builder::new_multi_thread().enable_all())?;
        let feed = Feed::new(supervisor.thread("feed", &mut Builder::new_multi_thread())?);
        let http = self.http.try_clone().and_then(TcpListener::from_std);
        let http = http.map_err(|error| NodeError::Http(setup.http_listen, error))?;
        network.iter().for_each(|it| it.start(Arc::new(Peers::new(router.clone(), &mut tasks))));
        let service = Service::new(router.clone(), disk.clone(), feed, plugins.clone(), inspector);
        tasks.spawn(clients::accept(listener.clone(), service.clone()));
        tasks.spawn_on(http::serve(http, service, self.api.clone()), &http_thread);
        tracing::info!(
            replica = router.me.map(|me| me.0),
            role = router.membership.role.name(),
            epoch = committee.epoch(),
            committee = format_args!("{:.8}", committee.digest()),
            engine = committee.rules().engine.name,
            peers = %setup.listen,
            clients = %setup.client_listen,
            http = %setup.http_listen,
            "running",
        );

        let result = tokio::select! {
            () = shutdown => Ok(Some(Stopped::Shutdown)),
            () = router.retired.notified() => Ok(Some(Stopped::Retired(committee.epoch()))),
            () = router.reload.notified() => Ok(None),
            // Peers would not take our times until the clock had caught up, and new stages start level.
            gap = router.clock.stepped_back(committee.limits().max_clock_skew) => {
                tracing::warn!("the system clock was set back by {gap:.1?}");
                Ok(None)
            }
            failure = supervisor.failure() => Err(failure),
        };
        // However slow the disk: a commit that landed after recovery had read the store could hold
        // something signed that the next stages know nothing of.
        let awaited = matches!(result, Ok(None)).then_some(WRITER);
        let stopping = supervisor.stop(STOP_WITHIN, awaited);
        let patience = if awaited.is_some() { FAREWELL_AT_RELOAD } else { FAREWELL };
        let unlinking = OptionFuture::from(network.as_ref().map(|it| it.close(patience)));
        tokio::join!(tasks.shutdown(), unlinking, listener.close(patience), stopping);
        result
    }
}

async fn start_actors(
    supervisor: &mut Supervisor,
    replica: Replica,
    disk: StoreDisk,
    router: &Arc<Router>,
) -> Result<(), NodeError> {
    let (start, started) = watch::channel(false);
    let mut stages = Vec::new();
    for (id, stage) in StageId::ALL.into_iter().zip(replica.stages) {
        let thread = if id.is_blocking() { Thread::Own } else { Thread::Shared };
        let state = stage::State::new(id, stage, router.clone(), started.clone());
        stages.push(supervisor.spawn(id.name(), thread, StageActor, state).await?);
    }
    let reader = Reader { disk: disk.clone(), router: router.clone() };
    let reader = supervisor.spawn("store-read", Thread::Own, reader, ()).await?;
    let state = writer::State::new(disk, router.clone());
    let writer = supervisor.spawn(WRITER, Thread::Own, Writer, state).await?;
    router.mailboxes.get_or_init(|| Mailboxes { stages, writer, reader });

    for effects in replica.first_steps {
        let applied = router.apply(effects, &Credit::NONE);
        applied.map_err(|reason| NodeError::Actor { actor: "recovery", reason })?;
    }
    start.send_replace(true);
    Ok(())
}
