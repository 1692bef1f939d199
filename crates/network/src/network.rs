//! A replica's links to the rest of its committee.

use std::{
    net::{SocketAddr, ToSocketAddrs},
    sync::{Arc, Once},
    time::Duration,
};

use bytes::Bytes;
use ed25519_dalek::{SigningKey, VerifyingKey};
use flashorder_types::Conditions;
use ring::rand::{SecureRandom, SystemRandom};
use tokio::{runtime::Handle, sync::watch};

use crate::{
    Lane, NetworkError, Partition, conditions::Shaping, handshake::Greeting, link::Link,
    listener::Listener, port::Port, tls,
};

/// A replica, as others reach it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Peer {
    /// The key that it must prove.
    pub key: VerifyingKey,
    /// `host:port`, resolved at each dial.
    pub address: String,
}

/// Where a [`Network`] hands what it receives.
pub trait Inbound: Send + Sync + 'static {
    /// Takes a frame from the replica with index `from`. Until the future resolves, that peer's
    /// lane waits, and nothing else does. The future is dropped if the connection ends first.
    fn deliver(&self, from: usize, lane: Lane, frame: Bytes) -> impl Future<Output = ()> + Send;

    /// `up` for every new connection, before its first frame and once [`Network::send`] works;
    /// not `up` when the peer has no connection left. Must not block.
    fn link(&self, peer: usize, up: bool);
}

/// The state of the link to one peer. Counters run from [`Network::bind`], over all lanes.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct PeerStats {
    /// Whether there is a connection now.
    pub connected: bool,
    /// How many there have been.
    pub connections: u64,
    /// The smoothed round trip; zero without a connection.
    pub rtt: Duration,
    /// Bytes of frames handed to QUIC.
    pub bytes_sent: u64,
    /// Bytes of frames received.
    pub bytes_received: u64,
    /// Bytes of frames waiting to be sent.
    pub bytes_queued: u64,
    /// Frames that `send` refused, or that were still queued when a connection ended.
    pub drops: u64,
}

/// A replica's links. Clones share them; dropping the last one closes them and frees the port.
#[derive(Clone)]
pub struct Network(Arc<Shared>);

struct Shared {
    listener: Listener,
    greeting: Greeting,
    /// By replica index, with `None` for this replica.
    links: Arc<[Option<Arc<Link>>]>,
    runtime: Handle,
    started: Once,
    closing: watch::Sender<bool>,
}

impl Network {
    /// Opens the replica port. `peers` is the whole committee in index order, with this replica at
    /// `me`, and `committee` is its digest. Call this inside a tokio runtime.
    pub fn bind(
        listen: SocketAddr,
        me: usize,
        key: &SigningKey,
        peers: Vec<Peer>,
        committee: [u8; 32],
    ) -> Result<Self, NetworkError> {
        Self::bind_with(listen, me, key, peers, committee, |_| Conditions::default(), None)
    }

    /// As [`bind`](Self::bind), and what is sent to each peer meets the conditions for its index and
    /// the `partition`. A peer that either may affect has its address resolved now, and must keep it.
    pub fn bind_with(
        listen: SocketAddr,
        me: usize,
        key: &SigningKey,
        peers: Vec<Peer>,
        committee: [u8; 32],
        conditions: impl Fn(usize) -> Conditions,
        partition: Option<&Partition>,
    ) -> Result<Self, NetworkError> {
        if peers.get(me).is_none_or(|peer| peer.key != key.verifying_key()) {
            return Err(NetworkError::Setup(format!(
                "the committee does not list this key as replica {me}; check the key file"
            )));
        }
        let port = Port::Replica { peers: peers.len() - 1 };
        let (mut links, mut callers) = (Vec::new(), Vec::new());
        let mut shaping =
            Shaping { partition: partition.cloned().unwrap_or_default(), ..Shaping::default() };
        for (index, peer) in peers.iter().enumerate() {
            if let Some(first) = peers[..index].iter().position(|other| other.key == peer.key) {
                return Err(NetworkError::Setup(format!(
                    "replicas {first} and {index} have the same key; give each its own"
                )));
            }
            links.push(if index == me {
                None
            } else {
                callers.push(peer.key);
                if conditions(index) != Conditions::default() || partition.is_some() {
                    let failed =
                        |cause| NetworkError::Resolve { address: peer.address.clone(), cause };
                    for address in peer.address.to_socket_addrs().map_err(failed)? {
                        shaping.outbound.push((address, conditions(index)));
                        shaping.severable.extend(partition.map(|_| (address, index)));
                    }
                }
                let tls = tls::client(port, Some(key), peer.key)?;
                Some(Arc::new(Link::new(me, index, peer.clone(), tls)))
            });
        }
        let mut greeting = Greeting::new(committee);
        SystemRandom::new()
            .fill(&mut greeting.incarnation)
            .map_err(|_| NetworkError::setup("the system has no source of randomness"))?;
        Ok(Self(Arc::new(Shared {
            listener: Listener::bind(listen, port, key, Some(callers), shaping)?,
            greeting,
            links: links.into(),
            runtime: Handle::current(),
            started: Once::new(),
            closing: watch::Sender::new(false),
        })))
    }

    /// Starts linking to peers and delivering to `inbound`. Only the first call has an effect.
    pub fn start(&self, inbound: Arc<impl Inbound>) {
        let Shared { listener, greeting, links, runtime, started, closing } = &*self.0;
        started.call_once(|| {
            for link in links.iter().flatten() {
                let mut closing = closing.subscribe();
                let closed = async move { drop(closing.wait_for(|&closing| closing).await) };
                runtime.spawn(link.clone().run(listener.clone(), *greeting, inbound.clone(), closed));
            }
            let (links, greeting) = (links.clone(), *greeting);
            runtime.spawn(listener.clone().serve(move |connection| {
                let key = tls::proven_key(&connection);
                let mut known = links.iter().flatten();
                let link = known.find(|link| Some(link.peer.key.to_bytes()) == key).cloned();
                async move { link.ok_or(NetworkError::WrongKey)?.answer(greeting, connection).await }
            }));
        });
    }

    /// Queues a frame, from any thread and without blocking. Returns `false`, and drops the frame,
    /// if `to` is not a connected peer, the lane's queue is full or the frame is too large. `true`
    /// does not promise delivery.
    pub fn send(&self, to: usize, lane: Lane, frame: Bytes) -> bool {
        self.0.links.get(to).and_then(Option::as_ref).is_some_and(|link| link.send(lane, frame))
    }

    /// How many more bytes [`send`](Self::send) would queue for `to` on `lane` now.
    pub fn room(&self, to: usize, lane: Lane) -> usize {
        self.0.links.get(to).and_then(Option::as_ref).map_or(0, |link| link.room(lane))
    }

    /// One entry per replica, by index. This replica's own is all zeros.
    pub fn stats(&self) -> Vec<PeerStats> {
        let stats = |link: &Option<Arc<Link>>| link.as_deref().map(Link::stats).unwrap_or_default();
        self.0.links.iter().map(stats).collect()
    }

    /// The address that the port is bound to.
    pub fn local_addr(&self) -> SocketAddr {
        self.0.listener.address
    }

    /// Ends every link and tells the peers so, waiting at most `patience` for that to leave. Queued frames
    /// are dropped.
    pub async fn close(&self, patience: Duration) {
        // First, because a peer dials again as soon as its link ends.
        self.0.listener.stop_answering();
        self.0.closing.send_replace(true);
        self.0.listener.close(patience).await;
    }
}

impl Drop for Shared {
    fn drop(&mut self) {
        self.closing.send_replace(true);
        self.listener.hang_up();
    }
}

impl std::fmt::Debug for Network {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Network").field(&self.local_addr()).finish()
    }
}
