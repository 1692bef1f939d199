//! Delay, jitter, loss, a bandwidth limit and partitions, injected beneath QUIC. They need no
//! privileges, and QUIC meets them as it would a real network.

use std::{
    collections::HashMap,
    future::poll_fn,
    io::{self, IoSliceMut},
    net::SocketAddr,
    pin::Pin,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    task::{Context, Poll, ready},
    time::Duration,
};

use flashorder_types::Conditions;
use quinn::{
    AsyncUdpSocket, UdpPoller,
    udp::{RecvMeta, Transmit},
};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use tokio::{
    sync::mpsc,
    time::{Instant, sleep_until},
};

/// The most datagrams on their way to one peer. More are lost.
const MAX_IN_FLIGHT: usize = 4_096;
/// A datagram that would wait longer than this for bandwidth is lost, as at a router.
const MAX_QUEUEING: Duration = Duration::from_millis(100);

/// Timers fire about this late on average, so they are set this early.
const TIMER_LAG: Duration = Duration::from_millis(1);

/// The peers that a replica is cut off from, which a test may change while it runs. Clones share it.
#[derive(Clone, Debug, Default)]
pub struct Partition(Arc<Mutex<Vec<usize>>>);

impl Partition {
    /// From now on, what is sent to these peers is lost, and to no others.
    pub fn set(&self, peers: Vec<usize>) {
        *lock(&self.0) = peers;
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Everything that is injected on one socket.
#[derive(Debug, Default)]
pub(crate) struct Shaping {
    pub(crate) outbound: Vec<(SocketAddr, Conditions)>,
    /// For a client, since the replica at the other end does not know where the client is.
    pub(crate) inbound: Conditions,
    pub(crate) partition: Partition,
    /// The peers that `partition` may name.
    pub(crate) severable: Vec<(SocketAddr, usize)>,
}

/// The arithmetic of one link.
#[derive(Debug)]
struct Line {
    conditions: Conditions,
    random: ChaCha8Rng,
    /// When the last datagram will have been put on the wire.
    free: Instant,
}

impl Line {
    fn new(conditions: Conditions, seed: u64, now: Instant) -> Self {
        Self { conditions, random: ChaCha8Rng::seed_from_u64(seed), free: now }
    }

    /// When a datagram sent `now` is due to arrive, unless it is lost.
    fn arrival(&mut self, bytes: usize, now: Instant) -> Option<Instant> {
        let Conditions { delay, jitter, loss_ppm, bandwidth_kbps, .. } = self.conditions;
        let start = self.free.max(now);
        if start > now + MAX_QUEUEING {
            return None;
        }
        let nanos = (bytes as u64 * 8_000_000).checked_div(bandwidth_kbps.into()).unwrap_or(0);
        self.free = start + Duration::from_nanos(nanos);
        let flight = self.random.random_range(delay.saturating_sub(jitter)..=delay + jitter);
        (self.random.random_range(0..1_000_000) >= loss_ppm).then_some(self.free + flight)
    }
}

type Datagram = (Instant, Vec<u8>);
type Received = (RecvMeta, Vec<u8>);

/// A socket whose datagrams meet a [`Shaping`].
#[derive(Debug)]
pub(crate) struct Shaped {
    socket: Arc<dyn AsyncUdpSocket>,
    lines: HashMap<SocketAddr, (Mutex<Line>, mpsc::Sender<Datagram>)>,
    arrived: Option<Mutex<mpsc::Receiver<Received>>>,
    partition: Partition,
    severable: HashMap<SocketAddr, usize>,
}

fn canonical(address: SocketAddr) -> SocketAddr {
    (address.ip().to_canonical(), address.port()).into()
}

impl Shaped {
    pub(crate) fn wrap(
        socket: Arc<dyn AsyncUdpSocket>,
        shaping: Shaping,
    ) -> Arc<dyn AsyncUdpSocket> {
        let Shaping { mut outbound, inbound, partition, severable } = shaping;
        outbound.retain(|(_, conditions)| *conditions != Conditions::default());
        let delays_inbound = inbound != Conditions::default();
        if outbound.is_empty() && severable.is_empty() && !delays_inbound {
            return socket;
        }
        let local = socket.local_addr().ok();
        let seed = u64::from(local.map_or(0, |local| local.port())) << 16;
        let line = |(peer, conditions): (SocketAddr, Conditions)| {
            let (sender, datagrams) = mpsc::channel(MAX_IN_FLIGHT);
            // A dual-stack socket takes IPv4 addresses only in their mapped form.
            let to = match (local, peer) {
                (Some(SocketAddr::V6(_)), SocketAddr::V4(peer)) => {
                    (peer.ip().to_ipv6_mapped(), peer.port()).into()
                }
                _ => peer,
            };
            tokio::spawn(carry(socket.clone(), to, datagrams));
            let line = Line::new(conditions, seed | u64::from(peer.port()), Instant::now());
            (canonical(peer), (Mutex::new(line), sender))
        };
        let arrived = delays_inbound.then(|| {
            let (sender, arrived) = mpsc::channel(MAX_IN_FLIGHT);
            tokio::spawn(hold(socket.clone(), Line::new(inbound, seed, Instant::now()), sender));
            Mutex::new(arrived)
        });
        Arc::new(Self {
            lines: outbound.into_iter().map(line).collect(),
            severable: severable.into_iter().map(|(at, peer)| (canonical(at), peer)).collect(),
            socket,
            arrived,
            partition,
        })
    }
}

async fn wait_for(due: Instant) {
    if due > Instant::now() + TIMER_LAG {
        sleep_until(due - TIMER_LAG).await;
    }
}

/// Reads the socket, and passes each datagram on when it is due. It ends once the [`Shaped`] has gone.
async fn hold(socket: Arc<dyn AsyncUdpSocket>, mut line: Line, arrived: mpsc::Sender<Received>) {
    let (sender, mut on_the_way) = mpsc::channel(MAX_IN_FLIGHT);
    let read = async {
        let (mut buffer, mut meta) = (vec![0; 1 << 16], [RecvMeta::default()]);
        loop {
            let receive = |context: &mut Context| {
                socket.poll_recv(context, &mut [IoSliceMut::new(&mut buffer)], &mut meta)
            };
            if poll_fn(receive).await.is_err() {
                return;
            }
            for datagram in buffer[..meta[0].len].chunks(meta[0].stride.max(1)) {
                if let Some(due) = line.arrival(datagram.len(), Instant::now()) {
                    let meta = RecvMeta { len: datagram.len(), stride: datagram.len(), ..meta[0] };
                    let _ = sender.try_send((due, (meta, datagram.to_vec())));
                }
            }
        }
    };
    let deliver = async {
        while let Some((due, received)) = on_the_way.recv().await {
            wait_for(due).await;
            let _ = arrived.try_send(received);
        }
    };
    tokio::select! {
        () = read => {}
        () = deliver => {}
        () = arrived.closed() => {}
    }
}

/// Sends each datagram when it is due, in the order given. It ends once the [`Shaped`] has gone.
async fn carry(
    socket: Arc<dyn AsyncUdpSocket>,
    to: SocketAddr,
    mut datagrams: mpsc::Receiver<Datagram>,
) {
    let mut poller = socket.clone().create_io_poller();
    while let Some((due, contents)) = datagrams.recv().await {
        wait_for(due).await;
        let transmit = Transmit {
            destination: to,
            ecn: None,
            contents: &contents,
            segment_size: None,
            src_ip: None,
        };
        while socket
            .try_send(&transmit)
            .is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock)
        {
            if poll_fn(|context| poller.as_mut().poll_writable(context)).await.is_err() {
                return;
            }
        }
    }
}

impl AsyncUdpSocket for Shaped {
    fn try_send(&self, transmit: &Transmit) -> io::Result<()> {
        let to = canonical(transmit.destination);
        if self.severable.get(&to).is_some_and(|peer| lock(&self.partition.0).contains(peer)) {
            return Ok(());
        }
        let Some((line, sender)) = self.lines.get(&to) else {
            return self.socket.try_send(transmit);
        };
        let (mut line, now) = (lock(line), Instant::now());
        // One transmit may hold several datagrams, and each has its own fate.
        for datagram in transmit.contents.chunks(transmit.segment_size.unwrap_or(usize::MAX)) {
            if let Some(due) = line.arrival(datagram.len(), now) {
                let _ = sender.try_send((due, datagram.to_vec()));
            }
        }
        Ok(())
    }

    fn create_io_poller(self: Arc<Self>) -> Pin<Box<dyn UdpPoller>> {
        self.socket.clone().create_io_poller()
    }

    fn poll_recv(
        &self,
        context: &mut Context,
        buffers: &mut [IoSliceMut<'_>],
        meta: &mut [RecvMeta],
    ) -> Poll<io::Result<usize>> {
        let Some(arrived) = &self.arrived else {
            return self.socket.poll_recv(context, buffers, meta);
        };
        let (about, datagram) =
            ready!(lock(arrived).poll_recv(context)).ok_or(io::ErrorKind::BrokenPipe)?;
        // As from a socket, what does not fit is cut off.
        let len = datagram.len().min(buffers[0].len());
        buffers[0][..len].copy_from_slice(&datagram[..len]);
        meta[0] = RecvMeta { len, ..about };
        Poll::Ready(Ok(1))
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        self.socket.local_addr()
    }

    fn max_transmit_segments(&self) -> usize {
        self.socket.max_transmit_segments()
    }

    fn max_receive_segments(&self) -> usize {
        self.socket.max_receive_segments()
    }

    fn may_fragment(&self) -> bool {
        self.socket.may_fragment()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MS: Duration = Duration::from_millis(1);

    /// The delays of those that arrive, of `count` datagrams of 1,250 bytes sent at one instant.
    fn delays(set: impl FnOnce(&mut Conditions), count: usize) -> Vec<Duration> {
        let (mut conditions, now) = (Conditions::default(), Instant::now());
        set(&mut conditions);
        let mut line = Line::new(conditions, 1, now);
        (0..count).filter_map(|_| Some(line.arrival(1_250, now)? - now)).collect()
    }

    #[test]
    fn jitter_spreads_delays_evenly_about_the_mean() {
        let delays = delays(|it| (it.delay, it.jitter) = (50 * MS, 10 * MS), 4_000);
        let (least, most) = (*delays.iter().min().unwrap(), *delays.iter().max().unwrap());
        assert!((40 * MS..41 * MS).contains(&least) && (59 * MS..=60 * MS).contains(&most));
        assert!((delays.iter().sum::<Duration>() / 4_000).abs_diff(50 * MS) < MS / 2);
    }

    #[test]
    fn the_given_share_is_lost() {
        let arrived = |loss_ppm| delays(|it| it.loss_ppm = loss_ppm, 10_000).len();
        assert_eq!((arrived(0), arrived(1_000_000)), (10_000, 0));
        assert!((8_900..9_100).contains(&arrived(100_000)));
    }

    #[test]
    fn a_burst_is_spaced_by_the_bandwidth_and_cut_off_at_the_queue_limit() {
        let delays = delays(|it| it.bandwidth_kbps = 1_000, 50);
        assert_eq!(delays, (1..=11).map(|place| place * 10 * MS).collect::<Vec<_>>());
    }
}
