// The committee behind the examples in the docs: every submission commits, and the log has three
// entries. They include it as text, so this cannot be a doc comment.

use flashorder_types::client::{Receipt, Reply, Request, Submission, Verdict};
use flashorder_types::{Committee, Outcome, Transaction, codec};

mod listeners;

pub fn committee() -> Committee {
    let outcome = Outcome::Applied(0);
    let entry = move |seq: u64| {
        codec::decode(&codec::encode(&(seq, 0_u64, Transaction::new("buy", seq), outcome))).unwrap()
    };
    let receipt = move |Submission { ticket, .. }| {
        Receipt { ticket, verdict: Verdict::Committed { seq: ticket, outcome } }
    };
    listeners::committee(move |_, (mut writer, mut reader)| async move {
        loop {
            let reply = match codec::decode(&reader.next().await.ok()??).ok()? {
                Request::Submit(all) => Reply::Receipts(all.into_iter().map(receipt).collect()),
                Request::Read { from, .. } => Reply::Entries((from..3).map(entry).collect()),
                _ => return None,
            };
            writer.send(codec::encode(&reply)).await.ok()?;
        }
    })
}
