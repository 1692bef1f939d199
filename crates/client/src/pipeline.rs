//! The batch interface to a whole committee.

use std::fmt;
use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use flashorder_types::{Committee, ReplicaId, Transaction};
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::{Instant, Sleep, sleep, timeout_at};

use crate::link::{self, Event};
use crate::tracker::{Set, Tracker, members};
use crate::{Credential, Dialer, Error, Fate, Link, now};

/// Links that find this queue full wait their turn, so none can crowd out another.
const QUEUED_EVENTS: usize = 256;
const GIVE_UP_EVERY: Duration = Duration::from_millis(500);
/// Once enough replicas are connected, how long the rest have before sending starts without them.
const LATECOMERS: Duration = Duration::from_millis(250);

/// Many transactions in flight to every replica, each with a tag `T` that comes back exactly once
/// with its [`Fate`]. Keep calling [`advance`](Self::advance) while any is unsettled.
pub struct Pipeline<T> {
    tracker: Tracker<T>,
    queues: Vec<Option<mpsc::Sender<Bytes>>>,
    events: mpsc::Receiver<(ReplicaId, Event)>,
    timer: Pin<Box<Sleep>>,
    next_give_up: Instant,
    /// Dropping it ends the tasks.
    _links: JoinSet<Option<()>>,
}

impl<T> Pipeline<T> {
    /// Dials every replica, and keeps dialling those that are away. Fails if fewer than f + 1
    /// answer the first time.
    pub async fn connect(committee: &Committee) -> Result<Self, Error> {
        Self::connect_by(&Dialer::default(), committee).await
    }

    /// As [`connect`](Self::connect), for replicas that list the clients that may submit.
    pub async fn connect_as(committee: &Committee, credential: &Credential) -> Result<Self, Error> {
        Self::connect_by(&Dialer::default().presenting(Some(credential)), committee).await
    }

    /// As [`connect`](Self::connect), with the conditions in `injected` on the link to each replica.
    #[doc(hidden)]
    pub async fn connect_with(committee: &Committee, injected: &[Link]) -> Result<Self, Error> {
        Self::connect_by(&Dialer::default().over(injected), committee).await
    }

    pub(crate) async fn connect_by(dialer: &Dialer, committee: &Committee) -> Result<Self, Error> {
        let (sender, events) = mpsc::channel(QUEUED_EVENTS);
        let (mut links, shared) = (JoinSet::new(), Arc::new((committee.clone(), dialer.clone())));
        for replica in committee.replicas() {
            let (shared, sender) = (shared.clone(), sender.clone());
            links.spawn(async move {
                let (committee, dialer) = &*shared;
                link::run(committee, replica, dialer, sender).await
            });
        }
        let mut pipeline = Self {
            tracker: Tracker::new(committee.size(), committee.faults(), committee.limits().clone()),
            queues: vec![None; committee.size()],
            events,
            timer: Box::pin(sleep(Duration::ZERO)),
            next_give_up: Instant::now(),
            _links: links,
        };
        pipeline.await_links(committee.faults() + 1).await?;
        Ok(pipeline)
    }

    async fn await_links(&mut self, needed: usize) -> Result<(), Error> {
        let (mut heard, mut example, mut deadline): (Set, _, _) = (0, None, None);
        while (heard.count_ones() as usize) < self.queues.len() {
            let next = match deadline {
                Some(deadline) => timeout_at(deadline, self.events.recv()).await.unwrap_or(None),
                None => self.events.recv().await,
            };
            let Some((replica, event)) = next else { break };
            heard |= 1 << replica.index();
            example = self.handle(replica, event, &mut |_, _| {}).or(example);
            if self.connected() >= needed {
                deadline.get_or_insert_with(|| Instant::now() + LATECOMERS);
            }
        }
        match (self.connected(), example) {
            (reached, Some(example)) if reached < needed => {
                Err(Error::Unreachable { reached, needed, example: Box::new(example) })
            }
            _ => Ok(()),
        }
    }

    /// How many replicas are connected, as of the last [`advance`](Self::advance).
    pub fn connected(&self) -> usize {
        self.queues.iter().flatten().count()
    }

    /// How many transactions await their fate.
    pub fn unsettled(&self) -> usize {
        self.tracker.unsettled()
    }

    /// How many more the replicas' credit has room for. What is submitted beyond that waits here.
    pub fn room(&self) -> usize {
        self.tracker.room()
    }

    /// How many transactions the replicas' credit allows at once.
    #[doc(hidden)]
    pub fn window(&self) -> usize {
        self.tracker.window()
    }

    /// The least time that the replicas want between two frames while anything is unsettled.
    pub(crate) fn pause(&self) -> Duration {
        self.tracker.pause()
    }

    /// For how much longer a new transaction would wait for nothing but that pause.
    pub(crate) fn pause_left(&self) -> Duration {
        self.tracker.pause_left(now())
    }

    /// Rejects what has waited this long for credit, if that is less than half its life.
    pub(crate) fn wait_at_most(&mut self, longest: Duration) {
        self.tracker.longest_wait = longest;
    }

    /// Takes transactions to send in order, without waiting. One that is too large, or finds the client at
    /// its limit, goes to `settled` at once as rejected.
    pub fn submit(
        &mut self,
        batch: impl IntoIterator<Item = (Transaction, T)>,
        mut settled: impl FnMut(T, Fate),
    ) {
        let now = now();
        for (transaction, tag) in batch {
            if let Err((tag, refusal)) = self.tracker.add(now, transaction, tag) {
                settled(tag, Fate::Rejected(refusal));
            }
        }
        self.flush(&mut settled);
    }

    /// Waits for news or a timer, and gives `settled` whatever that settles, which may be nothing.
    /// Cancel-safe.
    pub async fn advance(&mut self, mut settled: impl FnMut(T, Fate)) {
        let mut events = Vec::new();
        tokio::select! {
            1.. = self.events.recv_many(&mut events, QUEUED_EVENTS) => {}
            () = &mut self.timer, if self.tracker.unsettled() > 0 => {}
            // The links end only with their runtime.
            else => std::future::pending().await,
        }
        for (replica, event) in events {
            if let Some(error) = self.handle(replica, event, &mut settled) {
                tracing::debug!("{error}");
            }
        }
        if Instant::now() >= self.next_give_up {
            self.next_give_up = Instant::now() + GIVE_UP_EVERY;
            self.tracker.give_up(now(), &mut settled);
        }
        self.flush(&mut settled);
    }

    /// Gives the reason if the event is that a link is down.
    fn handle(
        &mut self,
        replica: ReplicaId,
        event: Event,
        settled: &mut impl FnMut(T, Fate),
    ) -> Option<Error> {
        let replica = replica.index();
        match event {
            Event::Receipts(receipts) => self.tracker.receive(now(), replica, &receipts, settled),
            Event::Credit(credit) => self.tracker.credit(replica, credit),
            Event::Up(queue) => {
                self.queues[replica] = Some(queue);
                self.tracker.link_up(replica);
            }
            Event::Down(error) => {
                if self.queues[replica].take().is_some() {
                    self.tracker.link_down(replica, settled);
                }
                return Some(error);
            }
        }
        None
    }

    fn flush(&mut self, settled: &mut impl FnMut(T, Fate)) {
        let now = now();
        self.tracker.release(now, settled);
        while let Some((to, frame)) = self.tracker.next_frame(now, self.ready()) {
            for queue in members(to).filter_map(|replica| self.queues[replica].as_ref()) {
                // There is room, so this fails only if the link is about to report itself down.
                let _ = queue.try_send(frame.clone());
            }
        }
        let soon = self.tracker.deadline(now).map(|due| Instant::now() + due.since(now));
        let due = soon.map_or(self.next_give_up, |soon| soon.min(self.next_give_up));
        if due != self.timer.deadline() {
            self.timer.as_mut().reset(due);
        }
    }

    fn ready(&self) -> Set {
        let has_room = |queue: &mpsc::Sender<_>| queue.capacity() > 0 && !queue.is_closed();
        let ready = self.queues.iter().map(|queue| queue.as_ref().is_some_and(has_room));
        ready.enumerate().fold(0, |set, (replica, ready)| set | Set::from(ready) << replica)
    }
}

impl<T> fmt::Debug for Pipeline<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Pipeline")
            .field("connected", &self.connected())
            .field("unsettled", &self.unsettled())
            .finish_non_exhaustive()
    }
}
