//! Accepting connections, with a bounded number of handshakes in progress.

use std::{
    net::SocketAddr,
    sync::{Arc, Weak},
    time::Duration,
};

use ed25519_dalek::{SigningKey, VerifyingKey};
use flashorder_types::client::Sender;
use quinn::{Connection, EndpointConfig, ServerConfig};
use quinn_proto::HashedConnectionIdGenerator;
use ring::hmac;
use tokio::{sync::Semaphore, time::timeout};

use crate::{
    NetworkError,
    conditions::Shaping,
    endpoint::open,
    error::code,
    port::{HANDSHAKE_TIME, MAX_HANDSHAKES, Port, UNPROVEN_HANDSHAKES},
    tls,
    unplugged::Unplugged,
};

pub(crate) const FAREWELL: &[u8] = b"the replica is shutting down";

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
}
