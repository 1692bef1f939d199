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
use crate::office::Office;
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
    pub(crate) office: Office,
    dialer: Dialer,
    links: Links,
    timer: Pin<Box<Sleep>>,
    next_give_up: Instant,
}

/// The connections to one committee.
struct Links {
    committee: Arc<Committee>,
    queues: Vec<Option<mpsc::Sender<Bytes>>>,
    events: mpsc::Receiver<(ReplicaId, Event)>,
    /// Dropping it ends the tasks.
    _tasks: JoinSet<Option<()>>,
}

impl Links {
    fn open(office: &Office, dialer: &Dialer) -> Self {
        let ((sender, events), committee) = (mpsc::channel(QUEUED_EVENTS), office.holder());
        let shared = Arc::new((office.clone(), committee.clone(), dialer.clone()));
        let mut tasks = JoinSet::new();
        for replica in committee.replicas() {
            let (shared, sender) = (shared.clone(), sender.clone());
            tasks.spawn(async move {
                let (office, committee, dialer) = &*shared;
                link::run((office, committee), replica, dialer, sender).await
            });
        }
        Self { queues: vec![None; committee.size()], committee, events, _tasks: tasks }
    }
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
        Self::connect_in(Office::new(committee), dialer).await
    }

    async fn connect_in(office: Office, dialer: &Dialer) -> Result<Self, Error> {
        let committee = office.holder();
        let mut pipeline = Self {
            tracker: Tracker::new(committee.size(), committee.faults(), committee.limits().clone()),
            links: Links::open(&office, dialer),
            timer: Box::pin(sleep(Duration::ZERO)),
            next_give_up: Instant::now(),
            dialer: dialer.clone(),
            office,
        };
        loop {
            let reached = pipeline.await_links().await;
            if !pipeline.follow_handover() {
                return reached.map(|()| pipeline);
            }
        }
    }

    /// The successor of `committee` that is in office, if its replicas prove one, whether or not that answers.
    #[doc(hidden)]
    pub async fn in_office(committee: &Committee) -> Option<Committee> {
        let office = Office::new(committee);
        let _ = Self::connect_in(office.clone(), &Dialer::default()).await;
        office.after(committee).map(Arc::unwrap_or_clone)
    }

    /// Turns to the committee's successor if one has become known, and says whether it has.
    fn follow_handover(&mut self) -> bool {
        let is_over = self.office.after(&self.links.committee).is_some();
        if is_over {
            self.links = Links::open(&self.office, &self.dialer);
            let next = &self.links.committee;
            self.tracker.regroup(next.size(), next.faults(), next.limits().clone());
        }
        is_over
    }

    /// The committee that it sends to, which may be a successor of the one that it was given.
    pub fn committee(&self) -> &Committee {
        &self.links.committee
    }

    async fn await_links(&mut self) -> Result<(), Error> {
        let needed = self.links.committee.faults() + 1;
        let (mut heard, mut example, mut deadline): (Set, _, _) = (0, None, None);
        while (heard.count_ones() as usize) < self.links.queues.len()
            && self.office.after(&self.links.committee).is_none()
        {
            let next = match deadline {
                Some(deadline) => {
                    timeout_at(deadline, self.links.events.recv()).await.unwrap_or(None)
                }
                None => self.links.events.recv().await,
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
        self.links.queues.iter().flatten().count()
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
            1.. = self.links.events.recv_many(&mut events, QUEUED_EVENTS) => {}
            () = &mut self.timer, if self.tracker.unsettled() > 0 => {}
            // The links end only with their runtime.
            else => std::future::pending().await,
        }
        for (replica, event) in events {
            if let Some(error) = self.handle(replica, event, &mut settled) {
                tracing::debug!("{error}");
                if self.follow_handover() {
                    break;
                }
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
                self.links.queues[replica] = Some(queue);
                self.tracker.link_up(replica);
            }
            Event::Down(error) => {
                if self.links.queues[replica].take().is_some() {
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
            for queue in members(to).filter_map(|replica| self.links.queues[replica].as_ref()) {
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
        let ready = self.links.queues.iter().map(|queue| queue.as_ref().is_some_and(has_room));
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
