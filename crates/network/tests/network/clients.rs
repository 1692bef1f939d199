use std::{future::ready, pin::pin};

use bytes::Bytes;
use flashorder_network::{
    ClientListener, FrameReader, FrameWriter, MAX_CLIENT_FRAME, NetworkError, Peer, connect,
};

use crate::support::*;

type Halves = (FrameWriter, FrameReader);

fn listen(max_clients: usize) -> (ClientListener, Peer) {
    let listener = ClientListener::bind(any_port(), &key(0), COMMITTEE, max_clients).unwrap();
    let peer = peer(0, listener.local_addr());
    (listener, peer)
}

/// The client's halves and the replica's.
async fn session(listener: &ClientListener, peer: &Peer) -> (Halves, Halves) {
    (connect(peer, COMMITTEE).await.unwrap(), soon(listener.accept()).await.unwrap())
}

#[tokio::test]
async fn frames_pass_both_ways_up_to_the_limit() {
    let (listener, peer) = listen(1);
    let (mut client, mut replica) = session(&listener, &peer).await;
    assert!(replica.0.remote_addr().ip().is_loopback());
    let large = Bytes::from(vec![3; MAX_CLIENT_FRAME + 1]);
    let refused = client.0.send(large.clone()).await;
    assert!(matches!(refused, Err(NetworkError::FrameTooLarge { .. })));
    for frame in [Bytes::new(), large.slice(1..), "last".into()] {
        for (writer, reader) in [(&mut client.0, &mut replica.1), (&mut replica.0, &mut client.1)] {
            let (sent, read) = tokio::join!(writer.send(frame.clone()), soon(reader.next()));
            sent.unwrap();
            assert!(read.unwrap() == Some(frame.clone()));
        }
    }
}

#[tokio::test]
async fn cancelled_reads_and_sends_keep_frames_whole() {
    let (listener, peer) = listen(1);
    let ((mut writer, _reader), (_writer, mut reader)) = session(&listener, &peer).await;
    let large = Bytes::from_iter((0..MAX_CLIENT_FRAME).map(|i| (i % 251) as u8));
    // With its prefix the frame exceeds the window, so this send is cut off part-way.
    tokio::select! {
        biased;
        _ = writer.send(large.clone()) => panic!("the window did not fill"),
        () = ready(()) => {}
    }
    let (mut frames, mut cancelled) = (Vec::new(), 0);
    let read = async {
        while frames.len() < 2 {
            tokio::select! {
                biased;
                frame = reader.next() => frames.push(frame.unwrap().unwrap()),
                () = tokio::task::yield_now() => cancelled += 1,
            }
        }
    };
    tokio::join!(soon(read), writer.send("next".into())).1.unwrap();
    assert!(cancelled > 0 && frames == [large, "next".into()]);
}

#[tokio::test]
async fn frames_sent_before_a_drop_arrive_and_then_the_stream_ends() {
    let (listener, peer) = listen(1);
    let (mut client, (mut writer, mut reader)) = session(&listener, &peer).await;
    client.0.send(vec![1; 500_000].into()).await.unwrap();
    drop(client);
    assert_eq!(soon(reader.next()).await.unwrap().unwrap().len(), 500_000);
    assert_eq!(soon(reader.next()).await.unwrap(), None);
    soon(async { while writer.send("anyone?".into()).await.is_ok() {} }).await;
}

#[tokio::test]
async fn the_reason_for_closing_reaches_the_other_side_as_plain_text() {
    let (listener, peer) = listen(2);
    let (mut client, replica) = session(&listener, &peer).await;
    replica.0.close("too\x1bslow");
    let error = soon(client.1.next()).await.unwrap_err();
    assert_eq!(error.to_string(), r"the other side closed the connection: too\u{1b}slow");

    let (mut client, _replica) = session(&listener, &peer).await;
    let mut accept = pin!(listener.accept());
    listener.close(std::time::Duration::from_millis(250)).await;
    assert!(soon(client.1.next()).await.unwrap_err().to_string().contains("shutting down"));
    assert!(soon(&mut accept).await.is_none());
}

#[tokio::test]
async fn a_client_beyond_the_limit_is_refused_until_one_leaves() {
    let (listener, peer) = listen(1);
    let first = session(&listener, &peer).await;
    assert!(matches!(connect(&peer, COMMITTEE).await, Err(NetworkError::Busy)));
    drop(first);
    soon(async { while connect(&peer, COMMITTEE).await.is_err() {} }).await;
}

#[tokio::test]
async fn each_way_to_reach_the_wrong_thing_has_its_own_error() {
    let (listener, right) = listen(1);
    let error = async |peer: Peer, digest| connect(&peer, digest).await.unwrap_err();
    assert!(matches!(error(right.clone(), [2; 32]).await, NetworkError::Committee));
    let other_key = peer(1, listener.local_addr());
    assert!(matches!(error(other_key, COMMITTEE).await, NetworkError::WrongKey));
    let no_port = Peer { address: "127.0.0.1".into(), ..right };
    assert!(matches!(error(no_port, COMMITTEE).await, NetworkError::Resolve { .. }));

    let peers = committee(1);
    let _replica = Replica::start(0, &peers);
    assert!(matches!(error(peers[0].clone(), COMMITTEE).await, NetworkError::WrongProtocol));
    let silent = std::net::UdpSocket::bind(any_port()).unwrap();
    let silent_peer = peer(0, silent.local_addr().unwrap());
    assert!(matches!(error(silent_peer, COMMITTEE).await, NetworkError::NoAnswer(_)));
}

#[tokio::test]
async fn each_side_notices_the_other_being_killed() {
    let (replica_process, (dying, dying_peer)) = Process::run(|| listen(1));
    let (mut client, _held) = session(&dying, &dying_peer).await;

    let (listener, peer) = listen(1);
    let (client_process, connecting) =
        Process::run(|| tokio::spawn(async move { connect(&peer, COMMITTEE).await }));
    let _also_held = connecting.await.unwrap().unwrap();
    let mut replica = soon(listener.accept()).await.unwrap();

    drop((replica_process, client_process));
    for reader in [&mut client.1, &mut replica.1] {
        assert!(matches!(soon(reader.next()).await, Err(NetworkError::Lost(_))));
    }
}
