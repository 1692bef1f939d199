//! One question, put to the replicas again and again until their answers settle it.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use flashorder_types::client::{Reply, Request};
use flashorder_types::codec;
use futures_util::future::BoxFuture;
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use tokio::sync::oneshot;
use tokio::time::{Instant, sleep_until};

use super::line::Lines;
use super::{PATIENCE, Shared};
use crate::Error;
use crate::tracker::{Set, members};

const FIRST_PAUSE: Duration = Duration::from_millis(2);
const LONGEST_PAUSE: Duration = Duration::from_millis(200);
/// How long a question waits for the replicas that it went to first, before it goes to all.
const HEAD_START: Duration = Duration::from_millis(100);
/// After this long, more than f replicas may be away, and 2f + 1 answers have to do. Most are still honest.
const QUORUM_TIME: Duration = Duration::from_secs(1);

pub(super) struct Poll<'a> {
    shared: &'a Shared,
    lines: Arc<Lines>,
    lane: usize,
    request: Bytes,
    /// Each replica's latest answer.
    pub(super) answers: Vec<Option<Reply>>,
    arriving: FuturesUnordered<BoxFuture<'static, (usize, Option<Reply>)>>,
    /// The replicas that owe an answer.
    asked: Set,
    started: Instant,
    next_round: Instant,
    pause: Duration,
}

impl<'a> Poll<'a> {
    /// Asks the replicas in `first`, and later the rest.
    pub(super) fn start(shared: &'a Shared, lane: usize, request: &Request, first: Set) -> Self {
        Self::of_frame(shared, lane, codec::encode(request), first)
    }

    fn of_frame(shared: &'a Shared, lane: usize, request: Bytes, first: Set) -> Self {
        let (started, lines) = (Instant::now(), shared.lines());
        let mut poll = Self {
            shared,
            answers: vec![None; lines.committee.size()],
            lines,
            lane,
            request,
            arriving: FuturesUnordered::new(),
            asked: 0,
            started,
            next_round: started + HEAD_START,
            pause: FIRST_PAUSE,
        };
        poll.ask(first);
        poll
    }

    /// Asks this in later rounds.
    pub(super) fn rephrase(&mut self, request: &Request) {
        self.request = codec::encode(request);
    }

    /// Waits for another answer, or begins another round. After a handover it starts afresh.
    pub(super) async fn advance(&mut self) -> Result<(), Error> {
        if self.arriving.is_empty() || self.has_quorum() {
            self.next_round = self.next_round.min(Instant::now() + self.pause);
        }
        let committee = self.lines.committee.clone();
        tokio::select! {
            biased;
            () = self.shared.office.passes_from(&committee) => {
                *self = Self::of_frame(self.shared, self.lane, self.request.clone(), Set::MAX);
            }
            Some((replica, answer)) = self.arriving.next() => {
                self.asked &= !(1 << replica);
                if let Some(answer) = answer.filter(|it| *it != Reply::Busy) {
                    self.answers[replica] = Some(answer);
                }
            }
            () = sleep_until(self.next_round) => {
                if self.started.elapsed() >= PATIENCE {
                    return Err(Error::Unconfirmed { answered: self.replies().count() });
                }
                self.pause = (2 * self.pause).min(LONGEST_PAUSE);
                self.next_round = Instant::now() + LONGEST_PAUSE;
                self.ask(Set::MAX);
            }
        }
        Ok(())
    }

    pub(super) fn faults(&self) -> usize {
        self.lines.committee.faults()
    }

    pub(super) fn replies(&self) -> impl Iterator<Item = &Reply> + Clone {
        self.answers.iter().flatten()
    }

    /// Whether it is still worth waiting for replicas that have not answered, or are behind.
    pub(super) fn is_fresh(&self) -> bool {
        self.started.elapsed() < QUORUM_TIME
    }

    /// Whether enough have answered to believe that something has not happened yet. f liars and one
    /// replica that is far behind could say that too, so f + 1 are not enough.
    pub(super) fn has_quorum(&self) -> bool {
        self.replies().count() >= self.quorum()
    }

    pub(super) fn quorum(&self) -> usize {
        if self.is_fresh() { self.lines.committee.quorum() } else { 2 * self.faults() + 1 }
    }

    fn ask(&mut self, wanted: Set) {
        for replica in members(wanted & !self.asked).take_while(|it| *it < self.answers.len()) {
            let (asker, answer) = oneshot::channel();
            if self.lines.lanes[self.lane][replica].try_send((self.request.clone(), asker)).is_ok()
            {
                self.asked |= 1 << replica;
                self.arriving.push(answer.map(move |answer| (replica, answer.ok())).boxed());
            }
        }
    }
}
