//! The client port, which admits anonymous connections.

use std::{fmt, net::SocketAddr, time::Duration};

use ed25519_dalek::SigningKey;
use flashorder_types::client::Sender;
use tokio::sync::{Mutex, mpsc};

use crate::{
    NetworkError, Places,
    client::{FrameReader, FrameWriter, split},
    conditions::Shaping,
    error::code,
    handshake::Greeting,
    listener::Listener,
    port::Port,
};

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

impl fmt::Debug for ClientListener {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("ClientListener").field(&self.local_addr()).finish()
    }
}
