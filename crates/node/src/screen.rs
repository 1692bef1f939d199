//! The application's check of what clients submit.
//!
//! It runs on the threads that carry the votes, and may cost a signature check for each payload.
//! So it is done in slices, and clients that have used up their time go on one at a time.

use std::sync::Arc;
use std::time::{Duration, Instant};

use flashorder_execution::Inspector;
use flashorder_types::Committee;
use flashorder_types::client::{Receipt, Refusal, Submission, Verdict};
use flashorder_types::epoch::Approval;
use tokio::sync::Mutex;

/// How many payloads are checked together, between looks at the clock.
const SLICE: usize = 64;
/// How long a client's checks may take before other tasks run.
const TURN: Duration = Duration::from_millis(1);

pub(crate) struct Screen {
    inspector: Arc<dyn Inspector>,
    committee: Arc<Committee>,
    line: Mutex<()>,
}

impl Screen {
    pub(crate) fn new(inspector: Arc<dyn Inspector>, committee: Arc<Committee>) -> Self {
        Self { inspector, committee, line: Mutex::new(()) }
    }

    /// Takes out false approvals and whatever else the application refuses, and gives the receipts for that. `spent` is the time
    /// that this client has used since it last gave way.
    pub(crate) async fn sift(
        &self,
        items: &mut Vec<Submission>,
        spent: &mut Duration,
    ) -> Vec<Receipt> {
        let (mut refused, mut checked, total) = (Vec::new(), 0, items.len());
        let verdict = Verdict::Refused(Refusal::Invalid);
        while checked < total {
            if *spent >= TURN {
                let _first_in_line = self.line.lock().await;
                tokio::task::yield_now().await;
                *spent = Duration::ZERO;
            }
            let (started, end) = (Instant::now(), total.min(checked + SLICE));
            let slice = checked - refused.len()..end - refused.len();
            let payloads = items[slice.clone()].iter().map(|item| item.transaction.payload());
            let mut verdicts = self.inspector.admit_each(&Vec::from_iter(payloads)).into_iter();
            let invalid = items.extract_if(slice, |item| {
                let is_admitted = verdicts.next() == Some(true);
                // A false approval would cost the ordering stage a signature check.
                match Approval::is_marked(item.transaction.payload()) {
                    true => Approval::open(&item.transaction, &self.committee).is_none(),
                    false => !is_admitted,
                }
            });
            refused.extend(invalid.map(|item| Receipt { ticket: item.ticket, verdict }));
            (checked, *spent) = (end, *spent + started.elapsed());
        }
        refused
    }
}
