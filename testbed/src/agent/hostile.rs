//! A client that tries to take more than its share of the run's own cluster. It comes from another
//! address than the workload's clients, whose figures then show what it costs them.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use flashorder_client::Dialer;
use flashorder_network::FrameReader;
use flashorder_types::client::{MAX_ITEMS, Reply, Request, Submission};
use flashorder_types::codec::{self, Blob};
use flashorder_types::messages::{Message, Pull, Reading, Wanted};
use flashorder_types::{Committee, Cut, Height, ReplicaId, Transaction};
use rand::SeedableRng;
use rand::rngs::StdRng;
use rand::seq::SliceRandom;
use tokio::sync::{Notify, mpsc};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, sleep_until, timeout, timeout_at};

use super::forgery::Forgery;
use crate::Error;
use crate::figures::Attacks;
use crate::script::{Hostile, Hostility};

/// Apart from the nonces of the other attackers.
const FIRST_NONCE: u64 = 1 << 48;
/// The transactions that are sent at once, in a flood and in a shuffle.
const FLOODED: usize = 1_024;
const SHUFFLED: usize = 16_384;
/// The connections that a crowd is opening to each replica at any time.
const DIALS: usize = 8;
/// The longest wait for a crowd to take every place.
const CROWDING_TIME: Duration = Duration::from_secs(60);
/// The learners that ask each replica.
const LEARNERS: usize = 10;
const REDIAL: Duration = Duration::from_millis(200);

type Lot = Vec<Submission>;

/// Dropping it hangs up.
pub(super) struct Attacker {
    kind: Hostility,
    forgery: Forgery,
    /// To each replica.
    queues: Vec<mpsc::Sender<Lot>>,
    target: Arc<Target>,
    _tasks: JoinSet<()>,
}

/// What the attacker's tasks share.
struct Target {
    committee: Committee,
    dialer: Dialer,
    /// Signalled when a replica has taken a lot from its queue.
    taken: Notify,
    /// Those that a crowd holds, to all replicas together.
    connections: AtomicU64,
    /// The bytes that the learners have been sent.
    pulled: AtomicU64,
}

impl Attacker {
    /// Connects. A crowd goes on until every replica has turned it away.
    pub(super) async fn connect(committee: &Committee, plan: Hostile) -> Result<Self, Error> {
        let dialer = Dialer::from_address(plan.address.or_else(|| other_loopback(committee)));
        dialer.dial(committee, ReplicaId(0)).await.map_err(|cause| {
            Error::NotReady(format!(
                "the hostile client cannot connect: {cause}; attack.hostile.address must be an \
                 address of this host"
            ))
        })?;
        let (committee, taken, connections) = (committee.clone(), Notify::new(), 0.into());
        let target = Arc::new(Target { committee, dialer, taken, connections, pulled: 0.into() });
        let (mut tasks, mut queues) = (JoinSet::new(), Vec::new());
        let (unrefused, mut all_refused) = mpsc::channel::<()>(1);
        for replica in target.committee.replicas() {
            if plan.kind == Hostility::Crowd {
                for _ in 0..DIALS {
                    tasks.spawn(crowd(target.clone(), replica, unrefused.clone()));
                }
            } else if plan.kind == Hostility::Pull {
                for _ in 0..LEARNERS {
                    tasks.spawn(pull(target.clone(), replica));
                }
            } else {
                let (queue, lots) = mpsc::channel(1);
                tasks.spawn(feed(target.clone(), replica, lots));
                queues.push(queue);
            }
        }
        drop(unrefused);
        let _ = timeout(CROWDING_TIME, all_refused.recv()).await;
        let forgery = Forgery::new(&target.committee, FIRST_NONCE)?;
        Ok(Self { kind: plan.kind, forgery, queues, target, _tasks: tasks })
    }

    /// Attacks from `start` to `end`.
    pub(super) async fn run(&mut self, seed: u64, start: Instant, end: Instant) -> Attacks {
        let (mut attacks, mut random) = (Attacks::default(), StdRng::seed_from_u64(seed));
        sleep_until(start).await;
        self.target.pulled.store(0, Relaxed);
        let send = async {
            loop {
                attacks.hostile_sent += match self.kind {
                    Hostility::Flood => self.flood().await,
                    Hostility::Shuffle => self.shuffle(&mut random).await,
                    _ => std::future::pending().await,
                } as u64;
            }
        };
        let _: Result<(), _> = timeout_at(end, send).await;
        attacks.hostile_connections = self.target.connections.load(Relaxed);
        attacks.hostile_pulled = self.target.pulled.load(Relaxed);
        attacks
    }

    /// Sends a lot to whichever replicas can take it, as soon as any can. So each gets its own part
    /// of the stream, as when a client goes on in spite of "busy".
    async fn flood(&mut self) -> usize {
        while self.queues.iter().all(|queue| queue.capacity() == 0) {
            self.target.taken.notified().await;
        }
        let lot = self.forge(FLOODED);
        self.queues.iter().for_each(|queue| drop(queue.try_send(lot.clone())));
        tokio::task::yield_now().await;
        lot.len()
    }

    /// Sends a lot to every replica, each in an order of its own.
    async fn shuffle(&mut self, random: &mut StdRng) -> usize {
        let mut lot = self.forge(SHUFFLED);
        for queue in &self.queues {
            lot.shuffle(random);
            let _ = queue.send(lot.clone()).await;
        }
        lot.len()
    }

    fn forge(&mut self, count: usize) -> Lot {
        let submission = |ticket| {
            let (payload, expires_at) = self.forgery.next();
            Submission { ticket, transaction: Transaction::new(payload, expires_at) }
        };
        (0..count as u64).map(submission).collect()
    }
}

/// A second address of this machine, if the replicas are on its IPv4 loopback.
fn other_loopback(committee: &Committee) -> Option<IpAddr> {
    let first: SocketAddr = committee.members().first()?.client_address.parse().ok()?;
    (first.is_ipv4() && first.ip().is_loopback()).then_some(Ipv4Addr::new(127, 0, 0, 2).into())
}

/// Reads replies, so as not to be cut off, and heeds none of them.
async fn ignore(mut reader: FrameReader) {
    while let Ok(Some(_)) = reader.next().await {}
}

/// Sends each lot as fast as `replica` reads. While that is away, its lots are dropped.
async fn feed(target: Arc<Target>, replica: ReplicaId, mut lots: mpsc::Receiver<Lot>) {
    loop {
        if let Ok((mut writer, reader)) = target.dialer.dial(&target.committee, replica).await {
            let write = async {
                loop {
                    let lot = lots.recv().await?;
                    target.taken.notify_one();
                    for some in lot.chunks(MAX_ITEMS) {
                        writer.send(codec::encode(&Request::Submit(some.to_vec()))).await.ok()?;
                    }
                }
            };
            tokio::select! {
                None::<()> = write => {}
                () = ignore(reader) => {}
            }
        }
        drop(lots.try_recv());
        sleep(REDIAL).await;
    }
}

/// Asks for the start of the log as fast as `replica` answers, and does nothing with the answers.
async fn pull(target: Arc<Target>, replica: ReplicaId) {
    let (cut, first) = (Cut::empty(target.committee.size()), Height(0));
    let start = Reading { epoch: 0, height: first, cut, records: 0, certified: first };
    let question =
        codec::encode(&Message::Pull(Arc::new(Pull { known: 0, wanted: Wanted::Blocks(start) })));
    let request = codec::encode(&Request::Pull(Blob(question)));
    let pester = async || -> Option<()> {
        let (mut writer, mut reader) = target.dialer.dial(&target.committee, replica).await.ok()?;
        writer.send(request.clone()).await.ok()?;
        loop {
            let reply = codec::decode(&reader.next().await.ok()??).ok()?;
            let Reply::Pulled { bytes, is_last } = reply else { continue };
            target.pulled.fetch_add(bytes.0.len() as u64, Relaxed);
            if is_last {
                writer.send(request.clone()).await.ok()?;
            }
        }
    };
    loop {
        pester().await;
        sleep(REDIAL).await;
    }
}

/// Opens connections and keeps them, for ever. It drops `unrefused` when it is first turned away.
async fn crowd(target: Arc<Target>, replica: ReplicaId, unrefused: mpsc::Sender<()>) {
    let (mut held, mut unrefused) = (JoinSet::new(), Some(unrefused));
    loop {
        while held.try_join_next().is_some() {}
        let Ok((writer, reader)) = target.dialer.dial(&target.committee, replica).await else {
            drop(unrefused.take());
            sleep(REDIAL).await;
            continue;
        };
        let target = target.clone();
        held.spawn(async move {
            target.connections.fetch_add(1, Relaxed);
            ignore(reader).await;
            target.connections.fetch_sub(1, Relaxed);
            drop(writer);
        });
    }
}
