//! The client and the load generator against mock replicas.

mod mock;

use std::future::pending;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use flashorder_client::load::{self, Options, Payloads, Report};
use flashorder_client::{Client, Connection, Error, Fate, Pipeline, Rate, expires_in};
use flashorder_types::client::{Refusal, Status, Verdict};
use flashorder_types::{Committee, Outcome, ReplicaId, Transaction};
use mock::{Act, commit};
use tokio::sync::Notify;

const BUSY: Verdict = Verdict::Refused(Refusal::Busy);
const FIRST: Fate = Fate::Committed { seq: 0, outcome: Outcome::Applied(3) };

fn transaction(size: usize) -> Transaction {
    Transaction::new(vec![0; size], expires_in(Duration::from_secs(30)))
}

async fn submit_one(committee: &Committee) -> Fate {
    Client::connect(committee).await.unwrap().submit(transaction(3)).await
}

async fn load(committee: &Committee, options: &Options) -> Report {
    let payloads = Payloads::for_application(&committee.rules().application, 1).unwrap();
    load::run(committee, options, payloads, |_| {}, pending()).await.unwrap()
}

#[tokio::test]
async fn a_repeated_lie_is_outvoted() {
    let lie = Verdict::Committed { seq: 99, outcome: Outcome::Failed(1) };
    let committee = mock::committee(move |replica, submission| match replica {
        0 => Act::Say(vec![lie; 3]),
        _ => commit(submission),
    });
    assert_eq!(submit_one(&committee).await, FIRST);
}

#[tokio::test]
async fn a_transaction_that_one_replica_took_is_sent_again_to_the_busy() {
    let tries = AtomicUsize::new(0);
    let committee = mock::committee(move |replica, submission| match replica {
        0 => commit(submission),
        1 if tries.fetch_add(1, Relaxed) == 2 => commit(submission),
        _ => Act::Say(vec![BUSY]),
    });
    assert_eq!(submit_one(&committee).await, FIRST);
}

#[tokio::test]
async fn what_was_unanswered_is_sent_again_after_a_reconnection() {
    let seen: [AtomicUsize; 5] = Default::default();
    let committee = mock::committee(move |replica, submission| {
        if seen[replica].fetch_add(1, Relaxed) == 0 { Act::HangUp } else { commit(submission) }
    });
    assert_eq!(submit_one(&committee).await, FIRST);
}

#[tokio::test]
async fn a_replica_that_stops_reading_holds_up_nobody_and_the_rest_see_one_order() {
    let orders = Arc::new(Mutex::new(vec![Vec::new(); 5]));
    let seen = orders.clone();
    let committee = mock::committee(move |replica, submission| {
        seen.lock().unwrap()[replica].push(submission.ticket);
        match replica {
            0 => Act::StopReading,
            1 | 2 => commit(submission),
            _ => Act::Say(Vec::new()),
        }
    });
    // 100 frames and 4 MB: more than the stalled replica's window and queue hold together.
    let (mut pipeline, mut fates) = (Pipeline::connect(&committee).await.unwrap(), Vec::new());
    for first in (0..1_000).step_by(10) {
        let batch = (first..first + 10).map(|tag| (transaction(4_000), tag));
        pipeline.submit(batch, |_, fate| panic!("{fate:?}"));
    }
    while pipeline.unsettled() > 0 {
        pipeline.advance(|tag, fate| fates.push((tag, fate))).await;
    }
    let outcome = Outcome::Applied(4_000);
    assert!(fates.into_iter().eq((0..1_000).map(|seq| (seq, Fate::Committed { seq, outcome }))));
    let orders = orders.lock().unwrap();
    assert!(orders.iter().all(|order| order.is_sorted_by(|a, b| a < b)));
    assert_eq!((orders[1].len(), orders[2].len()), (1_000, 1_000));
}

#[tokio::test]
async fn the_wrong_committee_file_is_named() {
    let real = mock::committee(|_, submission| commit(submission));
    let mut rules = real.rules().clone();
    rules.limits.max_window -= 1;
    let other = Committee::new(real.members().to_vec(), rules).unwrap();
    let error = Client::connect(&other).await.unwrap_err().to_string();
    assert!(error.contains("reached 0") && error.contains("different committee"), "{error}");
}

#[tokio::test]
async fn a_connection_keeps_receipts_apart_from_answers() {
    let committee = mock::committee(|_, _| Act::Say(vec![Verdict::Expired, BUSY]));
    assert!(Connection::open(&committee, ReplicaId(5)).await.unwrap_err().is_usage());
    let mut connection = Connection::open(&committee, ReplicaId(2)).await.unwrap();
    assert_eq!(connection.send(&[transaction(1), transaction(2)]).await.unwrap(), 0..2);
    assert_eq!(connection.status().await.unwrap(), Status::default());
    assert_eq!(connection.submit(transaction(3)).await.unwrap(), Verdict::Expired);
    let oversized = connection.submit(transaction(2 << 20)).await.unwrap();
    assert_eq!(oversized, Verdict::Refused(Refusal::TooLarge));
    assert!(matches!(connection.read(0, 10).await, Err(Error::Pruned { oldest: 7 })));
    assert_eq!(connection.read(7, 10).await.unwrap(), []);
    for ticket in [Some(0), Some(1), None] {
        assert_eq!(connection.receipt().await.unwrap().map(|receipt| receipt.ticket), ticket);
    }
}

#[tokio::test]
async fn the_open_loop_sends_its_schedule_and_accounts_for_everything() {
    let committee = mock::committee(|_, submission| match submission.ticket % 10 {
        0 => Act::Say(vec![BUSY]),
        1 | 2 => Act::Say(vec![Verdict::Expired]),
        _ => commit(submission),
    });
    let mut options = Options::new(Rate::PerSecond(1_000), Duration::from_millis(1_200));
    options.drain = Duration::from_secs(60);
    let report = load(&committee, &options).await;
    let Report { submitted, committed, rejected, expired, pending, unsent, .. } = report;
    assert_eq!(
        [submitted, committed, rejected, expired, pending, unsent],
        [1_200, 840, 120, 240, 0, 0]
    );
    assert_eq!(report.timeline.iter().map(|second| second.committed).sum::<u64>(), 840);
    assert!(report.timeline.len() >= 2 && report.measured_s >= 1.2);
    assert_eq!(report.throughput_tps, 840.0 / report.measured_s);
    assert!(0.0 < report.latency_ms.p50 && report.latency_ms.p50 <= report.latency_ms.p99);
}

#[tokio::test]
async fn the_closed_loop_stops_at_its_window_and_the_unconfirmed_are_pending() {
    let committee = mock::committee(|replica, submission| match replica {
        0 => commit(submission),
        _ => Act::Say(Vec::new()),
    });
    let mut options = Options::new(Rate::Max, Duration::from_millis(400));
    (options.max_outstanding, options.drain) = (100, Duration::from_millis(50));
    let report = load(&committee, &options).await;
    assert_eq!([report.submitted, report.committed, report.pending], [100, 0, 100]);
    assert_eq!((report.throughput_tps, report.latency_ms.mean), (0.0, 0.0));
}

#[tokio::test]
async fn the_closed_loop_refills_until_it_is_cancelled() {
    let committee = mock::committee(|_, submission| commit(submission));
    let mut options = Options::new(Rate::Max, Duration::from_secs(3_600));
    options.max_outstanding = 100;
    let enough = Notify::new();
    let watch = |progress: load::Progress| {
        if progress.committed > 300 {
            enough.notify_one();
        }
    };
    let payloads = Payloads::fixed(8).unwrap();
    let report = load::run(&committee, &options, payloads, watch, enough.notified()).await.unwrap();
    assert!(report.interrupted && report.committed > 300 && report.pending <= 100, "{report:?}");
}

#[test]
fn bad_options_are_usage_errors() {
    for (text, rate) in [("MAX", Rate::Max), (" 20_000 ", Rate::PerSecond(20_000))] {
        assert_eq!(text.parse(), Ok(rate));
        assert_eq!(rate.to_string().parse(), Ok(rate));
    }
    for text in ["", "0", "-1", "1.5", "fast", "100000001"] {
        assert!(text.parse::<Rate>().unwrap_err().contains(&format!("{text:?}")));
    }
    let check = |options: Options| options.check(&Default::default()).unwrap_err();
    assert!(check(Options::new(Rate::PerSecond(0), Duration::from_secs(1))).is_usage());
    assert!(check(Options::new(Rate::Max, Duration::MAX)).to_string().contains("duration"));
    let mut options = Options::new(Rate::Max, Duration::from_secs(1));
    options.lifetime = Some(Duration::from_secs(61));
    assert!(check(options).to_string().contains("lifetime"));
    assert!(Payloads::fixed(7).unwrap_err().is_usage());
}
