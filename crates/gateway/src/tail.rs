//! The length of the log, for those who wait for it to grow. One task asks the replicas for all of them.

use std::sync::Arc;
use std::time::Duration;

use flashorder_client::Reader;
use tokio::sync::{Notify, watch};
use tokio::time::sleep;

const FIRST_PAUSE: Duration = Duration::from_millis(10);
const LONGEST_PAUSE: Duration = Duration::from_millis(100);

pub(crate) struct Tail {
    reader: Reader,
    length: watch::Sender<u64>,
    wanted: Notify,
}

impl Tail {
    pub(crate) fn new(reader: Reader) -> Self {
        Self { reader, length: watch::Sender::new(0), wanted: Notify::new() }
    }

    /// Notes that the log is at least this long, and says whether that is news.
    pub(crate) fn note(&self, length: u64) -> bool {
        let length = self.reader.note_length(length);
        self.length.send_if_modified(|known| length > std::mem::replace(known, length.max(*known)))
    }

    /// Waits until the log has an entry at `seq`, and gives its length.
    pub(crate) async fn reached(&self, seq: u64) -> u64 {
        let mut length = self.length.subscribe();
        self.wanted.notify_one();
        length.wait_for(|length| *length > seq).await.map_or(0, |length| *length)
    }

    pub(crate) async fn follow(self: Arc<Self>) {
        let mut pause = FIRST_PAUSE;
        loop {
            while self.length.receiver_count() == 0 {
                self.wanted.notified().await;
            }
            let grew = self.reader.length().await.is_ok_and(|length| self.note(length));
            pause = if grew { FIRST_PAUSE } else { (2 * pause).min(LONGEST_PAUSE) };
            sleep(pause).await;
        }
    }
}
