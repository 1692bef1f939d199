//! A node's life: open, recover, start, serve, stop.

use std::io;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::time::{Duration, Instant};

use flashorder_config::NodeConfig;
use flashorder_http::{Settings, room_for_connections};
use flashorder_network::{ClientListener, Network, Partition, Peer};
use flashorder_replica::{Plugins, Replica, StageId};
use flashorder_types::{LinkRule, ReplicaId};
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
use crate::peers::Peers;
use crate::router::{Mailboxes, Router};
use crate::service::Service;
use crate::{NodeError, http};

/// How long an actor gets to finish the step it is in when the node stops.
const STOP_WITHIN: Duration = Duration::from_secs(3);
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

/// Runs a replica until `shutdown` completes or something fails. With a `partition`, a test can cut
/// it off from some of its peers.
pub async fn run(
    config: NodeConfig,
    mut plugins: Plugins,
    partition: Option<Partition>,
    shutdown: impl Future<Output = ()>,
) -> Result<(), NodeError> {
    let api = Settings {
        connections: room_for_connections(RESERVED_FILES)?,
        origins: config.http_allow_origins.clone(),
        roster: config.clients.clone(),
        tls: None,
    };
    plugins.applications.set_directory(Some(config.data_dir.join(APPLICATION)));
    let disk = StoreDisk::open(&config)?;
    let mut shutdown = pin!(shutdown);
    let mut ports = bind(&config, partition.as_ref()).await?;
    while serve(&config, &plugins, &disk, &api, ports, shutdown.as_mut()).await? == Ended::Reload {
        tracing::info!("reloading from the store");
        ports = bind_again(&config, partition.as_ref()).await?;
    }
    tracing::info!("stopped");
    Ok(())
}

#[derive(PartialEq, Eq)]
enum Ended {
    Shutdown,
    Reload,
}

type Ports = (Network, ClientListener, TcpListener);

async fn bind(config: &NodeConfig, partition: Option<&Partition>) -> Result<Ports, NodeError> {
    let (signer, committee) = (&config.signer, config.signer.committee());
    let (me, key, digest) = (signer.id().index(), signer.key(), committee.digest().0);
    let peers = committee.members().iter();
    let peers = peers.map(|member| Peer { key: member.key, address: member.address.clone() });
    let conditions =
        |peer| LinkRule::find(&config.tuning.links, signer.id(), ReplicaId(peer as u16));
    let network =
        Network::bind_with(config.listen, me, key, peers.collect(), digest, conditions, partition)?;
    let clients =
        ClientListener::bind(config.client_listen, key, digest, config.tuning.max_clients)?;
    let http = TcpListener::bind(config.http_listen).await;
    Ok((network, clients, http.map_err(|error| NodeError::Http(config.http_listen, error))?))
}

/// Our old sockets are released a little after they are closed.
async fn bind_again(
    config: &NodeConfig,
    partition: Option<&Partition>,
) -> Result<Ports, NodeError> {
    let give_up = Instant::now() + Duration::from_secs(15);
    loop {
        match bind(config, partition).await {
            Err(error) if error.is_address_in_use() && Instant::now() < give_up => {
                tokio::time::sleep(Duration::from_millis(20)).await;
            }
            bound => return bound,
        }
    }
}

/// One life of the stages. Connections end with it, so nothing meant for these reaches the next.
async fn serve(
    config: &NodeConfig,
    plugins: &Plugins,
    disk: &StoreDisk,
    api: &Settings,
    (network, listener, http): Ports,
    shutdown: Pin<&mut impl Future<Output = ()>>,
) -> Result<Ended, NodeError> {
    let (signer, listener) = (&config.signer, Arc::new(listener));
    let (committee, me) = (signer.committee(), signer.id());
    let clock = Clock::new();
    let replica = Replica::recover(signer, &config.tuning, plugins, disk, clock.now())?;
    let (inspector, roster) = (replica.inspector.clone(), config.clients.clone());
    let router = Arc::new(Router::new(signer, network.clone(), clock, inspector, roster));

    let mut supervisor = Supervisor::new().await?;
    start_actors(&mut supervisor, replica, disk.clone(), &router).await?;

    // Rendering pages of the log for hundreds of strangers must not be in line with the votes.
    let http_thread = supervisor.thread("http", Builder::new_multi_thread().enable_all())?;
    let mut tasks = JoinSet::new();
    network.start(Arc::new(Peers::new(router.clone(), &mut tasks)));
    let service = Service::new(router.clone(), disk.clone());
    tasks.spawn(clients::accept(listener.clone(), service.clone()));
    tasks.spawn_on(http::serve(http, service, api.clone()), &http_thread);
    tracing::info!(
        replica = %me,
        committee = format_args!("{:.8}", committee.digest()),
        engine = committee.rules().engine.name,
        peers = %config.listen,
        clients = %config.client_listen,
        http = %config.http_listen,
        "running",
    );

    let result = tokio::select! {
        () = shutdown => Ok(Ended::Shutdown),
        () = router.reload.notified() => Ok(Ended::Reload),
        // Peers would not take our times until the clock had caught up, and new stages start level.
        gap = router.clock.stepped_back(committee.limits().max_clock_skew) => {
            tracing::warn!("the system clock was set back by {gap:.1?}");
            Ok(Ended::Reload)
        }
        failure = supervisor.failure() => Err(failure),
    };
    // However slow the disk: a commit that landed after recovery had read the store could hold
    // something signed that the next stages know nothing of.
    let awaited = matches!(result, Ok(Ended::Reload)).then_some(WRITER);
    let stopping = supervisor.stop(STOP_WITHIN, awaited);
    tokio::join!(tasks.shutdown(), network.close(), listener.close(), stopping);
    result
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
