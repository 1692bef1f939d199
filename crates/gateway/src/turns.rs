//! Sharing the replicas' time for questions between senders.
//!
//! A replica answers one connection's questions in order, and a query may take long. So each sender keeps
//! to one of the reader's lanes, the emptiest when it came, and has only a few questions there at once.

use std::sync::{Arc, Mutex, PoisonError, Weak};

use flashorder_client::Reader;
use flashorder_http::Failure;
use flashorder_types::client::Sender;
use foldhash::HashMap;
use tokio::sync::Semaphore;

/// The most questions of one sender that are with the replicas at once, and the most that wait here.
const MAX_ASKED: usize = 16;
const MAX_WAITING: usize = 1_024;

struct Line {
    lane: usize,
    turns: Semaphore,
}

/// The line of each sender that has a question.
#[derive(Default)]
pub(crate) struct Turns(Mutex<HashMap<Sender, Weak<Line>>>);

impl Turns {
    /// Waits for `sender`'s turn, and puts its question to `reader`.
    pub(crate) async fn ask<F: Future>(
        &self,
        sender: Sender,
        reader: &Reader,
        question: impl FnOnce(Reader) -> F,
    ) -> Result<F::Output, Failure> {
        let line = self.line(sender);
        if Arc::strong_count(&line) > MAX_ASKED + MAX_WAITING {
            return Err(Failure::busy("too many questions at once; try again shortly"));
        }
        let _turn = line.turns.acquire().await;
        Ok(question(reader.in_lane(line.lane)).await)
    }

    fn line(&self, sender: Sender) -> Arc<Line> {
        let mut lines = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(line) = lines.get(&sender).and_then(Weak::upgrade) {
            return line;
        }
        let mut senders = [0; Reader::LANES];
        lines.retain(|_, line| line.upgrade().map(|line| senders[line.lane] += 1).is_some());
        let lane = (0..Reader::LANES).min_by_key(|lane| senders[*lane]).unwrap_or(0);
        let line = Arc::new(Line { lane, turns: Semaphore::new(MAX_ASKED) });
        lines.insert(sender, Arc::downgrade(&line));
        line
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sender_keeps_to_one_lane_and_a_newcomer_gets_the_emptiest() {
        let turns = Turns::default();
        let [first, again, second, third] = [0, 0, 1, 2].map(|it| turns.line(Sender::Listed(it)));
        assert_eq!([&first, &again, &second, &third].map(|it| it.lane), [0, 0, 1, 2]);
        drop(second);
        assert_eq!(turns.line(Sender::Listed(3)).lane, 1);
    }
}
