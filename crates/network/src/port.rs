//! A replica's two ports, and how QUIC is tuned for each.

use std::{net::SocketAddr, sync::Arc, time::Duration};

use quinn::{
    AckFrequencyConfig, MtuDiscoveryConfig, TransportConfig, VarInt, congestion::CubicConfig,
};

use crate::Lane;

/// quinn hands the kernel up to ten datagrams as one buffer, and a buffer over 65,507 bytes is
/// dropped without an error. This is about the largest datagram that keeps ten under that.
pub(crate) const MAX_DATAGRAM: u16 = 6500;
pub(crate) const MAX_HANDSHAKES: usize = 256;
/// With this many handshakes in progress, callers must first prove their address, so that forged
/// sources cannot take the remaining places.
pub(crate) const UNPROVEN_HANDSHAKES: usize = 64;
pub(crate) const HANDSHAKE_TIME: Duration = Duration::from_secs(5);
/// The bytes in transit to one replica, over all its peers' lanes.
const ALL_LANES: usize = 192 << 20;
/// The bytes in transit that any client's connection may have, and all that it has until it is admitted.
pub(crate) const SMALLEST_WINDOW: u32 = 16 << 10;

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
    pub(crate) fn handshakes_per_host(self) -> usize {
        match self {
            Self::Replica { .. } => 16,
            Self::Client => MAX_HANDSHAKES - UNPROVEN_HANDSHAKES,
        }
    }

    pub(crate) fn transport(self, remote: SocketAddr) -> Arc<TransportConfig> {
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
            Self::Client => (SMALLEST_WINDOW, 25),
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

pub(crate) fn is_loopback(address: SocketAddr) -> bool {
    address.ip().to_canonical().is_loopback()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn small_committees_have_large_windows_and_large_ones_no_more_memory() {
        assert_eq!([0, 4, 8, 32, 127].map(|peers| lane_window(peers) >> 20), [16, 16, 8, 2, 2]);
    }
}
