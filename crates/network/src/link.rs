//! The life of the link to one peer: dialling or knocking, carrying the lanes, starting over.

use std::{
    mem::{self, Discriminant},
    sync::{
        Arc, Mutex, MutexGuard, PoisonError,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use bytes::Bytes;
use quinn::{Connection, RecvStream, SendStream, crypto::rustls::QuicClientConfig};
use tokio::{
    select,
    sync::Notify,
    task::JoinSet,
    time::{Instant, sleep, sleep_until},
};

use crate::{
    Inbound, Lane, NetworkError, Peer, PeerStats,
    address::Address,
    endpoint,
    error::code,
    frame::{Decoder, Encoder},
    handshake::{Greeted, Greeting},
    lane::Queue,
    listener::{FAREWELL, Listener},
};

/// Also the least time between two connections of a peer, each of which makes us resend state.
const MIN_PAUSE: Duration = Duration::from_millis(50);
const MAX_PAUSE: Duration = Duration::from_secs(1);

pub(crate) struct Link {
    index: usize,
    pub(crate) peer: Peer,
    address: Address,
    /// Whether the pair's connection is ours to dial. If not, our dials are knocks.
    dialler: bool,
    tls: Arc<QuicClientConfig>,
    queues: [Queue; 3],
    state: Mutex<State>,
    called: Notify,
    sent: AtomicU64,
    received: AtomicU64,
    dropped: AtomicU64,
}

#[derive(Default)]
struct State {
    current: Option<Connection>,
    connections: u64,
    /// The peer's newest call, not yet acted on.
    call: Option<Greeted>,
    /// The kinds of fault logged since the link last worked.
    logged: Vec<Discriminant<NetworkError>>,
}

impl Link {
    pub(crate) fn new(me: usize, index: usize, peer: Peer, tls: Arc<QuicClientConfig>) -> Self {
        Self {
            index,
            address: Address::new(&peer.address),
            peer,
            dialler: me < index,
            tls,
            queues: Lane::ALL.map(Queue::new),
            state: Mutex::default(),
            called: Notify::new(),
            sent: AtomicU64::new(0),
            received: AtomicU64::new(0),
            dropped: AtomicU64::new(0),
        }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn send(&self, lane: Lane, frame: Bytes) -> bool {
        let queued = self.queues[lane as usize].push(frame);
        if !queued {
            self.dropped.fetch_add(1, Relaxed);
        }
        queued
    }

    pub(crate) fn room(&self, lane: Lane) -> usize {
        self.queues[lane as usize].room()
    }

    pub(crate) fn stats(&self) -> PeerStats {
        let state = self.state();
        PeerStats {
            connected: state.current.is_some(),
            connections: state.connections,
            rtt: state.current.as_ref().map(Connection::rtt).unwrap_or_default(),
            bytes_sent: self.sent.load(Relaxed),
            bytes_received: self.received.load(Relaxed),
            bytes_queued: self.queues.iter().map(|queue| queue.bytes() as u64).sum(),
            drops: self.dropped.load(Relaxed),
        }
    }

    /// Greets a connection on which the peer has proved its key.
    pub(crate) async fn answer(
        &self,
        ours: Greeting,
        connection: Connection,
    ) -> Result<(), NetworkError> {
        let mut call = ours.receive(connection).await.inspect_err(|error| self.report(error))?;
        if self.dialler {
            call.connection.close(code::DONE, b"");
        } else {
            ours.write(&mut call.send).await?;
        }
        self.state().call = Some(call);
        self.called.notify_one();
        Ok(())
    }

    /// Cancel-safe.
    async fn next_call(&self) -> Greeted {
        loop {
            if let Some(call) = self.state().call.take() {
                return call;
            }
            self.called.notified().await;
        }
    }

    /// Keeps the link up until `closing` resolves.
    pub(crate) async fn run(
        self: Arc<Self>,
        listener: Listener,
        ours: Greeting,
        inbound: Arc<impl Inbound>,
        closing: impl Future,
    ) {
        // Said before the connection's streams are dropped, which would end it without a reason.
        let farewell = async {
            closing.await;
            self.state().current.iter().for_each(|it| it.close(code::REASON, FAREWELL));
        };
        select! {
            biased;
            () = farewell => {}
            () = self.maintain(&listener, ours, &inbound) => {}
        }
        self.state().call = None;
        if self.switch(None) {
            inbound.link(self.index, false);
        }
    }

    async fn maintain(
        self: &Arc<Self>,
        listener: &Listener,
        ours: Greeting,
        inbound: &Arc<impl Inbound>,
    ) {
        loop {
            let mut next = if self.dialler {
                Some(self.dial(listener, ours).await)
            } else {
                Some(self.knock(listener, ours).await)
            };
            while let Some(greeted) = next {
                let rested = Instant::now() + MIN_PAUSE;
                next = self.carry(greeted, inbound).await;
                if next.is_none() {
                    self.switch(None);
                    inbound.link(self.index, false);
                }
                sleep_until(rested).await;
            }
        }
    }

    async fn reach(&self, listener: &Listener) -> Result<Connection, NetworkError> {
        let dial = |to| endpoint::dial(&listener.endpoint, listener.port, self.tls.clone(), to);
        self.address.reach(Some(listener.address), dial).await
    }

    fn reported<T>(&self, result: Result<T, NetworkError>) -> Option<T> {
        result.inspect_err(|error| self.report(error)).ok()
    }

    /// Dials until there is a connection. A knock cuts short every wait for a silent peer, but not
    /// the greeting, during which the peer may already have adopted the connection.
    async fn dial(&self, listener: &Listener, ours: Greeting) -> Greeted {
        let (mut pause, mut knocked) = (Duration::ZERO, false);
        loop {
            let attempt = async {
                sleep(pause).await;
                self.reported(self.reach(listener).await)
            };
            let reached = select! {
                reached = attempt => reached,
                // The attempt that a knock started is left to finish, however many follow.
                _ = self.next_call(), if !knocked => {
                    (pause, knocked) = (Duration::ZERO, true);
                    continue;
                }
            };
            if let Some(connection) = reached
                && let Some(greeted) =
                    self.reported(self.address.in_time(ours.offer(connection)).await)
            {
                return greeted;
            }
            (pause, knocked) = (longer(pause), false);
        }
    }

    /// Knocks until the peer dials us.
    async fn knock(&self, listener: &Listener, ours: Greeting) -> Greeted {
        let mut pause = Duration::ZERO;
        loop {
            let knock = async {
                sleep(pause).await;
                match self.address.in_time(ours.offer(self.reach(listener).await?)).await {
                    // The peer hangs up once it has heard the knock.
                    Ok(_) | Err(NetworkError::Closed(_)) => Ok(()),
                    Err(error) => Err(error),
                }
            };
            select! {
                call = self.next_call() => return call,
                knocked = knock => {
                    self.reported(knocked);
                    pause = longer(pause);
                }
            }
        }
    }

    /// Carries the lanes until the connection ends, and returns its successor if one ended it.
    async fn carry(
        self: &Arc<Self>,
        greeted: Greeted,
        inbound: &Arc<impl Inbound>,
    ) -> Option<Greeted> {
        let (connection, since) = (&greeted.connection, Instant::now());
        self.switch(Some(connection.clone()));
        tracing::debug!(peer = self.index, address = self.peer.address, "link up");
        inbound.link(self.index, true);

        let mut tasks = JoinSet::new();
        // Streams are opened and accepted in order, so a stream's place names its lane.
        let (mut to_write, mut to_read) = (Lane::ALL.iter(), Lane::ALL.iter());
        let end = loop {
            select! {
                Ok(stream) = connection.open_uni(), if to_write.len() > 0 => {
                    if let Some(&lane) = to_write.next() {
                        tasks.spawn(self.clone().write(lane, stream));
                    }
                }
                Ok(stream) = connection.accept_uni(), if to_read.len() > 0 => {
                    if let Some(&lane) = to_read.next() {
                        tasks.spawn(self.clone().read(lane, stream, inbound.clone()));
                    }
                }
                call = self.next_call() => {
                    if !self.dialler {
                        break Ok(call);
                    }
                    // A knock from the run that we are connected to merely crossed our dial.
                    if call.theirs.incarnation != greeted.theirs.incarnation {
                        break Err(NetworkError::Lost("the other side restarted".into()));
                    }
                }
                Some(ended) = tasks.join_next() => {
                    break Err(ended.unwrap_or_else(|panic| NetworkError::Lost(panic.to_string())));
                }
                error = connection.closed() => break Err(NetworkError::ended(error)),
            }
        };
        if since.elapsed() > MAX_PAUSE {
            self.state().logged.clear();
        }
        match &end {
            Ok(_) => connection.close(code::REASON, b"a newer connection replaced this one"),
            Err(error) => {
                self.report(error);
                connection.close(code::REASON, error.to_string().as_bytes());
            }
        }
        // No frame of this connection may be delivered after the next `link` call.
        tasks.shutdown().await;
        end.ok()
    }

    /// Makes `connection` the current one, with empty queues. Returns whether there was one before.
    fn switch(&self, connection: Option<Connection>) -> bool {
        let discarded: usize =
            self.queues.iter().map(|queue| queue.reset(connection.is_some())).sum();
        self.dropped.fetch_add(discarded as u64, Relaxed);
        let mut state = self.state();
        state.connections += u64::from(connection.is_some());
        mem::replace(&mut state.current, connection).is_some()
    }

    async fn write(self: Arc<Self>, lane: Lane, mut stream: SendStream) -> NetworkError {
        // This fails only on a closed stream, which the first write reports.
        let _ = stream.set_priority(-(lane as i32));
        let mut encoder = Encoder::default();
        loop {
            let bytes = self.queues[lane as usize].take(&mut encoder).await;
            self.sent.fetch_add(bytes as u64, Relaxed);
            if let Err(error) = encoder.flush(&mut stream).await {
                return error;
            }
            tokio::task::coop::consume_budget().await;
        }
    }

    async fn read(
        self: Arc<Self>,
        lane: Lane,
        mut stream: RecvStream,
        inbound: Arc<impl Inbound>,
    ) -> NetworkError {
        let mut decoder = Decoder::new(lane.max_frame());
        loop {
            match decoder.next(&mut stream).await {
                Ok(Some(frame)) => {
                    self.received.fetch_add(frame.len() as u64, Relaxed);
                    inbound.deliver(self.index, lane, frame).await;
                }
                Ok(None) => return NetworkError::Closed("it is done".into()),
                Err(error) => return error,
            }
            // quinn's reads never yield while data waits, and a flood must not keep the thread.
            tokio::task::coop::consume_budget().await;
        }
    }

    /// Logs each kind of fault once, until a connection has lasted again.
    fn report(&self, error: &NetworkError) {
        let (kind, mut state) = (mem::discriminant(error), self.state());
        if state.logged.contains(&kind) {
            return;
        }
        state.logged.push(kind);
        drop(state);
        let (peer, address) = (self.index, &self.peer.address);
        match error {
            NetworkError::Closed(_) | NetworkError::Lost(_) | NetworkError::NoAnswer(_) => {
                tracing::info!("no link to replica {peer} at {address}: {error}");
            }
            _ => tracing::warn!("no link to replica {peer} at {address}: {error}"),
        }
    }
}

fn longer(pause: Duration) -> Duration {
    (pause * 2).clamp(MIN_PAUSE, MAX_PAUSE)
}
