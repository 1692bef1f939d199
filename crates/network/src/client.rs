//! The client port: anonymous connections with one stream of frames each way.

use std::{
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr},
    sync::Arc,
    time::Duration,
};

use bytes::Bytes;
use ed25519_dalek::SigningKey;
use flashorder_types::Conditions;
use quinn::{Connection, EndpointConfig, RecvStream, SendStream};
use tokio::{
    runtime::Handle,
    sync::{Mutex, mpsc},
    task::coop::consume_budget,
    time::timeout,
};

use crate::{
    NetworkError, Peer, Place, Places,
    conditions::Shaping,
    endpoint::{self, HANDSHAKE_TIME, Listener, Port},
    error::code,
    frame::{Decoder, Encoder},
    handshake::{Greeted, Greeting},
    tls,
};

/// The largest frame to or from a client, in bytes.
pub const MAX_CLIENT_FRAME: usize = 1 << 20;

/// How long frames already sent have to arrive once their writer is dropped.
const LINGER: Duration = Duration::from_secs(2);

/// A replica's client port. Dropping it closes the port and every connection made through it.
pub struct ClientListener {
    listener: Listener,
    /// Bounded by `max_clients`, since each entry holds a client's place.
    ready: Mutex<mpsc::UnboundedReceiver<(FrameWriter, FrameReader)>>,
}

impl ClientListener {
    /// Opens the port, inside a tokio runtime. A client counts towards `max_clients` from the end
    /// of its handshake until both its halves are dropped, and hosts share them as [`Places`].
    pub fn bind(
        listen: SocketAddr,
        key: &SigningKey,
        committee: [u8; 32],
        max_clients: usize,
    ) -> Result<Self, NetworkError> {
        let listener = Listener::bind(listen, Port::Client, key, None, Shaping::default())?;
        let places = Places::new(max_clients);
        let (admitted, ready) = mpsc::unbounded_channel();
        let ours = Greeting::new(committee);
        tokio::spawn(listener.clone().serve(move |connection| {
            let (places, admitted) = (places.clone(), admitted.clone());
            async move {
                let mut greeted = ours.receive(connection).await?;
                let Some(place) = places.take(greeted.connection.remote_address().ip()) else {
                    greeted.connection.close(code::FULL, b"");
                    return Err(NetworkError::Busy);
                };
                ours.write(&mut greeted.send).await?;
                // Without a listener the halves are dropped, which hangs up.
                let _ = admitted.send(split(greeted, Some(place)));
                Ok(())
            }
        }));
        Ok(Self { listener, ready: Mutex::new(ready) })
    }

    /// The next client to finish its handshake, or `None` once the port is closed. Cancel-safe.
    pub async fn accept(&self) -> Option<(FrameWriter, FrameReader)> {
        self.ready.lock().await.recv().await
    }

    /// The address that the port is bound to.
    pub fn local_addr(&self) -> SocketAddr {
        self.listener.address
    }

    /// Closes the port and tells every client so.
    pub async fn close(&self) {
        self.listener.close().await;
    }
}

impl Drop for ClientListener {
    fn drop(&mut self) {
        self.listener.hang_up();
    }
}

/// Connects to a replica's client port, and checks its key, wire version and committee digest.
/// Gives up after five seconds.
pub async fn connect(
    peer: &Peer,
    committee: [u8; 32],
) -> Result<(FrameWriter, FrameReader), NetworkError> {
    connect_with(peer, committee, Default::default()).await
}

/// As [`connect`], with conditions injected on the way there and on the way back.
pub async fn connect_with(
    peer: &Peer,
    committee: [u8; 32],
    link: [Conditions; 2],
) -> Result<(FrameWriter, FrameReader), NetworkError> {
    let attempt = async { Greeting::new(committee).offer(reach(peer, link).await?).await };
    match timeout(HANDSHAKE_TIME, attempt).await {
        Ok(greeted) => Ok(split(greeted?, None)),
        Err(_) => Err(NetworkError::NoAnswer(peer.address.clone())),
    }
}

/// Dials from a new socket, which lives as long as the connection.
pub(crate) async fn reach(
    peer: &Peer,
    [there, back]: [Conditions; 2],
) -> Result<Connection, NetworkError> {
    let remote = endpoint::resolve(&peer.address, None).await?;
    let remote = match remote.ip().to_canonical() {
        IpAddr::V4(ip) => (ip, remote.port()).into(),
        IpAddr::V6(_) => remote,
    };
    let local: IpAddr = match (remote.is_ipv4(), endpoint::is_loopback(remote)) {
        (true, true) => Ipv4Addr::LOCALHOST.into(),
        (true, false) => Ipv4Addr::UNSPECIFIED.into(),
        (false, true) => Ipv6Addr::LOCALHOST.into(),
        (false, false) => Ipv6Addr::UNSPECIFIED.into(),
    };
    let shaping = Shaping { outbound: vec![(remote, there)], inbound: back, ..Shaping::default() };
    let (socket, _) = endpoint::open((local, 0).into(), EndpointConfig::default(), None, shaping)?;
    endpoint::dial(&socket, Port::Client, tls::client(Port::Client, None, peer.key)?, remote).await
}

/// What the two halves share. quinn closes the connection when its last handle goes.
struct Session {
    connection: Connection,
    runtime: Handle,
    _place: Option<Place>,
}

fn split(greeted: Greeted, place: Option<Place>) -> (FrameWriter, FrameReader) {
    let Greeted { connection, send, recv, .. } = greeted;
    let session = Arc::new(Session { connection, runtime: Handle::current(), _place: place });
    (
        FrameWriter { stream: send, encoder: Encoder::default(), session: session.clone() },
        FrameReader { stream: recv, decoder: Decoder::new(MAX_CLIENT_FRAME), session },
    )
}

/// The sending half of a client connection. When it is dropped, the frames already sent have two
/// seconds to arrive, and the other side's reader then sees the end.
pub struct FrameWriter {
    stream: SendStream,
    encoder: Encoder,
    session: Arc<Session>,
}

impl FrameWriter {
    /// Sends a frame, waiting while the other side is behind. If the call is cancelled, the frame
    /// is either not sent or finished by the next call.
    pub async fn send(&mut self, frame: Bytes) -> Result<(), NetworkError> {
        if frame.len() > MAX_CLIENT_FRAME {
            return Err(NetworkError::FrameTooLarge { size: frame.len(), limit: MAX_CLIENT_FRAME });
        }
        consume_budget().await;
        self.encoder.flush(&mut self.stream).await?;
        self.encoder.push(frame);
        self.encoder.flush(&mut self.stream).await
    }

    /// Closes the connection at once; frames still in flight may be lost. The other side gets
    /// [`NetworkError::Closed`] with `reason`.
    pub fn close(&self, reason: &str) {
        self.session.connection.close(code::REASON, reason.as_bytes());
    }

    /// The other side's address.
    pub fn remote_addr(&self) -> SocketAddr {
        self.session.connection.remote_address()
    }
}

impl Drop for FrameWriter {
    fn drop(&mut self) {
        if self.stream.finish().is_ok() {
            let (arrived, session) = (self.stream.stopped(), self.session.clone());
            self.session.runtime.spawn(async move {
                let _ = timeout(LINGER, arrived).await;
                drop(session);
            });
        }
    }
}

/// The receiving half of a client connection.
pub struct FrameReader {
    stream: RecvStream,
    decoder: Decoder,
    session: Arc<Session>,
}

impl FrameReader {
    /// The next frame, or `None` once the other side has dropped its writer. Cancel-safe.
    pub async fn next(&mut self) -> Result<Option<Bytes>, NetworkError> {
        consume_budget().await;
        let frame = self.decoder.next(&mut self.stream).await;
        if let Err(error @ NetworkError::FrameTooLarge { .. }) = &frame {
            self.session.connection.close(code::REASON, error.to_string().as_bytes());
        }
        frame
    }
}

macro_rules! debug_by_address {
    ($($name:ident: $address:expr),*) => {$(
        impl std::fmt::Debug for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.debug_tuple(stringify!($name)).field(&$address(self)).finish()
            }
        }
    )*};
}

debug_by_address!(
    ClientListener: Self::local_addr,
    FrameWriter: Self::remote_addr,
    FrameReader: |reader: &Self| reader.session.connection.remote_address()
);
