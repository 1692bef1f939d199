//! Delay, jitter, loss and a bandwidth limit, injected beneath QUIC by the sender. They need no
//! privileges, and QUIC meets them as it would a real network.

use std::{
    collections::HashMap,
    future::poll_fn,
    io::{self, IoSliceMut},
    net::SocketAddr,
    pin::Pin,
    sync::{Arc, Mutex, PoisonError},
    task::{Context, Poll},
    time::Duration,
};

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

/// What happens to the datagrams sent to one peer. The default is nothing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Conditions {
    /// The mean one-way delay.
    pub delay: Duration,
    /// The most by which a delay differs from that. Datagrams never overtake each other.
    pub jitter: Duration,
    /// The datagrams lost, of each million.
    pub loss_ppm: u32,
    /// The capacity in kilobits a second, or 0 for no limit.
    pub bandwidth_kbps: u32,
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
        let Conditions { delay, jitter, loss_ppm, bandwidth_kbps } = self.conditions;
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

/// A socket whose datagrams to some addresses meet [`Conditions`].
#[derive(Debug)]
pub(crate) struct Shaped {
    socket: Arc<dyn AsyncUdpSocket>,
    lines: HashMap<SocketAddr, (Mutex<Line>, mpsc::Sender<Datagram>)>,
}

fn canonical(address: SocketAddr) -> SocketAddr {
    (address.ip().to_canonical(), address.port()).into()
}

impl Shaped {
    pub(crate) fn wrap(
        socket: Arc<dyn AsyncUdpSocket>,
        conditions: &[(SocketAddr, Conditions)],
    ) -> Arc<dyn AsyncUdpSocket> {
        if conditions.is_empty() {
            return socket;
        }
        let local = socket.local_addr().ok();
        let line = |&(peer, conditions): &(SocketAddr, Conditions)| {
            let (sender, datagrams) = mpsc::channel(MAX_IN_FLIGHT);
            // A dual-stack socket takes IPv4 addresses only in their mapped form.
            let to = match (local, peer) {
                (Some(SocketAddr::V6(_)), SocketAddr::V4(peer)) => {
                    (peer.ip().to_ipv6_mapped(), peer.port()).into()
                }
                _ => peer,
            };
            tokio::spawn(carry(socket.clone(), to, datagrams));
            let seed =
                u64::from(local.map_or(0, |local| local.port())) << 16 | u64::from(peer.port());
            (canonical(peer), (Mutex::new(Line::new(conditions, seed, Instant::now())), sender))
        };
        Arc::new(Self { lines: conditions.iter().map(line).collect(), socket })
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
        if due > Instant::now() {
            sleep_until(due).await;
        }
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
        let Some((line, sender)) = self.lines.get(&canonical(transmit.destination)) else {
            return self.socket.try_send(transmit);
        };
        let (mut line, now) = (line.lock().unwrap_or_else(PoisonError::into_inner), Instant::now());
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
        self.socket.poll_recv(context, buffers, meta)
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
    fn delays(conditions: Conditions, count: usize) -> Vec<Duration> {
        let now = Instant::now();
        let mut line = Line::new(conditions, 1, now);
        (0..count).filter_map(|_| Some(line.arrival(1_250, now)? - now)).collect()
    }

    #[test]
    fn jitter_spreads_delays_evenly_about_the_mean() {
        let delays =
            delays(Conditions { delay: 50 * MS, jitter: 10 * MS, ..Default::default() }, 4_000);
        let (least, most) = (*delays.iter().min().unwrap(), *delays.iter().max().unwrap());
        assert!((40 * MS..41 * MS).contains(&least) && (59 * MS..=60 * MS).contains(&most));
        assert!((delays.iter().sum::<Duration>() / 4_000).abs_diff(50 * MS) < MS / 2);
    }

    #[test]
    fn the_given_share_is_lost() {
        let arrived =
            |loss_ppm| delays(Conditions { loss_ppm, ..Default::default() }, 10_000).len();
        assert_eq!((arrived(0), arrived(1_000_000)), (10_000, 0));
        assert!((8_900..9_100).contains(&arrived(100_000)));
    }

    #[test]
    fn a_burst_is_spaced_by_the_bandwidth_and_cut_off_at_the_queue_limit() {
        let delays = delays(Conditions { bandwidth_kbps: 1_000, ..Default::default() }, 50);
        assert_eq!(delays, (1..=11).map(|place| place * 10 * MS).collect::<Vec<_>>());
    }
}
