//! From peers' connections to the stages.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use bytes::Bytes;
use flashorder_network::{Inbound, Lane};
use flashorder_types::ReplicaId;
use tokio::sync::watch;
use tokio::task::JoinSet;

use crate::credit::{self, Budget};
use crate::router::Router;

struct Peer {
    lanes: [Budget; 3],
    link: watch::Sender<bool>,
    rejected: AtomicU64,
}

/// Verifies each frame in the task that read it, so that no actor spends time on signatures and a
/// flood of bad ones slows only its sender.
pub(crate) struct Peers {
    router: Arc<Router>,
    peers: Vec<Peer>,
}

impl Peers {
    pub(crate) fn new(router: Arc<Router>, tasks: &mut JoinSet<()>) -> Self {
        let peer = |id| {
            let lanes = [(); 3].map(|()| Budget::new(credit::PEER_LANE));
            let (link, changes) = watch::channel(false);
            tasks.spawn(report_link(router.clone(), id, changes, lanes[0].clone()));
            Peer { lanes, link, rejected: AtomicU64::new(0) }
        };
        Self { peers: router.committee.replicas().map(peer).collect(), router }
    }
}

/// Passes on the newest state of a link; a peer that reconnects faster than that is merged.
async fn report_link(
    router: Arc<Router>,
    peer: ReplicaId,
    mut changes: watch::Receiver<bool>,
    budget: Budget,
) {
    while changes.changed().await.is_ok() {
        let credit = budget.take(0).await;
        let up = *changes.borrow_and_update();
        for route in flashorder_replica::link_changed(peer, up) {
            router.route(route, &credit);
        }
    }
}

impl Inbound for Peers {
    async fn deliver(&self, from: usize, lane: Lane, frame: Bytes) {
        let peer = &self.peers[from];
        let credit = peer.lanes[lane as usize].take(frame.len()).await;
        let check =
            || flashorder_replica::receive(&self.router.committee, ReplicaId(from as u16), &frame);
        match self.router.metrics.checks.measure(check) {
            Ok(route) => self.router.route(route, &credit),
            Err(problem) => {
                let count = peer.rejected.fetch_add(1, Ordering::Relaxed) + 1;
                if count.is_power_of_two() {
                    tracing::warn!(peer = from, count, %problem, "refused a message");
                }
            }
        }
    }

    fn link(&self, peer: usize, up: bool) {
        self.peers[peer].link.send_replace(up);
    }
}
