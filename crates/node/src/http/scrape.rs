//! The answer to a Prometheus scrape.

use prometheus::{Gauge, GaugeVec, IntCounterVec, IntGauge, TextEncoder};

use crate::metrics::{Maker, options};
use crate::router::Router;

/// Everything, in Prometheus's text format. What is only a reading is taken now.
pub(super) fn render(router: &Router) -> String {
    let (make, readings) = (Maker::new(), router.vitals.get().clone());
    let status = &readings.status;
    for (name, help, value) in [
        ("epoch", "The epoch of the next block.", router.committee.epoch().into()),
        ("voting", "1 while this process is a member that votes.", router.me.is_some().into()),
        (
            "stuck",
            "1 while the status names a problem.",
            router.problem(&readings).is_some().into(),
        ),
        ("round", "The round of this replica's newest header.", status.round.0),
        ("view", "The current view.", status.view.0),
        ("height", "The last block executed.", status.executed.height.0),
        ("certified_height", "The newest certified checkpoint.", status.certified.0),
        ("log_entries", "The length of the log.", status.executed.entries),
        ("in_flight", "Submissions without a receipt.", readings.in_flight.max(0) as u64),
        ("held", "Ready transactions that the release rule holds.", readings.held as u64),
        (
            "rejoining",
            "1 while this replica rejoins after losing its store.",
            u64::from(readings.occupied == Some(flashorder_replica::wiring::Occupation::Rejoin)),
        ),
        ("equivocators", "Replicas proved to have signed twice.", status.equivocators.len() as u64),
        ("clients", "QUIC clients connected.", router.clients.len() as u64),
    ] {
        make.add(IntGauge::with_opts(options(name, help))).set(value as i64);
    }
    let clock = options("clock_seconds", "This process's clock, as Unix time.");
    make.add(Gauge::with_opts(clock)).set(router.clock.now().0 as f64 / 1e6);
    let gauge = |name, help| make.add(GaugeVec::new(options(name, help), &["peer"]));
    let counter = |name, help| make.add(IntCounterVec::new(options(name, help), &["peer"]));
    let connected = gauge("peer_connected", "1 while the link is up.");
    let rtt = gauge("peer_rtt_seconds", "The link's smoothed round trip.");
    let queued = gauge("peer_queued_bytes", "Bytes waiting to be sent.");
    let sent = counter("peer_sent_bytes_total", "Bytes sent.");
    let received = counter("peer_received_bytes_total", "Bytes received.");
    let drops = counter("peer_dropped_frames_total", "Frames dropped: link down or queue full.");
    for (peer, stats) in router.links() {
        let peer = [peer.to_string()];
        connected.with_label_values(&peer).set(stats.connected.into());
        rtt.with_label_values(&peer).set(stats.rtt.as_secs_f64());
        queued.with_label_values(&peer).set(stats.bytes_queued as f64);
        sent.with_label_values(&peer).inc_by(stats.bytes_sent);
        received.with_label_values(&peer).inc_by(stats.bytes_received);
        drops.with_label_values(&peer).inc_by(stats.drops);
    }
    let families = [router.metrics.registry.gather(), make.0.gather()].concat();
    TextEncoder::new().encode_to_string(&families).unwrap_or_default()
}
