//! The client port: anonymous connections with one stream of frames each way.

use std::{net::SocketAddr, sync::Arc, time::Duration};

use bytes::Bytes;
use ed25519_dalek::SigningKey;
use flashorder_types::client::Sender;
use quinn::{Connection, RecvStream, SendStream};
use tokio::{
    runtime::Handle,
    sync::{Mutex, mpsc},
    task::coop::consume_budget,
    time::timeout,
};

use crate::{
    NetworkError, Place, Places,
    conditions::Shaping,
    endpoint::{Listener, Port},
    error::code,
    frame::{Decoder, Encoder},
    handshake::{Greeted, Greeting},
};

/// The largest frame to or from a client, in bytes.
pub const MAX_CLIENT_FRAME: usize = 1 << 20;

/// The bytes that all clients may have in transit each way. A new connection is given its sender's
/// even part of this, divided among that sender's connections. A window is never taken back, so
/// 4,096 of them come to at most about 300 MB.
const ALL_WINDOWS: u32 = 16 << 20;
/// The bytes in transit that any connection may have, and all that it has until it is admitted.
pub(crate) const SMALLEST_WINDOW: u32 = 16 << 10;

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
        Self::bind_in_epoch(listen, key, (committee, 0), max_clients)
    }

    /// The same for a replica that knows of the given epoch, of the log whose first committee that is.
    pub fn bind_in_epoch(
        listen: SocketAddr,
        key: &SigningKey,
        (committee, epoch): ([u8; 32], u32),
        max_clients: usize,
    ) -> Result<Self, NetworkError> {
        let listener = Listener::bind(listen, Port::Client, key, None, Shaping::default())?;
        let places = Places::new(max_clients);
        let (admitted, ready) = mpsc::unbounded_channel();
        let mut ours = Greeting::new(committee);
        ours.incarnation[4..].copy_from_slice(&epoch.to_be_bytes());
        tokio::spawn(listener.clone().serve(move |connection| {
            let (places, admitted) = (places.clone(), admitted.clone());
            async move {
                let mut greeted = ours.receive(connection).await?;
                let connection = greeted.connection.clone();
                let host = Sender::at(connection.remote_address().ip());
                let Some(place) = places.take(host, move || connection.close(code::FULL, b""))
                else {
                    greeted.connection.close(code::FULL, b"");
                    return Err(NetworkError::Busy);
                };
                ours.write(&mut greeted.send).await?;
                // Without a listener the halves are dropped, which hangs up.
                let _ = admitted.send(split(greeted, Some((place, places.dilution(host)))));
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

    /// Closes the port and tells every client so, waiting at most `patience` for that to leave.
    pub async fn close(&self, patience: Duration) {
        self.listener.close(patience).await;
    }
}

impl Drop for ClientListener {
    fn drop(&mut self) {
        self.listener.hang_up();
    }
}

/// What the two halves share. quinn closes the connection when its last handle goes.
struct Session {
    connection: Connection,
    runtime: Handle,
    /// From the other side's greeting.
    revision: u8,
    epoch: u32,
    place: Option<Place>,
}

/// On the replica's side, `seat` is the connection's place and its host's [`Places::dilution`].
pub(crate) fn split(greeted: Greeted, seat: Option<(Place, usize)>) -> (FrameWriter, FrameReader) {
    let Greeted { connection, send, recv, theirs } = greeted;
    let (place, dilution) = seat.unzip();
    let share = ALL_WINDOWS / dilution.unwrap_or(1).max(1) as u32;
    let window = share.clamp(SMALLEST_WINDOW, MAX_CLIENT_FRAME as u32);
    connection.set_receive_window(window.into());
    connection.set_send_window(window.into());
    let [revision, _, _, _, epoch @ ..] = theirs.incarnation;
    let epoch = u32::from_be_bytes(epoch);
    let session =
        Arc::new(Session { connection, runtime: Handle::current(), revision, epoch, place });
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

    /// Completes when the connection has ended, even if there are frames left to read.
    pub fn closed(&self) -> impl Future<Output = ()> + use<> {
        let connection = self.session.connection.clone();
        async move { drop(connection.closed().await) }
    }

    /// A value that only the two ends of this connection share. A signature on it proves a key
    /// here, and is of no use on any other connection (RFC 9266).
    pub fn binding(&self) -> [u8; 32] {
        let mut binding = [0; 32];
        let label = b"EXPORTER-Channel-Binding";
        let exported = self.session.connection.export_keying_material(&mut binding, label, b"");
        exported.expect("TLS can export 32 bytes");
        binding
    }

    /// The revision of the client protocol that the other side announced.
    pub fn revision(&self) -> u8 {
        self.session.revision
    }

    /// The newest epoch that the replica on the other side says it knows of.
    pub fn epoch(&self) -> u32 {
        self.session.epoch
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
        frame.inspect_err(|error| self.object_to(error))
    }

    /// The length of the frame that [`next`](Self::next) will give, before any room is made for it.
    /// Cancel-safe.
    pub async fn next_length(&mut self) -> Result<Option<usize>, NetworkError> {
        let length = self.decoder.next_length(&mut self.stream).await;
        length.inspect_err(|error| self.object_to(error))
    }

    /// How many bytes of its frame a cancelled [`next`](Self::next) has read.
    pub fn arrived(&self) -> usize {
        self.decoder.arrived()
    }

    /// Counts this connection's place towards `sender`, in place of its host.
    pub fn count_as(&self, sender: Sender) {
        self.session.place.iter().for_each(|place| place.transfer(sender));
    }

    fn object_to(&self, error: &NetworkError) {
        if let NetworkError::FrameTooLarge { .. } = error {
            self.session.connection.close(code::REASON, error.to_string().as_bytes());
        }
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
