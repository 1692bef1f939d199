use std::{
    io::{Read, Seek},
    sync::Arc,
    time::Duration,
};

use bytes::Bytes;
use flashorder_network::{Lane, Network, NetworkError};
use tokio::time::sleep;

use crate::support::*;

#[tokio::test]
async fn every_pair_links_once_and_each_lane_keeps_its_order() {
    let peers = committee(3);
    let replicas: Vec<_> = (0..3).map(|me| Replica::start(me, &peers)).collect();
    let pairs = || (0..3).flat_map(|a| (0..3).map(move |b| (a, b))).filter(|(a, b)| a != b);
    let frames = |from: usize, lane: Lane| -> Vec<Bytes> {
        let sizes = [0, 1, 2047, 2048, 70_000, 5].into_iter().enumerate();
        sizes
            .map(|(i, size)| vec![(from * 30 + lane as usize * 10 + i) as u8; size].into())
            .collect()
    };
    for (from, to) in pairs() {
        replicas[from].linked(to).await;
        for lane in Lane::ALL.into_iter().rev() {
            assert!(
                frames(from, lane).into_iter().all(|f| replicas[from].network.send(to, lane, f))
            );
        }
    }
    for (from, to) in pairs() {
        for lane in Lane::ALL {
            assert!(replicas[to].frames(from, lane, 6).await == frames(from, lane));
        }
        let (out, back) =
            (&replicas[from].network.stats()[to], &replicas[to].network.stats()[from]);
        assert_eq!((out.bytes_sent, back.bytes_received), (3 * 74_101, 3 * 74_101));
        assert_eq!((out.connections, out.drops), (1, 0));
    }
}

#[tokio::test]
async fn the_largest_frame_passes_and_a_larger_one_is_dropped() {
    let (a, b) = pair().await;
    for lane in Lane::ALL {
        let frame = Bytes::from(vec![9; lane.max_frame() + 1]);
        assert!(!a.network.send(1, lane, frame.clone()));
        assert!(a.network.send(1, lane, frame.slice(1..)));
        assert!(b.frames(0, lane, 1).await == [frame.slice(1..)]);
    }
    assert_eq!(a.network.stats()[1].drops, 3);
}

#[tokio::test]
async fn stalled_and_saturated_lanes_never_hold_up_control() {
    let (a, b) = pair().await;
    b.seen.stalled.send_replace(true);
    let (bulk, mut accepted) = (Bytes::from(vec![0; 1 << 20]), [0; 3]);
    // More control bytes than the whole connection's window, so that credit has to come back.
    for round in 1..=68 {
        for lane in [Lane::Payload, Lane::Sync] {
            while a.network.send(1, lane, bulk.clone()) {
                accepted[lane as usize] += 1;
            }
        }
        assert!(a.network.send(1, Lane::Control, bulk.clone()));
        b.frames(0, Lane::Control, round).await;
    }
    assert_eq!(a.network.stats()[1].drops, 2 * 68);
    b.seen.stalled.send_replace(false);
    for lane in [Lane::Payload, Lane::Sync] {
        // Beyond the queue: the window, a frame being delivered and a frame being written.
        assert!(accepted[lane as usize] <= (lane.max_queued() >> 20) + 18);
        b.frames(0, lane, accepted[lane as usize]).await;
    }
}

#[tokio::test]
async fn closing_takes_the_link_down_and_frames_are_then_dropped() {
    let (a, b) = pair().await;
    b.network.close(Duration::from_millis(250)).await;
    until(|| a.links().len() == 2 && b.links().len() == 2).await;
    assert_eq!(a.links(), [(1, true), (1, false)]);
    assert_eq!(b.links(), [(0, true), (0, false)]);
    assert!((0..3).all(|to| !a.network.send(to, Lane::Control, "lost".into())));
    assert_eq!(a.network.stats()[1].drops, 1);
}

#[tokio::test]
async fn a_killed_peer_is_reported_down() {
    let peers = committee(2);
    let a = Replica::start(0, &peers);
    let (process, _b) = Process::run(|| Replica::start(1, &peers));
    a.linked(1).await;
    drop(process);
    until(|| a.links() == [(1, true), (1, false)]).await;
}

#[tokio::test]
async fn a_restarted_peer_is_linked_again_on_either_side() {
    for (stays, restarts) in [(0, 1), (1, 0)] {
        let peers = committee(2);
        let survivor = Replica::start(stays, &peers);
        for run in 1..=3 {
            let (process, replica) = Process::run(|| Replica::start(restarts, &peers));
            replica.linked(stays).await;
            until(|| survivor.links().iter().filter(|link| link.1).count() == run).await;
            assert!(survivor.network.send(restarts, Lane::Control, "state".into()));
            assert_eq!(replica.frames(stays, Lane::Control, 1).await, ["state"]);
            drop(process);
        }
    }
}

#[tokio::test]
async fn the_newest_connection_of_a_key_wins() {
    let peers = committee(2);
    let (old, b) = (Replica::start(0, &peers), Replica::start(1, &peers));
    old.linked(1).await;
    let twin = Replica::start(0, &[committee(1).remove(0), peers[1].clone()]);
    until(|| old.links().contains(&(1, false))).await;
    old.network.close(Duration::from_millis(250)).await;
    until(|| {
        b.network.send(0, Lane::Control, "hello".into());
        twin.network.stats()[1].bytes_received > 0
    })
    .await;
    assert_eq!(b.links()[..2], [(0, true), (0, true)]);
}

#[tokio::test]
async fn an_idle_link_with_a_300_ms_round_trip_stays_up() {
    let peers = committee(2);
    let (mut of_a, mut of_b) = (peers.clone(), peers.clone());
    of_a[1].address = distant(&peers[1].address, Duration::from_millis(150)).await;
    of_b[0].address = distant(&peers[0].address, Duration::from_millis(150)).await;
    let (a, b) = (Replica::start(0, &of_a), Replica::start(1, &of_b));
    a.linked(1).await;
    // Longer than the idle timeout, which is what is being tested.
    sleep(Duration::from_millis(3500)).await;
    assert!(a.network.send(1, Lane::Payload, vec![0; 100_000].into()));
    b.frames(0, Lane::Payload, 1).await;
    assert_eq!((a.links(), b.links()), (vec![(1, true)], vec![(0, true)]));
    assert!(a.network.stats()[1].rtt >= Duration::from_millis(290));
}

/// Collects the log of this thread, and so of a single-threaded runtime.
fn capture_log() -> (impl Sized, impl Fn() -> String) {
    let file = tempfile::NamedTempFile::new().unwrap();
    let log = tracing_subscriber::fmt().with_writer(Arc::new(file.reopen().unwrap()));
    let guard = tracing::subscriber::set_default(log.with_env_filter("flashorder=debug").finish());
    (guard, move || {
        let (mut file, mut text) = (file.as_file(), String::new());
        file.rewind().and_then(|()| file.read_to_string(&mut text)).unwrap();
        text
    })
}

#[tokio::test]
async fn a_peer_that_stops_is_said_to_be_shutting_down_on_either_side() {
    for (stays, stops) in [(0, 1), (1, 0)] {
        let (_guard, log) = capture_log();
        let peers = committee(2);
        let (a, b) = (Replica::start(stays, &peers), Replica::start(stops, &peers));
        a.linked(stops).await;
        b.linked(stays).await;
        b.network.close(Duration::from_millis(250)).await;
        // The port is still open, and the next attempt meets it.
        until(|| log().contains("no answer") || log().contains("no room")).await;
        assert!(log().contains("is shutting down") && !log().contains("no room"), "{}", log());
    }
}

#[tokio::test]
async fn another_committee_is_refused_and_logged_once_per_side() {
    let (_guard, log) = capture_log();
    let peers = committee(2);
    let (a, b) = (Replica::start(0, &peers), Replica::start_as(1, &key(1), &peers, [2; 32]));
    until(|| log().matches("handshake failed").count() >= 6).await;
    for (index, peer) in peers.iter().enumerate() {
        let line = format!("replica {index} at {}: {}", peer.address, NetworkError::Committee);
        assert_eq!(log().matches(&line).count(), 1, "{}", log());
    }
    assert_eq!((a.links(), b.links()), (vec![], vec![]));
}

#[tokio::test]
async fn a_key_outside_the_committee_gets_no_link_on_either_side() {
    for (honest, claimed) in [(0, 1), (1, 0)] {
        let (_guard, log) = capture_log();
        let peers = committee(2);
        let mut forged = peers.clone();
        forged[claimed].key = key(9).verifying_key();
        let a = Replica::start(honest, &peers);
        let outsider = Replica::start_as(claimed, &key(9), &forged, COMMITTEE);
        until(|| {
            let refused = |peer| format!("{peer}: {}", NetworkError::WrongKey);
            peers.iter().all(|peer| log().contains(&refused(&peer.address)))
        })
        .await;
        assert_eq!((a.links(), outsider.links()), (vec![], vec![]));
    }
}

#[tokio::test]
async fn binding_names_a_taken_address_and_a_wrong_key() {
    let taken = std::net::UdpSocket::bind(any_port()).unwrap();
    let (address, peers) = (taken.local_addr().unwrap(), committee(2));
    let error =
        |me, peers| Network::bind(address, me, &key(0), peers, COMMITTEE).unwrap_err().to_string();
    assert!(error(0, peers.clone()).contains(&format!("{address} is already in use")));
    assert!(error(1, peers.clone()).contains("does not list this key as replica 1"));
    assert!(error(2, peers.clone()).contains("does not list this key as replica 2"));
    assert!(error(0, vec![peers[0].clone(); 2]).contains("0 and 1 have the same key"));
}
