//! Stand-ins for replicas, on loopback.

mod listeners;

use std::sync::Arc;
use std::time::Duration;

use flashorder_network::{FrameReader, FrameWriter};
use flashorder_types::client::{MAX_ITEMS, Receipt, Reply, Request, Status, Submission, Verdict};
use flashorder_types::{Committee, Outcome, codec};
use tokio::time::interval;

/// What a mock does with a submission.
#[allow(dead_code, reason = "the benchmark only answers")]
pub(crate) enum Act {
    Say(Vec<Verdict>),
    HangUp,
    StopReading,
}

/// The verdict that honest mocks give.
pub(crate) fn commit(submission: &Submission) -> Act {
    let outcome = Outcome::Applied(submission.transaction.payload().len() as i64);
    Act::Say(vec![Verdict::Committed { seq: submission.ticket, outcome }])
}

/// Five replicas with f = 1 that follow `script`, given the replica and the submission.
pub(crate) fn committee(
    script: impl Fn(usize, &Submission) -> Act + Send + Sync + 'static,
) -> Committee {
    let script = Arc::new(script);
    listeners::committee(move |replica, halves| {
        let script = script.clone();
        serve(halves, move |submission| script(replica, submission))
    })
}

/// Like a real replica, it sends receipts in bursts rather than for each frame.
async fn serve(
    (mut writer, mut reader): (FrameWriter, FrameReader),
    script: impl Fn(&Submission) -> Act,
) -> Option<()> {
    let (mut bursts, mut receipts) = (interval(Duration::from_millis(10)), Vec::new());
    loop {
        let frame = tokio::select! {
            frame = reader.next() => frame.ok()??,
            _ = bursts.tick() => {
                for burst in std::mem::take(&mut receipts).chunks(MAX_ITEMS) {
                    writer.send(codec::encode(&Reply::Receipts(burst.to_vec()))).await.ok()?;
                }
                continue;
            }
        };
        let reply = match codec::decode(&frame).unwrap() {
            Request::Submit(submissions) => {
                for submission in &submissions {
                    let receipt = |verdict| Receipt { ticket: submission.ticket, verdict };
                    match script(submission) {
                        Act::Say(verdicts) => receipts.extend(verdicts.into_iter().map(receipt)),
                        Act::HangUp => return None,
                        Act::StopReading => std::future::pending().await,
                    }
                }
                continue;
            }
            Request::Read { from: 0, .. } => Reply::Pruned { oldest: 7 },
            Request::Read { .. } => Reply::Entries(Vec::new()),
            _ => Reply::Status(Status::default()),
        };
        writer.send(codec::encode(&reply)).await.ok()?;
    }
}
