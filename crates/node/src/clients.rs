//! Clients' QUIC connections.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use bytes::Bytes;
use dashmap::DashMap;
use flashorder_network::{ClientListener, FrameReader, FrameWriter};
use flashorder_replica::wiring;
use flashorder_types::client::{MAX_ITEMS, Receipt, Reply, Request};
use flashorder_types::{ClientId, codec};
use tokio::sync::mpsc;
use tokio::task::JoinSet;

use crate::credit::{self, Budget, Credit};
use crate::router::Router;

/// The most QUIC clients at once.
pub(crate) const MAX_CLIENTS: usize = 256;

/// The most replies that may wait for one client, in bytes. Beyond it the client is cut off, and
/// can reconnect and ask again: a slow reader never slows the node.
const MAX_UNREAD: usize = 8 << 20;

#[derive(Clone)]
struct Outbox {
    /// Bounded by `room`.
    frames: mpsc::UnboundedSender<(Bytes, Credit)>,
    room: Budget,
}

/// The connected clients.
#[derive(Default)]
pub(crate) struct Clients {
    outboxes: DashMap<ClientId, Outbox>,
    next: AtomicU64,
}

impl Clients {
    pub(crate) fn len(&self) -> usize {
        self.outboxes.len()
    }

    pub(crate) fn send_receipts(&self, client: ClientId, receipts: &[Receipt]) {
        for some in receipts.chunks(MAX_ITEMS) {
            self.send(client, &Reply::Receipts(some.to_vec()));
        }
    }

    pub(crate) fn send(&self, client: ClientId, reply: &Reply) {
        let Some(outbox) = self.outboxes.get(&client).map(|outbox| outbox.clone()) else { return };
        let frame = codec::encode(reply);
        match outbox.room.try_take(frame.len()) {
            Some(room) => drop(outbox.frames.send((frame, room))),
            None => drop(self.outboxes.remove(&client)),
        }
    }
}

/// Serves clients until the listener closes or this task is dropped.
pub(crate) async fn accept(listener: Arc<ClientListener>, router: Arc<Router>) {
    let shared = Budget::new(credit::ALL_CLIENTS);
    let mut connections = JoinSet::new();
    while let Some((writer, reader)) = listener.accept().await {
        while connections.try_join_next().is_some() {}
        connections.spawn(serve(writer, reader, router.clone(), shared.clone()));
    }
}

async fn serve(mut writer: FrameWriter, reader: FrameReader, router: Arc<Router>, shared: Budget) {
    let client = ClientId(router.clients.next.fetch_add(1, Ordering::Relaxed));
    let (frames, mut queued) = mpsc::unbounded_channel();
    router.clients.outboxes.insert(client, Outbox { frames, room: Budget::new(MAX_UNREAD) });
    let write = async {
        while let Some((frame, _room)) = queued.recv().await {
            writer.send(frame).await.map_err(|error| error.to_string())?;
        }
        Err("replies were not read fast enough".to_owned())
    };
    let ended: Result<(), String> = tokio::select! {
        ended = write => ended,
        ended = read(reader, client, &router, &shared) => ended,
    };
    router.clients.outboxes.remove(&client);
    if let Err(reason) = ended {
        tracing::debug!(%client, reason, "closed a client's connection");
        writer.close(&reason);
    }
}

async fn read(
    mut reader: FrameReader,
    client: ClientId,
    router: &Router,
    shared: &Budget,
) -> Result<(), String> {
    let (own, mut spent) = (Budget::new(credit::CLIENT), Duration::ZERO);
    while let Some(frame) = reader.next().await.map_err(|error| error.to_string())? {
        if !router.clients.outboxes.contains_key(&client) {
            return Err("replies were not read fast enough".into());
        }
        let credit = shared.add_to(own.take(frame.len()).await, frame.len()).await;
        let request = router.metrics.ingress.measure(|| codec::decode(&frame));
        match request.map_err(|error| format!("bad request: {error}"))? {
            Request::Submit(items) => router.submit(client, items, &mut spent, &credit).await,
            Request::Status => router.route(wiring::ask_status(client), &credit),
            Request::Read { from, limit } => {
                let reply = router.read_log(from, limit as usize).await;
                router.clients.send(client, &reply.ok_or("the node is stopping")?);
            }
            _ => return Err("this replica does not know that request".into()),
        }
    }
    Ok(())
}
