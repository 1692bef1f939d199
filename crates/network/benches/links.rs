//! The cost of replica links on loopback: `cargo bench -p flashorder-network`. Reads Linux's `/proc`.
//!
//! Five replicas share this process and one thread, whose CPU time covers both ends of every link.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use ed25519_dalek::SigningKey;
use flashorder_network::{Inbound, Lane, Network, Peer};
use tokio::time::{Instant, interval, sleep};

const REPLICAS: usize = 5;

struct Discard;

impl Inbound for Discard {
    async fn deliver(&self, _: usize, _: Lane, _: Bytes) {}

    fn link(&self, _: usize, _: bool) {}
}

fn key(index: usize) -> SigningKey {
    SigningKey::from_bytes(&[index as u8; 32])
}

fn cpu_ms() -> f64 {
    let stat = std::fs::read_to_string("/proc/thread-self/schedstat").unwrap();
    stat.split(' ').next().unwrap().parse::<f64>().unwrap() / 1e6
}

fn start(me: usize, peers: &[Peer]) -> Network {
    let listen = peers[me].address.parse().unwrap();
    let network = Network::bind(listen, me, &key(me), peers.into(), [0; 32]).unwrap();
    network.start(Arc::new(Discard));
    network
}

fn links(network: &Network) -> usize {
    network.stats().iter().filter(|peer| peer.connected).count()
}

async fn time_until(condition: impl Fn() -> bool) -> Duration {
    let start = Instant::now();
    while !condition() {
        sleep(Duration::from_millis(1)).await;
    }
    start.elapsed()
}

/// Every replica sends every other a frame of `size` each `period`, for three seconds.
async fn load(networks: &[Network], size: usize, period: Duration) {
    let received =
        || networks.iter().flat_map(Network::stats).map(|p| p.bytes_received).sum::<u64>();
    let (frame, mut tick) = (Bytes::from(vec![1; size]), interval(period));
    let (start, cpu, before) = (Instant::now(), cpu_ms(), received());
    while tick.tick().await - start < Duration::from_secs(3) {
        for network in networks {
            (0..REPLICAS).for_each(|to| _ = network.send(to, Lane::Payload, frame.clone()));
        }
    }
    let (bytes, cpu) = ((received() - before) as f64, cpu_ms() - cpu);
    println!(
        "{size} B frames: {:.1} MB/s in all, {:.2} ms of CPU per MB, {:.1} µs per frame",
        bytes / 1e6 / start.elapsed().as_secs_f64(),
        cpu / (bytes / 1e6),
        cpu * 1e3 / (bytes / size as f64),
    );
}

#[tokio::main(flavor = "current_thread")]
async fn main() {
    let sockets = [(); REPLICAS].map(|()| std::net::UdpSocket::bind("127.0.0.1:0").unwrap());
    let peers: Vec<_> = (sockets.into_iter().enumerate())
        .map(|(index, socket)| (key(index).verifying_key(), socket.local_addr().unwrap()))
        .map(|(key, address)| Peer { key, address: address.to_string() })
        .collect();
    let networks: Vec<_> = (0..REPLICAS - 1).map(|me| start(me, &peers)).collect();

    // The last replica runs on a runtime of its own, which is stopped as SIGKILL would stop it.
    for wait_until_down in [false, true, false] {
        let runtime = tokio::runtime::Runtime::new().unwrap();
        let last = {
            let _inside = runtime.enter();
            start(REPLICAS - 1, &peers)
        };
        println!("linked in {:.0?}", time_until(|| links(&last) == REPLICAS - 1).await);
        sleep(Duration::from_millis(300)).await;
        std::thread::spawn(move || drop(runtime)).join().unwrap();
        if wait_until_down {
            println!(
                "reported down in {:.1?}",
                time_until(|| links(&networks[0]) < REPLICAS - 1).await
            );
        }
    }

    let networks = [networks, vec![start(REPLICAS - 1, &peers)]].concat();
    sleep(Duration::from_secs(1)).await;
    let cpu = cpu_ms();
    sleep(Duration::from_secs(5)).await;
    println!("idle: {:.3}% of a core per replica", (cpu_ms() - cpu) / 50.0 / REPLICAS as f64);
    load(&networks, 200, Duration::from_millis(2)).await;
    load(&networks, 12_500, Duration::from_millis(2)).await;
    load(&networks, 62_500, Duration::from_millis(10)).await;
}
