//! The task that reads the entries of committed transactions, for all waiting callers together.

use flashorder_client::Reader;
use flashorder_http::Failure;
use flashorder_types::Entry;
use flashorder_types::client::MAX_ITEMS;
use tokio::sync::{mpsc, oneshot};

use crate::gateway::failure;

/// Some positions in the log, and where to send the entries there, in the same order.
pub(crate) type Wanted = (Vec<u64>, oneshot::Sender<Result<Vec<Entry>, Failure>>);

pub(crate) async fn run(reader: Reader, mut queue: mpsc::Receiver<Wanted>) {
    let mut callers = Vec::new();
    while queue.recv_many(&mut callers, queue.max_capacity()).await > 0 {
        let mut positions: Vec<_> = callers.iter().flat_map(|(own, _)| own).copied().collect();
        positions.sort_unstable();
        positions.dedup();
        let (found, error) = read(&reader, &positions).await;
        for (own, caller) in callers.drain(..) {
            let entry = |seq| {
                found.binary_search_by_key(seq, |it| it.seq).map(|place| found[place].clone())
            };
            let entries = own.iter().map(entry).collect::<Result<_, _>>();
            let _ = caller.send(entries.map_err(|_| error.clone()));
        }
    }
}

/// The entries at `positions`, which ascend, and the error for any that are missing.
async fn read(reader: &Reader, mut positions: &[u64]) -> (Vec<Entry>, Failure) {
    let (mut found, mut error) = (Vec::new(), Failure::unavailable("the log could not be read"));
    reader.note_length(positions.last().map_or(0, |last| last + 1));
    while let Some(&from) = positions.first() {
        let near = &positions[..positions.partition_point(|seq| seq - from < MAX_ITEMS as u64)];
        let done = match reader.read(from, (near[near.len() - 1] - from) as usize + 1).await {
            Ok(page) => {
                let before = found.len();
                found.extend(
                    page.into_iter().filter(|entry| near.binary_search(&entry.seq).is_ok()),
                );
                found.len() - before
            }
            Err(cause) => {
                error = failure(cause);
                near.len()
            }
        };
        positions = &positions[done.max(1)..];
    }
    (found, error)
}
