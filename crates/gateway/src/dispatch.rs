//! The task that owns the connections on which transactions go out.
//!
//! It takes twice as many as the replicas' credit allows at once, so that the next are always at hand,
//! and shares that evenly between the senders that have any unsettled. A sender below its share is
//! taken a whole request. The rest are refused at once, before any replica has seen them.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use flashorder_client::{Fate, Pipeline};
use flashorder_http::Failure;
use flashorder_types::client::Sender;
use flashorder_types::{Transaction, TxId};
use foldhash::HashMap;
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, sleep_until};

use crate::metrics::Metrics;
use crate::tail::Tail;

/// The most transactions, and bytes of payload, that are unsettled. The pipeline holds twice that.
const MAX_UNSETTLED: usize = 131_072;
const MAX_UNSETTLED_BYTES: usize = 128 << 20;
/// How many of the newest transactions can be looked up here.
const MAX_REMEMBERED: usize = 2 * MAX_UNSETTLED;
/// The least time between two frames. A frame costs each replica more than a transaction does.
const GATHER: Duration = Duration::from_millis(2);
/// Transactions are still taken for this long after the replicas have hung up, as they all do at a handover.
const RECONNECTING: Duration = Duration::from_secs(2);

/// What will tell the fates of a request's transactions, in order.
pub(crate) type Fates = oneshot::Receiver<Vec<Fate>>;

pub(crate) enum Message {
    Send(Sender, Vec<Transaction>, oneshot::Sender<Result<Fates, Failure>>),
    /// Answered if the transaction is remembered, with its fate if it has one.
    Recall(TxId, oneshot::Sender<Option<Fate>>),
}

/// A transaction's request, and its place in that.
#[derive(Clone, Copy)]
pub(crate) struct Tag {
    request: u64,
    place: usize,
}

struct Request {
    sender: Sender,
    ids: Vec<TxId>,
    bytes: usize,
    fates: Vec<Fate>,
    unsettled: usize,
    caller: oneshot::Sender<Vec<Fate>>,
}

#[derive(Default)]
struct Books {
    next: u64,
    requests: HashMap<u64, Request>,
    /// Each sender's unsettled transactions, if it has any.
    senders: HashMap<Sender, usize>,
    unsettled: usize,
    bytes: usize,
    remembered: HashMap<TxId, Option<Fate>>,
    remembered_in_turn: VecDeque<TxId>,
    /// The length of the log that the receipts show.
    length: u64,
}

impl Books {
    fn has_room(&self, sender: Sender, window: usize) -> bool {
        let share = 2 * window / self.senders.len().max(1);
        let within_share = self.senders.get(&sender).is_none_or(|own| *own < share);
        within_share && self.unsettled < MAX_UNSETTLED && self.bytes < MAX_UNSETTLED_BYTES
    }

    fn open(&mut self, sender: Sender, transactions: &[Transaction]) -> (u64, Fates) {
        let (ids, (caller, fates)) =
            (Vec::from_iter(transactions.iter().map(Transaction::id)), oneshot::channel());
        for id in &ids {
            match self.remembered.get_mut(id) {
                Some(fate) => drop(fate.take_if(|it| !is_final(it))),
                None => {
                    self.remembered.insert(*id, None);
                    self.remembered_in_turn.push_back(*id);
                }
            }
        }
        let excess = self.remembered_in_turn.len().saturating_sub(MAX_REMEMBERED);
        self.remembered_in_turn.drain(..excess).for_each(|id| _ = self.remembered.remove(&id));

        let (unsettled, bytes) =
            (ids.len(), transactions.iter().map(|it| it.payload().len()).sum());
        *self.senders.entry(sender).or_default() += unsettled;
        (self.next, self.unsettled, self.bytes) =
            (self.next + 1, self.unsettled + unsettled, self.bytes + bytes);
        let request = Request {
            sender,
            ids,
            bytes,
            fates: vec![Fate::Unknown; unsettled],
            unsettled,
            caller,
        };
        self.requests.insert(self.next, request);
        (self.next, fates)
    }

    fn settle(&mut self, tag: Tag, fate: Fate, metrics: &Metrics) {
        let Some(request) = self.requests.get_mut(&tag.request) else { return };
        metrics.settled(fate);
        if let Fate::Committed { seq, .. } = fate {
            self.length = self.length.max(seq + 1);
        }
        if let Some(known) = self.remembered.get_mut(&request.ids[tag.place]) {
            *known = known.filter(is_final).or(Some(fate));
        }
        (request.fates[tag.place], request.unsettled) = (fate, request.unsettled - 1);
        self.unsettled -= 1;
        if *self.senders.entry(request.sender).and_modify(|own| *own -= 1).or_default() == 0 {
            self.senders.remove(&request.sender);
        }
        if request.unsettled == 0
            && let Some(Request { bytes, fates, caller, .. }) = self.requests.remove(&tag.request)
        {
            self.bytes -= bytes;
            // The caller may not be waiting.
            let _ = caller.send(fates);
        }
    }
}

fn is_final(fate: &Fate) -> bool {
    matches!(fate, Fate::Committed { .. } | Fate::Expired)
}

/// Runs until the gateway is dropped. Confirming a transaction takes `needed` replicas.
pub(crate) async fn run(
    mut pipeline: Pipeline<Tag>,
    mut messages: mpsc::Receiver<Message>,
    tail: Arc<Tail>,
    metrics: Arc<Metrics>,
) {
    let (mut books, mut gathered, mut next_frame) = (Books::default(), Vec::new(), Instant::now());
    let mut last_reached = Instant::now();
    loop {
        let (connected, needed) = (pipeline.connected(), pipeline.committee().faults() + 1);
        metrics.in_flight.set(books.unsettled as i64);
        metrics.connected.set(connected as i64);
        tail.note(books.length);
        if !gathered.is_empty() && Instant::now() >= next_frame {
            next_frame = Instant::now() + GATHER;
            pipeline.submit(gathered.drain(..), |tag, fate| books.settle(tag, fate, &metrics));
        }
        tokio::select! {
            message = messages.recv() => match message {
                Some(Message::Send(sender, transactions, answer)) => {
                    let _ = answer.send(if connected < needed && last_reached.elapsed() > RECONNECTING {
                        Err(Failure::unavailable(format!("the gateway reaches {connected} replicas, and it takes {needed}")))
                    } else if books.has_room(sender, pipeline.window()) {
                        let (request, fates) = books.open(sender, &transactions);
                        gathered.extend(transactions.into_iter().zip((0..).map(|place| Tag { request, place })));
                        Ok(fates)
                    } else {
                        Err(Failure::busy("the replicas are busy; try again shortly"))
                    });
                }
                Some(Message::Recall(id, answer)) => {
                    books.remembered.get(&id).map(|fate| answer.send(*fate));
                }
                None => return,
            },
            () = sleep_until(next_frame), if !gathered.is_empty() => {}
            () = pipeline.advance(|tag, fate| books.settle(tag, fate, &metrics)) => {}
        }
        if connected >= needed {
            last_reached = Instant::now();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sender_that_has_filled_the_gateway_leaves_room_for_another_until_they_are_level() {
        let (mut books, metrics) = (Books::default(), Metrics::new());
        let mut fill = |sender| {
            let mut sent = 0;
            while books.has_room(sender, 50) {
                books.open(sender, &[Transaction::new("", books.next)]);
                sent += 1;
            }
            sent
        };
        assert_eq!([0, 1, 0].map(Sender::Listed).map(&mut fill), [100, 50, 0]);
        (1..=150)
            .for_each(|request| books.settle(Tag { request, place: 0 }, Fate::Expired, &metrics));
        assert!(books.senders.is_empty() && books.requests.is_empty() && books.unsettled == 0);
    }
}
