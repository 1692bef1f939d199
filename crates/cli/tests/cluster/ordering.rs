//! What a cluster outputs.

use std::time::Duration;

use flashorder_client::expires_in;
use flashorder_execution::{Application, Applications};
use flashorder_testbed::Cluster;
use flashorder_types::client::{Refusal, Reply, Request, Verdict};
use flashorder_types::{Component, ReplicaId, Transaction, codec};
use tokio::time::timeout;

use crate::support::{
    PATIENCE, bodies, commit, common_log, launch, launch_without_relays, options, transactions,
};

#[tokio::test]
async fn transactions_sent_one_after_another_to_all_replicas_come_out_in_that_order() {
    let mut options = options("flashorder");
    // Each status below takes a digest of the state, and this one's is small.
    options.rules.application = Component::named("log");
    let mut cluster = Cluster::launch(&options).await.unwrap();
    let mut connections = Vec::new();
    for replica in cluster.committee().replicas() {
        connections.push(cluster.connect(replica).await.unwrap());
    }
    let sent = transactions(0, 120);
    for transaction in sent.chunks(1) {
        for connection in &mut connections {
            connection.send(transaction).await.unwrap();
        }
        // An answer shows that the replica has received the transaction, not that it is ordered.
        for connection in &mut connections {
            connection.status().await.unwrap();
        }
    }
    assert_eq!(bodies(&common_log(&mut cluster, sent.len()).await), sent);
}

#[tokio::test]
async fn a_pipelined_stream_is_executed_in_order_and_exactly_once() {
    let mut cluster = launch_without_relays().await;
    let sent = transactions(1, 2_000);
    let positions = commit(&cluster, &sent, 7).await;
    assert!(positions.iter().copied().eq(0..2_000));
    // A repeat is answered with the first position, and adds nothing.
    assert_eq!(commit(&cluster, &sent, 500).await, positions);

    let log = common_log(&mut cluster, sent.len()).await;
    assert_eq!(bodies(&log), sent);
    assert!(log[log.len() - 1].window > 0, "the order should have spanned several windows");

    let mut bank: Box<dyn Application> =
        Applications::builtin().start(&Component::named("smallbank")).unwrap();
    for entry in &log {
        assert_eq!(bank.apply(entry.transaction.payload()), entry.outcome);
    }
    for status in cluster.statuses().await.unwrap() {
        assert_eq!(status.executed.state_digest, bank.digest());
    }
}

#[tokio::test]
async fn the_cluster_keeps_committing_after_its_leader_is_killed() {
    let mut cluster = launch_without_relays().await;
    let sent = transactions(2, 600);
    commit(&cluster, &sent[..300], 20).await;

    // Once the cluster is idle, every replica waits in one view for one leader.
    let idle = async {
        loop {
            let statuses = cluster.statuses().await.unwrap();
            let same = statuses.iter().all(|status| status.view == statuses[0].view);
            if let Some(leader) = statuses[0].leader.filter(|_| same) {
                return leader;
            }
        }
    };
    let leader = timeout(PATIENCE, idle).await.unwrap();
    cluster.kill(leader);

    commit(&cluster, &sent[300..], 20).await;
    assert_eq!(bodies(&common_log(&mut cluster, 600).await), sent);

    // It finds its way back, from its own store and its peers.
    cluster.start(leader).unwrap();
    assert_eq!(bodies(&common_log(&mut cluster, 600).await), sent);
}

#[tokio::test]
async fn a_lone_transaction_sent_to_one_replica_commits_whichever_replica_that_is() {
    let mut cluster = launch("flashorder").await;
    // All have the same home, so they meet every distance from it.
    let mut sent = transactions(3, 200);
    sent.retain(|transaction| transaction.id().home(5) == ReplicaId(0));
    sent.truncate(5);
    for (replica, transaction) in (0..).map(ReplicaId).zip(&sent) {
        let mut connection = cluster.connect(replica).await.unwrap();
        let verdict = timeout(PATIENCE, connection.submit(transaction.clone())).await.unwrap();
        assert!(
            matches!(verdict, Ok(Verdict::Committed { seq, .. }) if seq == u64::from(replica.0))
        );
    }
    assert_eq!(bodies(&common_log(&mut cluster, 5).await), sent);
}

#[tokio::test]
async fn bad_transactions_are_refused_with_their_cause_and_a_late_one_is_reported_expired() {
    let mut options = options("flashorder");
    // No other replica logs the last transaction below before it has expired.
    options.tuning.relay_delay = Duration::from_secs(60);
    let cluster = Cluster::launch(&options).await.unwrap();
    let limits = cluster.committee().limits().clone();
    let mut connection = cluster.connect(ReplicaId(0)).await.unwrap();
    let soon = expires_in(Duration::from_secs(30));
    for (transaction, refusal) in [
        (Transaction::new(vec![0; limits.max_payload_bytes + 1], soon), Refusal::TooLarge),
        (Transaction::new("old", 1), Refusal::Expired),
        (Transaction::new("far", expires_in(limits.max_lifetime * 2)), Refusal::TooFarAhead),
        (Transaction::new("never", u64::MAX), Refusal::TooFarAhead),
    ] {
        assert_eq!(connection.submit(transaction).await.unwrap(), Verdict::Refused(refusal));
    }

    let stranded = Transaction::new("late", expires_in(Duration::from_secs(3)));
    let verdict = timeout(PATIENCE, connection.submit(stranded)).await.unwrap();
    assert_eq!(verdict.unwrap(), Verdict::Expired);
}

#[tokio::test]
async fn the_largest_payloads_are_logged_whole_even_when_one_window_holds_megabytes() {
    let mut options = options("flashorder");
    options.rules.application = Component::named("log");
    options.tuning.header_interval = Duration::from_millis(500);
    let mut cluster = Cluster::launch(&options).await.unwrap();
    let size = cluster.committee().limits().max_payload_bytes;
    let large = |byte| Transaction::new(vec![byte; size], expires_in(PATIENCE));
    let sent: Vec<_> = (0..120).map(large).collect();
    let positions = commit(&cluster, &sent, 8).await;
    let log = bodies(&common_log(&mut cluster, sent.len()).await);
    assert!(sent.iter().zip(positions).all(|(sent, seq)| log[seq as usize] == *sent));
}

#[tokio::test]
async fn a_client_of_the_first_release_is_sent_entries_that_it_can_decode() {
    let (mut cluster, sent) = (launch_without_relays().await, transactions(3, 2));
    commit(&cluster, &sent, 2).await;
    common_log(&mut cluster, 2).await;
    let (committee, member) = (cluster.committee().digest().0, &cluster.committee().members()[0]);
    let peer = flashorder_network::Peer { key: member.key, address: member.client_address.clone() };
    let (mut writer, mut reader) = flashorder_network::connect(&peer, committee).await.unwrap();
    writer.send(codec::encode(&Request::Read { from: 0, limit: 9 })).await.unwrap();
    let reply = codec::decode(&reader.next().await.unwrap().unwrap()).unwrap();
    assert!(matches!(&reply, Reply::Entries(entries) if bodies(entries) == sent), "{reply:?}");
}
