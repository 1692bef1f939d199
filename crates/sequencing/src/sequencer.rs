//! The state machine that feeds an ordering actor and holds it to its contract.

use std::collections::BTreeMap;
use std::panic::{self, AssertUnwindSafe};
use std::sync::Arc;

use flashorder_types::codec::Raw;
use flashorder_types::machine::{Effects, Machine};
use flashorder_types::pipeline::{Answers, Inquiry, Ordered, Remarks, SubDag, Watch};
use flashorder_types::{
    Committee, Page, ReplicaId, Timestamp, Transaction, TxId, Version, earliest,
};

use crate::ballot::{Ballot, Choice};
use crate::saved::Saved;
use crate::schedule::Schedule;
use crate::{ActorError, Decision, OrderingActor, Pending};

/// What the sequencer is told.
#[derive(Debug)]
pub enum Input {
    /// The next block's evidence.
    Commit(SubDag),
    /// Clients' wishes to hear about transactions.
    Watch(Vec<Watch>),
    /// A question about one transaction, on its way to execution.
    Inquiry(Inquiry),
}

/// What the sequencer tells execution.
#[derive(Debug)]
pub enum Output {
    /// What a block released.
    Ordered(Ordered),
    /// The answers to wishes about transactions that were already decided.
    Answers(Answers),
    /// The question, with the transaction's position if it has been released.
    Inquiry(Inquiry),
    /// What each member has approved as the next committee, whenever that changes.
    Approvals(BTreeMap<ReplicaId, Choice>),
}

/// The ordering stage's state.
pub struct Sequencer {
    actor: Box<dyn OrderingActor>,
    pending: Pending,
    next_seq: u64,
    schedule: Schedule,
    ballot: Ballot,
    /// The approvals as they were last reported.
    reported: BTreeMap<ReplicaId, Choice>,
    /// What the actor last said that it holds. Only for the metrics.
    held: usize,
}

impl Sequencer {
    /// A sequencer before the first block.
    pub fn new(committee: Arc<Committee>, actor: Box<dyn OrderingActor>) -> Self {
        Self {
            actor,
            pending: Pending::new(committee),
            next_seq: 0,
            schedule: Schedule::default(),
            ballot: Ballot::default(),
            reported: BTreeMap::new(),
            held: 0,
        }
    }

    /// Moves a new sequencer to the state in a snapshot. If that was the last of its epoch, this must be
    /// a sequencer of the next. [`recall`](Self::recall) must follow.
    pub fn restore(&mut self, saved: &[u8]) -> Result<(), ActorError> {
        let Saved { mut pending, next_seq, schedule, actor, ballot } = Saved::decode(saved)?;
        (self.next_seq, self.schedule) = (next_seq, schedule);
        if ballot.decided.is_some() {
            pending = pending.emptied(self.pending.committee().size());
        } else {
            self.ballot = ballot;
            self.actor.restore(actor.0).map_err(|error| self.blame(error))?;
        }
        match self.pending.restore(pending) {
            true => Ok(()),
            false => Err(ActorError::new("the snapshot's evidence contradicts itself")),
        }
    }

    /// Whether the last block that it took was the last of its epoch. It takes no more.
    pub fn has_ended(&self) -> bool {
        self.ballot.decided.is_some()
    }

    /// Goes on from the end of an epoch into the next, as [`restore`](Self::restore) would.
    pub fn begin_epoch(&mut self, committee: Arc<Committee>, actor: Box<dyn OrderingActor>) {
        self.pending.begin_epoch(committee);
        (self.actor, self.ballot, self.held) = (actor, Ballot::default(), 0);
    }

    /// Remembers the ids in one of the pages that the snapshot counts on.
    pub fn recall(&mut self, page: &Page) {
        self.pending.recall(page);
    }

    fn blame(&self, error: ActorError) -> ActorError {
        let (engine, height) = (&self.pending.rules().engine.name, self.pending.height());
        ActorError::new(format!("the engine {engine:?} failed at height {height}: {error}"))
    }

    /// Whether replicas must keep observation logs for this sequencer.
    pub fn observes(&self) -> bool {
        self.actor.observes()
    }

    /// The committed bodies that wait to be ordered, and that `author`'s committed log lacks.
    pub fn unlogged_by(&self, author: ReplicaId) -> impl Iterator<Item = TxId> {
        self.pending.unlogged_by(author)
    }

    /// Takes in the next block. After an error, which names the engine, it must not be used again.
    pub fn commit(&mut self, sub_dag: &SubDag) -> Result<Ordered, ActorError> {
        let expired = self.pending.advance(sub_dag);
        let (height, time, parts) = (sub_dag.height, self.pending.time(), &sub_dag.parts);
        self.pending.add(parts);

        let (mut windows, mut cut_cycle) = (Vec::new(), false);
        let mut remarks = Remarks::default();
        remarks.held = self.held;
        if expired || !parts.is_empty() || self.actor.deadline().is_some_and(|due| due <= time) {
            (windows, Decision { cut_cycle, remarks, .. }) =
                self.decide().map_err(|error| self.blame(error))?;
            self.held = remarks.held;
        }
        if self.held > 0 {
            remarks.obstacle = self.pending.obstacle();
        }
        // Replicas of earlier versions would take an approval for an ordinary transaction.
        if sub_dag.version >= Version::THIRD {
            windows.iter().flatten().for_each(|it| self.ballot.count(it, self.pending.committee()));
        }
        let successor = self.ballot.decided.as_ref().map(|charter| charter.digest());

        let limits = &self.pending.rules().limits;
        let (checkpoint, snapshot) =
            self.schedule.advance(time, self.next_seq, successor.is_some(), limits);
        let saved = snapshot.then(|| {
            let (pending, actor, ballot) =
                (self.pending.save(), self.actor.save(), self.ballot.clone());
            let Self { next_seq, schedule, .. } = *self;
            Saved { pending, next_seq, schedule, actor: Raw(&actor), ballot }.encode()
        });
        let next_checkpoint = self.schedule.deadline(self.next_seq, limits);
        let deadline =
            earliest([self.pending.next_expiry(), self.actor.deadline(), next_checkpoint]);
        let answers = self.pending.take_answers();
        Ok(Ordered {
            height,
            time,
            windows,
            cut_cycle,
            remarks,
            checkpoint,
            saved,
            successor,
            deadline,
            answers,
        })
    }

    /// Carries on with `fresh` in place of the actor, as after a restart.
    pub(crate) fn restart_with(
        &mut self,
        mut fresh: Box<dyn OrderingActor>,
    ) -> Result<(), ActorError> {
        fresh.restore(&self.actor.save())?;
        self.actor = fresh;
        Ok(())
    }

    fn decide(&mut self) -> Result<(Vec<Vec<Transaction>>, Decision), ActorError> {
        let call = panic::catch_unwind(AssertUnwindSafe(|| self.actor.order(&self.pending)));
        let decision = call.map_err(|panic| {
            let owned = panic.downcast_ref::<String>().map(String::as_str);
            let message = owned.or(panic.downcast_ref::<&str>().copied());
            ActorError::new(format!("it panicked: {}", message.unwrap_or("no message")))
        })??;

        let mut released = Vec::with_capacity(decision.windows.len());
        for slots in &decision.windows {
            let window = self.release(slots)?;
            if !window.is_empty() {
                released.push(window);
            }
        }
        self.pending.compact();
        Ok((released, decision))
    }

    fn release(&mut self, slots: &[u32]) -> Result<Vec<Transaction>, ActorError> {
        let limit = self.pending.rules().limits.max_window;
        if slots.len() > limit {
            let length = slots.len();
            return Err(ActorError::new(format!(
                "a window of {length} exceeds max_window, {limit}"
            )));
        }
        let mut window = Vec::with_capacity(slots.len());
        for &slot in slots {
            let body = self.pending.release(slot, self.next_seq).ok_or_else(|| {
                ActorError::new(format!("it released slot {slot} twice, or without a body"))
            })?;
            if !body.is_expired(self.pending.time()) {
                self.next_seq += 1;
                window.push(body);
            }
        }
        Ok(window)
    }
}

impl Machine for Sequencer {
    type Input = Input;
    type Output = Output;

    fn handle(&mut self, input: Input, now: Timestamp, effects: &mut Effects<Output>) {
        match input {
            Input::Commit(_) if self.has_ended() => {}
            Input::Commit(sub_dag) => match self.commit(&sub_dag) {
                Ok(ordered) => effects.emit(Output::Ordered(ordered)),
                Err(error) => effects.halt(error.to_string()),
            },
            Input::Inquiry(mut inquiry) => {
                inquiry.seq = self.pending.seq(&inquiry.item.id);
                effects.emit(Output::Inquiry(inquiry));
            }
            Input::Watch(watches) => {
                watches.iter().for_each(|watch| self.pending.watch(watch));
                effects.emit(Output::Answers(self.pending.take_answers()));
            }
        }
        self.wake(now, effects);
    }

    fn wake(&mut self, _: Timestamp, effects: &mut Effects<Output>) {
        if self.reported != self.ballot.choices {
            self.reported.clone_from(&self.ballot.choices);
            effects.emit(Output::Approvals(self.reported.clone()));
        }
    }
}

impl std::fmt::Debug for Sequencer {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Sequencer").field("next_seq", &self.next_seq).finish_non_exhaustive()
    }
}
