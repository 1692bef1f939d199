//! UDP sockets and QUIC tuning. Every socket of this crate is made by [`open`].

use std::{
    io,
    net::{Ipv4Addr, Ipv6Addr, SocketAddr},
    sync::{Arc, Weak},
    time::Duration,
};

use ed25519_dalek::{SigningKey, VerifyingKey};
use flashorder_types::client::Sender;
use quinn::{
    AckFrequencyConfig, ClientConfig, Connection, EndpointConfig, MtuDiscoveryConfig, Runtime,
    ServerConfig, TokioRuntime, TransportConfig, VarInt, congestion::CubicConfig,
    crypto::rustls::QuicClientConfig,
};
use quinn_proto::HashedConnectionIdGenerator;
use ring::hmac;
use socket2::{Domain, Socket, Type};
use tokio::{sync::Semaphore, time::timeout};

use crate::{
    Lane, NetworkError, client,
    conditions::{Shaped, Shaping},
    error::code,
    tls,
    unplugged::Unplugged,
};

/// quinn hands the kernel up to ten datagrams as one buffer, and a buffer over 65,507 bytes is
/// dropped without an error. This is about the largest datagram that keeps ten under that.
const MAX_DATAGRAM: u16 = 6500;
const SOCKET_BUFFER: usize = 4 << 20;
const MAX_HANDSHAKES: usize = 256;
/// With this many handshakes in progress, callers must first prove their address, so that forged
/// sources cannot take the remaining places.
const UNPROVEN_HANDSHAKES: usize = 64;
pub(crate) const HANDSHAKE_TIME: Duration = Duration::from_secs(5);
pub(crate) const FAREWELL: &[u8] = b"the replica is shutting down";
/// The bytes in transit to one replica, over all its peers' lanes.
const ALL_LANES: usize = 192 << 20;

/// Which of a replica's two ports a connection belongs to.
#[derive(Clone, Copy)]
pub(crate) enum Port {
    Replica { peers: usize },
    Client,
}

impl Port {
    /// The ALPN name. It has no version in it: the greeting can explain a mismatch, and ALPN cannot.
    pub(crate) fn protocol(self) -> &'static [u8] {
        match self {
            Self::Replica { .. } => b"flashorder-replica",
            Self::Client => b"flashorder-client",
        }
    }

    /// How many handshakes one proven host may have in progress, so that it cannot keep the
    /// committee from reconnecting. Many clients may share a host.
    fn handshakes_per_host(self) -> usize {
        match self {
            Self::Replica { .. } => 16,
            Self::Client => MAX_HANDSHAKES - UNPROVEN_HANDSHAKES,
        }
    }

    fn transport(self, remote: SocketAddr) -> Arc<TransportConfig> {
        let (lanes, window, keep_alive_ms, idle_ms) = match self {
            Self::Replica { peers } => (Lane::ALL.len() as u32, lane_window(peers), 600, 2300),
            Self::Client => (0, 1 << 20, 1000, 4000),
        };
        // Room for every lane and the greeting's stream to be full at once. Credit comes back in
        // eighths of a window, which the greeting's unused share covers.
        let total_window = window * (lanes + 1);
        // A client's connection is given its share once it is admitted. Its few packets a commit
        // are acknowledged with the next that goes the other way, if the wait is long enough.
        let (total_window, ack_delay_ms) = match self {
            Self::Replica { .. } => (total_window, 10),
            Self::Client => (client::SMALLEST_WINDOW, 25),
        };
        let loopback = is_loopback(remote);

        let mut discovery = MtuDiscoveryConfig::default();
        // A burst of loss can pass for a black hole; do not stay on small datagrams for long.
        discovery.upper_bound(MAX_DATAGRAM).black_hole_cooldown(Duration::from_secs(2));
        let mut acks = AckFrequencyConfig::default();
        acks.ack_eliciting_threshold(4u32.into())
            .max_ack_delay(Some(Duration::from_millis(ack_delay_ms)));
        let mut congestion = CubicConfig::default();
        congestion.initial_window(if loopback { 1 << 20 } else { 128 << 10 });

        let mut config = TransportConfig::default();
        config
            .max_concurrent_bidi_streams(1u32.into())
            .max_concurrent_uni_streams(lanes.into())
            .datagram_receive_buffer_size(None)
            .stream_receive_window(window.into())
            .receive_window(total_window.into())
            .send_window(total_window.into())
            .keep_alive_interval(Some(Duration::from_millis(keep_alive_ms)))
            .max_idle_timeout(Some(VarInt::from_u32(idle_ms).into()))
            .initial_rtt(Duration::from_millis(if loopback { 30 } else { 100 }))
            .initial_mtu(if loopback { MAX_DATAGRAM } else { 1200 })
            .mtu_discovery_config(Some(discovery))
            .ack_frequency_config(Some(acks))
            .congestion_controller_factory(Arc::new(congestion));
        Arc::new(config)
    }
}

/// A lane carries at most its window in a round trip, and quinn cannot change that on a live stream.
/// So it is as large as memory allows. With more peers, each link carries less of the payload.
fn lane_window(peers: usize) -> u32 {
    (ALL_LANES / Lane::ALL.len() / peers.max(1)).clamp(2 << 20, 16 << 20) as u32
}

/// The hosts that have proved their address and have a handshake in progress. Unproven addresses
/// are not counted, or a forger could use up a peer's share.
#[derive(Default)]
struct Proven(Vec<Weak<Sender>>);

impl Proven {
    /// Counts a handshake until the result is dropped, unless its host already has `most`.
    fn admit(&mut self, remote: SocketAddr, most: usize) -> Option<Arc<Sender>> {
        let host = Arc::new(Sender::at(remote.ip()));
        self.0.retain(|other| other.strong_count() > 0);
        let held = self.0.iter().filter_map(Weak::upgrade).filter(|other| *other == host).count();
        (held < most).then_some(host).inspect(|host| self.0.push(Arc::downgrade(host)))
    }
}

pub(crate) fn is_loopback(address: SocketAddr) -> bool {
    address.ip().to_canonical().is_loopback()
}

/// A socket that accepts connections.
#[derive(Clone)]
pub(crate) struct Listener {
    pub(crate) endpoint: quinn::Endpoint,
    pub(crate) address: SocketAddr,
    pub(crate) port: Port,
    server: ServerConfig,
}

impl Listener {
    pub(crate) fn bind(
        listen: SocketAddr,
        port: Port,
        key: &SigningKey,
        callers: Option<Vec<VerifyingKey>>,
        shaping: Shaping,
    ) -> Result<Self, NetworkError> {
        let mut server = ServerConfig::with_crypto(tls::server(port, key, callers)?);
        server
            .max_incoming(MAX_HANDSHAKES)
            .incoming_buffer_size(64 << 10)
            .incoming_buffer_size_total(4 << 20);
        let (endpoint, address) =
            open(listen, restartable(port, key), Some(server.clone()), shaping)?;
        Ok(Self { endpoint, address, port, server })
    }

    /// Gives each new connection to `greet`, in a task of its own, until the endpoint closes.
    pub(crate) async fn serve<G, F>(self, greet: G)
    where
        G: Fn(Connection) -> F + Clone + Send + 'static,
        F: Future<Output = Result<(), NetworkError>> + Send,
    {
        let places = Arc::new(Semaphore::new(MAX_HANDSHAKES));
        let mut proven = Proven::default();
        while let Some(incoming) = self.endpoint.accept().await {
            let crowded = MAX_HANDSHAKES - places.available_permits() >= UNPROVEN_HANDSHAKES;
            if crowded && !incoming.remote_address_validated() {
                // If a retry is not allowed, dropping the error refuses the caller.
                let _ = incoming.retry();
                continue;
            }
            let Ok(place) = places.clone().try_acquire_owned() else {
                incoming.refuse();
                continue;
            };
            let remote = incoming.remote_address();
            let host = (incoming.remote_address_validated())
                .then(|| proven.admit(remote, self.port.handshakes_per_host()));
            if host == Some(None) {
                incoming.refuse();
                continue;
            }
            let mut server = self.server.clone();
            server.transport_config(self.port.transport(remote));
            let greet = greet.clone();
            tokio::spawn(async move {
                let handshake = async move {
                    let connecting = incoming.accept_with(Arc::new(server));
                    let connection = connecting.map_err(NetworkError::ended)?.await;
                    greet(connection.map_err(NetworkError::ended)?).await
                };
                // Strangers can cause these at will, so they stay out of the ordinary log.
                match timeout(HANDSHAKE_TIME, handshake).await {
                    Ok(Ok(())) => {}
                    Ok(Err(error)) => tracing::debug!(%remote, "handshake failed: {error}"),
                    Err(_) => tracing::debug!(%remote, "handshake took too long"),
                }
                drop((place, host));
            });
        }
    }

    /// Leaves callers unanswered. A closed endpoint would refuse them in the same words as a full one.
    pub(crate) fn stop_answering(&self) {
        self.endpoint.set_server_config(None);
    }

    pub(crate) fn hang_up(&self) {
        self.stop_answering();
        self.endpoint.close(code::REASON, FAREWELL);
    }

    /// Hangs up, gives the packets that say so at most `patience` to leave, and frees the port.
    pub(crate) async fn close(&self, patience: Duration) {
        self.hang_up();
        let _ = timeout(patience, self.endpoint.wait_idle()).await;
        // Twice, because an endpoint also keeps the socket before its present one.
        for _ in 0..2 {
            let _ = self.endpoint.rebind_abstract(Arc::new(Unplugged(self.address)));
        }
    }
}

/// Derives the reset key and the connection-id key from the replica's key, so that after a restart
/// it can tell holders of old connections that they are gone.
fn restartable(port: Port, key: &SigningKey) -> EndpointConfig {
    let root = hmac::Key::new(hmac::HMAC_SHA256, key.as_bytes());
    let derive = |purpose: &[u8]| hmac::sign(&root, &[port.protocol(), purpose].concat());
    let reset = hmac::Key::new(hmac::HMAC_SHA256, derive(b" reset").as_ref());
    let ids = derive(b" ids").as_ref()[..8].iter().fold(0, |id, &byte| id << 8 | u64::from(byte));
    let mut config = EndpointConfig::new(Arc::new(reset));
    config.cid_generator(move || Box::new(HashedConnectionIdGenerator::from_key(ids)));
    config
}

pub(crate) fn open(
    address: SocketAddr,
    mut config: EndpointConfig,
    server: Option<ServerConfig>,
    shaping: Shaping,
) -> Result<(quinn::Endpoint, SocketAddr), NetworkError> {
    tokio::runtime::Handle::try_current().map_err(NetworkError::setup)?;
    config.max_udp_payload_size(MAX_DATAGRAM).map_err(NetworkError::setup)?;
    let bind = || {
        let create = |at| Ok((Socket::new(Domain::for_address(at), Type::DGRAM, None)?, at));
        let (socket, address) = create(address).or_else(|error: io::Error| {
            // `[::]` means every interface, also on a machine that has no IPv6.
            let everywhere = address.ip() == Ipv6Addr::UNSPECIFIED;
            if everywhere {
                create((Ipv4Addr::UNSPECIFIED, address.port()).into())
            } else {
                Err(error)
            }
        })?;
        // These three are wishes: the socket works without them.
        let _ = socket.set_recv_buffer_size(SOCKET_BUFFER);
        let _ = socket.set_send_buffer_size(SOCKET_BUFFER);
        if address.is_ipv6() {
            let _ = socket.set_only_v6(false);
        }
        socket.bind(&address.into())?;
        if server.is_some()
            && let Some(shortfall) = buffer_shortfall(&socket, SOCKET_BUFFER)
        {
            // Only a committee on one machine listens on loopback, and that is for trying things.
            match is_loopback(address) {
                true => tracing::info!("UDP address {address} {shortfall}"),
                false => tracing::warn!("UDP address {address} {shortfall}"),
            }
        }
        let socket = Shaped::wrap(TokioRuntime.wrap_udp_socket(socket.into())?, shaping);
        let local = socket.local_addr()?;
        let runtime = Arc::new(TokioRuntime);
        Ok((quinn::Endpoint::new_with_abstract_socket(config, server, socket, runtime)?, local))
    };
    bind().map_err(|cause: io::Error| match cause.kind() {
        io::ErrorKind::AddrInUse => NetworkError::AddressInUse(address),
        _ => NetworkError::Bind { address, cause },
    })
}

/// What to tell the operator if the kernel, which caps buffers silently, gave less than `wanted`.
fn buffer_shortfall(socket: &Socket, wanted: usize) -> Option<String> {
    let reported = socket.recv_buffer_size().ok()?.min(socket.send_buffer_size().ok()?);
    // Linux reports twice what it granted, to cover its own bookkeeping.
    let granted = if cfg!(target_os = "linux") { reported / 2 } else { reported };
    (granted < wanted).then(|| {
        format!(
            "has a buffer of only {granted} bytes, so bursts will lose packets; on Linux, run \
             sysctl -w net.core.rmem_max={wanted} net.core.wmem_max={wanted}"
        )
    })
}

pub(crate) async fn dial(
    endpoint: &quinn::Endpoint,
    port: Port,
    tls: Arc<QuicClientConfig>,
    remote: SocketAddr,
) -> Result<Connection, NetworkError> {
    let mut config = ClientConfig::new(tls);
    config.transport_config(port.transport(remote));
    let connecting = endpoint.connect_with(config, remote, "flashorder");
    connecting.map_err(NetworkError::setup)?.await.map_err(|error| match error {
        quinn::ConnectionError::TimedOut => NetworkError::NoAnswer(remote.to_string()),
        error => NetworkError::ended(error),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_addresses_of_one_ipv6_network_share_a_hosts_handshakes() {
        let mut proven = Proven::default();
        let mut admit = |address: &str| proven.admit(address.parse().unwrap(), 1);
        let first = admit("[2001:db8::1]:1").unwrap();
        assert!(admit("[2001:db8::2]:1").is_none() && admit("[2001:db8:0:1::1]:1").is_some());
        drop(first);
        assert!(admit("[2001:db8::2]:1").is_some());
    }

    #[test]
    fn a_buffer_that_the_kernel_capped_is_reported_with_the_setting_to_change() {
        let shortfall = |wanted| {
            let socket = Socket::new(Domain::IPV4, Type::DGRAM, None).unwrap();
            let _ = (socket.set_recv_buffer_size(wanted), socket.set_send_buffer_size(wanted));
            buffer_shortfall(&socket, wanted)
        };
        assert_eq!(shortfall(64 << 10), None);
        assert!(shortfall(1 << 30).unwrap().contains("net.core.rmem_max=1073741824"));
    }

    #[test]
    fn small_committees_have_large_windows_and_large_ones_no_more_memory() {
        assert_eq!([0, 4, 8, 32, 127].map(|peers| lane_window(peers) >> 20), [16, 16, 8, 2, 2]);
    }
}
