//! A client's connection, as either end sees it: one stream of frames each way.

use std::{net::SocketAddr, sync::Arc, time::Duration};

use bytes::Bytes;
use flashorder_types::client::Sender;
use quinn::{Connection, RecvStream, SendStream};
use tokio::{runtime::Handle, task::coop::consume_budget, time::timeout};

use crate::{
    NetworkError, Place,
    error::code,
    frame::{Decoder, Encoder},
    handshake::Greeted,
    port::SMALLEST_WINDOW,
};

/// The largest frame to or from a client, in bytes.
pub const MAX_CLIENT_FRAME: usize = 1 << 20;

/// The bytes that all clients may have in transit each way. A new connection is given its sender's
/// even part of this, divided among that sender's connections. A window is never taken back, so
/// 4,096 of them come to at most about 300 MB.
const ALL_WINDOWS: u32 = 16 << 20;

/// How long frames already sent have to arrive once their writer is dropped.
const LINGER: Duration = Duration::from_secs(2);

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
    FrameWriter: Self::remote_addr,
    FrameReader: |reader: &Self| reader.session.connection.remote_address()
);
