use std::{
    net::SocketAddr,
    sync::{Arc, Mutex},
    time::Duration,
};

use bytes::Bytes;
use ed25519_dalek::SigningKey;
use flashorder_network::{Inbound, Lane, Network, NetworkError, Peer};
use tokio::{
    net::UdpSocket,
    runtime::Runtime,
    sync::{mpsc, watch},
    time::{Instant, sleep, sleep_until, timeout},
};

pub(crate) const COMMITTEE: [u8; 32] = [1; 32];

pub(crate) fn key(index: usize) -> SigningKey {
    SigningKey::from_bytes(&[index as u8 + 1; 32])
}

pub(crate) fn any_port() -> SocketAddr {
    ([127, 0, 0, 1], 0).into()
}

pub(crate) fn peer(index: usize, address: SocketAddr) -> Peer {
    Peer { key: key(index).verifying_key(), address: address.to_string() }
}

/// A committee on ports that were free a moment ago.
pub(crate) fn committee(size: usize) -> Vec<Peer> {
    let sockets: Vec<_> =
        (0..size).map(|_| std::net::UdpSocket::bind(any_port()).unwrap()).collect();
    sockets.iter().enumerate().map(|(i, socket)| peer(i, socket.local_addr().unwrap())).collect()
}

/// Turns a hang into a failure.
pub(crate) async fn soon<T>(future: impl Future<Output = T>) -> T {
    timeout(Duration::from_secs(30), future).await.expect("timed out")
}

pub(crate) async fn until(mut condition: impl FnMut() -> bool) {
    soon(async {
        while !condition() {
            sleep(Duration::from_millis(2)).await;
        }
    })
    .await;
}

/// A runtime that can be stopped dead, as a process is by SIGKILL: nothing says goodbye.
pub(crate) struct Process(Option<Runtime>);

impl Process {
    pub(crate) fn run<T>(start: impl FnOnce() -> T) -> (Self, T) {
        let mut builder = tokio::runtime::Builder::new_multi_thread();
        let runtime = builder.worker_threads(1).enable_all().build().unwrap();
        let started = {
            let _inside = runtime.enter();
            start()
        };
        (Self(Some(runtime)), started)
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let runtime = self.0.take();
        std::thread::spawn(move || drop(runtime)).join().unwrap();
    }
}

/// Records what a network delivers.
#[derive(Default)]
pub(crate) struct Recorder {
    frames: Mutex<Vec<(usize, Lane, Bytes)>>,
    links: Mutex<Vec<(usize, bool)>>,
    /// While true, only control frames are taken.
    pub(crate) stalled: watch::Sender<bool>,
}

impl Inbound for Recorder {
    async fn deliver(&self, from: usize, lane: Lane, frame: Bytes) {
        if lane != Lane::Control {
            drop(self.stalled.subscribe().wait_for(|stalled| !stalled).await);
        }
        self.frames.lock().unwrap().push((from, lane, frame));
    }

    fn link(&self, peer: usize, up: bool) {
        self.links.lock().unwrap().push((peer, up));
    }
}

pub(crate) struct Replica {
    pub(crate) network: Network,
    pub(crate) seen: Arc<Recorder>,
}

impl Replica {
    pub(crate) fn start(me: usize, peers: &[Peer]) -> Self {
        Self::start_as(me, &key(me), peers, COMMITTEE)
    }

    pub(crate) fn start_as(me: usize, key: &SigningKey, peers: &[Peer], digest: [u8; 32]) -> Self {
        let listen = peers[me].address.parse().unwrap();
        let network: Result<_, NetworkError> = Network::bind(listen, me, key, peers.into(), digest);
        let replica = Self { network: network.unwrap(), seen: Arc::default() };
        replica.network.start(replica.seen.clone());
        replica
    }

    pub(crate) fn links(&self) -> Vec<(usize, bool)> {
        self.seen.links.lock().unwrap().clone()
    }

    pub(crate) async fn linked(&self, peer: usize) {
        until(|| self.network.stats()[peer].connected).await;
    }

    /// Waits for `count` frames, and returns all that have come.
    pub(crate) async fn frames(&self, from: usize, lane: Lane, count: usize) -> Vec<Bytes> {
        let received = || -> Vec<_> {
            let frames = self.seen.frames.lock().unwrap();
            frames.iter().filter(|f| (f.0, f.1) == (from, lane)).map(|f| f.2.clone()).collect()
        };
        until(|| received().len() >= count).await;
        received()
    }
}

pub(crate) async fn pair() -> (Replica, Replica) {
    let peers = committee(2);
    let (a, b) = (Replica::start(0, &peers), Replica::start(1, &peers));
    a.linked(1).await;
    b.linked(0).await;
    (a, b)
}

/// An address that stands for `target` to one caller, `delay` away in each direction.
pub(crate) async fn distant(target: &str, delay: Duration) -> String {
    let target: SocketAddr = target.parse().unwrap();
    let socket = Arc::new(UdpSocket::bind(any_port()).await.unwrap());
    let (address, sender) = (socket.local_addr().unwrap(), socket.clone());
    let (line, mut due) = mpsc::unbounded_channel::<(Instant, Vec<u8>, SocketAddr)>();
    tokio::spawn(async move {
        while let Some((time, datagram, to)) = due.recv().await {
            sleep_until(time).await;
            let _ = sender.send_to(&datagram, to).await;
        }
    });
    tokio::spawn(async move {
        let (mut buffer, mut caller) = (vec![0; 1 << 16], target);
        while let Ok((length, from)) = socket.recv_from(&mut buffer).await {
            if from != target {
                caller = from;
            }
            let to = if from == target { caller } else { target };
            let _ = line.send((Instant::now() + delay, buffer[..length].into(), to));
        }
    });
    address.to_string()
}
