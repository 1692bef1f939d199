//! Dialling the client port.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::{Arc, Mutex, PoisonError};

use flashorder_types::Conditions;
use quinn::{Connection, Endpoint, EndpointConfig};

use crate::address::Address;
use crate::client::{self, FrameReader, FrameWriter};
use crate::conditions::Shaping;
use crate::endpoint;
use crate::handshake::Greeting;
use crate::port::{Port, is_loopback};
use crate::{NetworkError, Peer, tls};

/// Makes connections to client ports. Clones share their sockets, each of which reserves some
/// megabytes to receive into.
#[derive(Clone, Debug, Default)]
pub struct Dialer {
    revision: u8,
    source: Option<IpAddr>,
    /// By local address.
    sockets: Arc<Mutex<HashMap<IpAddr, Endpoint>>>,
    /// One for each `host:port` that has been dialled.
    addresses: Arc<Mutex<HashMap<String, Arc<Address>>>>,
}

impl Dialer {
    /// For a client that speaks this `revision` of the client protocol. Without a `source` address,
    /// the system chooses one.
    pub fn new(revision: u8, source: Option<IpAddr>) -> Self {
        Self { revision, source, ..Self::default() }
    }

    /// Connects to a replica's client port, and checks its key, wire version and committee digest.
    /// `link` has the conditions to inject on the way there and back.
    pub async fn connect(
        &self,
        peer: &Peer,
        committee: [u8; 32],
        link: [Conditions; 2],
    ) -> Result<(FrameWriter, FrameReader), NetworkError> {
        let mut greeting = Greeting::new(committee);
        greeting.incarnation[0] = self.revision;
        let connection = self.reach(peer, link).await?;
        Ok(client::split(self.address(peer).in_time(greeting.offer(connection)).await?, None))
    }

    fn address(&self, peer: &Peer) -> Arc<Address> {
        let mut addresses = self.addresses.lock().unwrap_or_else(PoisonError::into_inner);
        let entry = addresses.entry(peer.address.clone());
        entry.or_insert_with_key(|name| Arc::new(Address::new(name))).clone()
    }

    pub(crate) async fn reach(
        &self,
        peer: &Peer,
        link: [Conditions; 2],
    ) -> Result<Connection, NetworkError> {
        let tls = &tls::client(Port::Client, None, peer.key)?;
        let dial = |remote| async move {
            endpoint::dial(&self.socket(remote, link)?, Port::Client, tls.clone(), remote).await
        };
        self.address(peer).reach(self.source.map(|ip| (ip, 0).into()), dial).await
    }

    fn socket(&self, remote: SocketAddr, link: [Conditions; 2]) -> Result<Endpoint, NetworkError> {
        let local = self.source.unwrap_or(match (remote.is_ipv4(), is_loopback(remote)) {
            (true, true) => Ipv4Addr::LOCALHOST.into(),
            (true, false) => Ipv4Addr::UNSPECIFIED.into(),
            (false, true) => Ipv6Addr::LOCALHOST.into(),
            (false, false) => Ipv6Addr::UNSPECIFIED.into(),
        });
        let open = |shaping| {
            endpoint::open((local, 0).into(), EndpointConfig::default(), None, shaping)
                .map(|(socket, _)| socket)
        };
        // Conditions belong to a socket, so a link that has any needs its own.
        if link != [Conditions::default(); 2] {
            let (outbound, inbound) = (vec![(remote, link[0])], link[1]);
            return open(Shaping { outbound, inbound, ..Shaping::default() });
        }
        let mut sockets = self.sockets.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(socket) = sockets.get(&local) {
            return Ok(socket.clone());
        }
        let socket = open(Shaping::default())?;
        sockets.insert(local, socket.clone());
        Ok(socket)
    }
}

/// Connects from a new socket, as a client of the protocol's first revision.
pub async fn connect(
    peer: &Peer,
    committee: [u8; 32],
) -> Result<(FrameWriter, FrameReader), NetworkError> {
    Dialer::default().connect(peer, committee, Default::default()).await
}
