//! Callers that the public interface cannot make: slow, outdated, or over a limit.

use std::{net::SocketAddr, sync::Arc};

use bytes::Bytes;
use ed25519_dalek::SigningKey;
use quinn::{Connection, ConnectionError, EndpointConfig};

use crate::{endpoint, handshake::Greeting, port::Port, *};

const COMMITTEE: [u8; 32] = [1; 32];
const REPLICA: Port = Port::Replica { peers: 1 };

fn any_port() -> SocketAddr {
    ([127, 0, 0, 1], 0).into()
}

fn identity(seed: u8, address: SocketAddr) -> (SigningKey, Peer) {
    let key = SigningKey::from_bytes(&[seed; 32]);
    let peer = Peer { key: key.verifying_key(), address: address.to_string() };
    (key, peer)
}

fn listen() -> (ClientListener, Peer) {
    let listener =
        ClientListener::bind(any_port(), &identity(1, any_port()).0, COMMITTEE, 1).unwrap();
    let peer = identity(1, listener.local_addr()).1;
    (listener, peer)
}

async fn reason(connection: &Connection) -> String {
    NetworkError::ended(connection.closed().await).to_string()
}

#[test]
fn the_greeting_has_a_fixed_encoding() {
    let greeting = Greeting { incarnation: [2; 8], ..Greeting::new(COMMITTEE) };
    assert_eq!(greeting.encode(), [&[0, 1][..], &[1; 32], &[2; 8]].concat());
}

#[tokio::test]
async fn another_wire_version_is_refused_with_both_numbers() {
    let (_listener, peer) = listen();
    let future = Greeting { version: 7, ..Greeting::new(COMMITTEE) };
    let error =
        future.offer(Dialer::default().reach(&peer, Default::default()).await.unwrap()).await.err();
    assert!(matches!(error, Some(NetworkError::Version { ours: 7, theirs: WIRE_VERSION })));
}

#[tokio::test]
async fn a_caller_that_never_greets_holds_nobody_up_and_is_dropped() {
    let (listener, peer) = listen();
    let silent = Dialer::default().reach(&peer, Default::default()).await.unwrap();
    let _client = connect(&peer, COMMITTEE).await.unwrap();
    assert!(listener.accept().await.is_some() && silent.close_reason().is_none());
    assert!(matches!(silent.closed().await, ConnectionError::ApplicationClosed(_)));
}

#[tokio::test]
async fn handshakes_beyond_the_limit_are_refused() {
    let (_listener, peer) = listen();
    let mut silent = Vec::new();
    let refusal = loop {
        match Dialer::default().reach(&peer, Default::default()).await {
            Ok(connection) => silent.push(connection),
            Err(error) => break error,
        }
        // On a slow machine the first places expire meanwhile, hence the margin.
        silent.retain(|connection| connection.close_reason().is_none());
        assert!(silent.len() < 300);
    };
    assert!(matches!(refusal, NetworkError::Busy));
}

#[tokio::test]
async fn a_client_that_announces_too_large_a_frame_is_hung_up_on() {
    let (listener, peer) = listen();
    let connection = Dialer::default().reach(&peer, Default::default()).await.unwrap();
    let mut client = Greeting::new(COMMITTEE).offer(connection).await.unwrap();
    client.send.write_all(&[0xff; 4]).await.unwrap();
    let (_writer, mut reader) = listener.accept().await.unwrap();
    assert!(matches!(reader.next().await, Err(NetworkError::FrameTooLarge { .. })));
    assert!(reason(&client.connection).await.contains("over the limit of 1048576"));
}

struct Nothing;

impl Inbound for Nothing {
    async fn deliver(&self, _: usize, _: Lane, _: Bytes) {
        unreachable!("no whole frame is sent");
    }

    fn link(&self, _: usize, _: bool) {}
}

#[tokio::test]
async fn a_replica_that_announces_too_large_a_frame_is_hung_up_on() {
    let (socket, address) =
        endpoint::open(any_port(), EndpointConfig::default(), None, Default::default()).unwrap();
    let ((ours, us), (theirs, them)) = (identity(1, address), identity(2, address));
    let tls = tls::client(REPLICA, Some(&ours), them.key).unwrap();
    let network = Network::bind(any_port(), 1, &theirs, vec![us, them], COMMITTEE).unwrap();
    network.start(Arc::new(Nothing));

    let connection = endpoint::dial(&socket, REPLICA, tls, network.local_addr()).await.unwrap();
    let _greeted = Greeting::new(COMMITTEE).offer(connection.clone()).await.unwrap();
    let mut control = connection.open_uni().await.unwrap();
    control.write_all(&(Lane::Control.max_frame() as u32 + 1).to_be_bytes()).await.unwrap();
    assert!(reason(&connection).await.contains("1048577 bytes is over the limit"));
}

#[tokio::test]
#[cfg(target_os = "linux")]
async fn one_host_cannot_take_every_handshake_on_the_replica_port() {
    let open = |at| endpoint::open(at, EndpointConfig::default(), None, Default::default());
    let (greedy, address) = open(any_port()).unwrap();
    let (other, _) = open(([127, 0, 0, 2], 0).into()).unwrap();
    let ((ours, us), (theirs, them)) = (identity(1, address), identity(2, address));
    let tls = tls::client(REPLICA, Some(&ours), them.key).unwrap();
    let network = Network::bind(any_port(), 1, &theirs, vec![us, them], COMMITTEE).unwrap();
    network.start(Arc::new(Nothing));

    let dial = |from| endpoint::dial(from, REPLICA, tls.clone(), network.local_addr());
    let mut silent = Vec::new();
    while let Ok(connection) = dial(&greedy).await {
        silent.push(connection);
        silent.retain(|connection| connection.close_reason().is_none());
        assert!(silent.len() < 128);
    }
    dial(&other).await.unwrap();
}

#[tokio::test]
async fn a_port_that_is_shutting_down_does_not_claim_to_be_full() {
    let (listener, peer) = listen();
    listener.close(std::time::Duration::from_millis(250)).await;
    assert!(matches!(connect(&peer, COMMITTEE).await, Err(NetworkError::NoAnswer(_))));
}
