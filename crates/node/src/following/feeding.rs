//! Answering followers, within a fixed share of this machine.
//!
//! Answers are read from the store on a thread of their own, one at a time, and senders take turns.
//! After each the turn rests, so however many followers ask and however they ask, together they get at
//! most a quarter of a core and [`BYTES_PER_SECOND`]. Those that prove a member's key have a second such
//! share, so that strangers cannot hold up a handover.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use flashorder_types::client::Reply;
use flashorder_types::codec::{self, Blob};
use tokio::runtime::Handle;
use tokio::sync::Mutex;
use tokio::time::sleep_until;

use crate::clients::Share;
use crate::disk::StoreDisk;
use crate::router::Router;

/// An answer's turn lasts this many times as long as making it did.
const DUTY: u32 = 4;
const BYTES_PER_SECOND: f64 = (32 << 20) as f64;
/// The most bytes of an answer in one frame.
const PIECE: usize = 512 << 10;

#[derive(Clone)]
pub(crate) struct Feed {
    thread: Handle,
    /// For strangers and for members: when the next turn may begin.
    turns: [Arc<Mutex<Instant>>; 2],
}

impl Feed {
    pub(crate) fn new(thread: Handle) -> Self {
        Self { thread, turns: [(); 2].map(|()| Arc::new(Mutex::new(Instant::now()))) }
    }

    /// The replies that answer `question`.
    pub(crate) async fn answer(
        &self,
        (router, disk): (Arc<Router>, StoreDisk),
        (share, is_member): (&Share, bool),
        question: &[u8],
    ) -> Result<Vec<Reply>, String> {
        let question = codec::decode(question).map_err(|why| format!("bad question: {why}"))?;
        let _own_turn = share.pulls.lock().await;
        // The turn goes with the work, which an asker that hangs up cannot cancel.
        let mut turn = self.turns[usize::from(is_member)].clone().lock_owned().await;
        sleep_until((*turn).into()).await;
        let work = self.thread.spawn(async move {
            let started = Instant::now();
            let make = || flashorder_replica::answer(&disk, &router.membership, &question);
            let answer = router.metrics.feed.measure(make).unwrap_or_else(|why| {
                tracing::warn!("a follower cannot be answered: {why}");
                codec::encode(&Vec::<Blob>::new())
            });
            router.metrics.fed.inc_by(answer.len() as u64);
            let sending = Duration::from_secs_f64(answer.len() as f64 / BYTES_PER_SECOND);
            *turn = started + (DUTY * started.elapsed()).max(sending);
            answer
        });
        let answer: Bytes = work.await.or(Err("the node is stopping"))?;
        let piece = |start: usize| {
            let end = answer.len().min(start + PIECE);
            Reply::Pulled { bytes: Blob(answer.slice(start..end)), is_last: end == answer.len() }
        };
        Ok((0..answer.len()).step_by(PIECE).map(piece).collect())
    }
}
