//! Where each stage's outputs go.
//!
//! ```text
//! client ─► worker ─► observer
//!             │         │
//!     batches └─────┐   │ segments
//!                   ▼   ▼
//! peers' parts ─► batch store ◄─► primary ─► consensus
//!                     │ ▲────────────────────────┘ committed blocks
//!                     ▼ sub-DAGs
//!                 sequencer ─► executor ─► receipts, log
//!                                  ▼ checkpoints
//!                              checkpointer
//! ```
//!
//! A driver must deliver the routes of one step in order, and each stage's inputs in the order in
//! which they were sent.

use std::collections::BTreeMap;

use bytes::Bytes;
pub use flashorder_checkpointer::Occupation;
use flashorder_checkpointer::{self as checkpointer, Checkpointer, Delivered};
use flashorder_consensus::{self as consensus, Consensus};
use flashorder_execution::executor::{self, Executor};
pub use flashorder_execution::executor::{Advance, Viewed};
use flashorder_mempool::batch_store::{self, BatchStore};
use flashorder_mempool::observer::{self, Observer};
use flashorder_mempool::primary::{self, Primary};
use flashorder_mempool::worker::{self, Worker};
pub use flashorder_sequencing::Choice;
use flashorder_sequencing::{self as sequencer, Sequencer};
use flashorder_types::client::{Executed, Notice, Origin, Receipt, Submission};
use flashorder_types::machine::Machine;
use flashorder_types::messages::{Checkpoint, Fetch, Message, Pull};
use flashorder_types::pipeline::Whereabouts;
use flashorder_types::{ClientId, Height, ReplicaId, Round, TxId, View, codec};

use crate::StageId;

/// Something for the driver itself.
#[derive(Debug)]
pub enum Event {
    /// Send a client these receipts.
    Receipts(ClientId, Vec<Receipt>),
    /// Do this with a client's connection.
    Notice(ClientId, Notice),
    /// Answer a client's request for the status.
    Status(ClientId, Executed),
    /// Send a peer what [`serve`](crate::serve) finds in the store.
    Serve(ReplicaId, Fetch),
    /// This replica has proposed a header in this round.
    Round(Round),
    /// This replica is in this view, under this leader if it knows.
    View(View, Option<ReplicaId>),
    /// This replica has given up on a view.
    TimedOut,
    /// This checkpoint is certified, and this replica agrees with it.
    Certified(Checkpoint),
    /// This many of a client's submissions were taken, the first with this ticket.
    Accepted(ClientId, u64, usize),
    /// This many submissions that were taken have had their receipts.
    Answered(usize),
    /// The answer to [`inquire`] under this ticket.
    Found(u64, Whereabouts),
    /// The answer to [`view`] under this ticket.
    Viewed(u64, Viewed),
    /// Where execution stands.
    Advanced(Advance),
    /// What the replica must finish before it can take part, if anything.
    Occupied(Option<Occupation>),
    /// This replica has stored proof that another signed twice.
    Equivocation(ReplicaId),
    /// The store has jumped ahead. Drop every stage, and recover the replica from it again.
    Reload,
    /// Put this encoded question to the source at this index, on its client port. See
    /// [`route_answer`](crate::Membership::route_answer).
    Ask(usize, Bytes),
    /// What each member has approved as the next committee.
    Approvals(BTreeMap<ReplicaId, Choice>),
    /// This replica has been removed, and its successors no longer need it. Stop.
    Retired,
}

impl Event {
    pub(crate) fn ask(source: usize, pull: Pull) -> Self {
        Self::Ask(source, codec::encode(&Message::Pull(pull.into())))
    }
}

/// One delivery.
#[derive(Debug)]
pub enum Route {
    /// To a stage.
    Stage(Input),
    /// To the driver.
    Driver(Event),
}

impl From<Event> for Route {
    fn from(event: Event) -> Self {
        Self::Driver(event)
    }
}

/// A machine with a place in the replica.
pub(crate) trait Wired: Machine {
    fn accept(input: Input) -> Option<Self::Input>;

    fn route(output: Self::Output, to: Deliver);
}

type Deliver<'a> = &'a mut dyn FnMut(Route);

macro_rules! stages {
    ($($stage:ident: $module:ident => $route:ident),* $(,)?) => {
        /// An input for one of the stages.
        #[derive(Debug)]
        pub enum Input {
            $(#[doc = concat!("For the ", stringify!($module), ".")] $stage($module::Input),)*
            /// For a stage that signs: the roll call is passed, and it may begin.
            Admit(StageId),
            /// For the stage that stands in for the batch store where there is no vote: a source's answer.
            Answer(usize, Vec<Message>),
        }

        impl Input {
            /// The stage that it is for.
            pub fn stage(&self) -> StageId {
                match self {
                    $(Self::$stage(_) => StageId::$stage,)*
                    Self::Admit(stage) => *stage,
                    Self::Answer(..) => StageId::BatchStore,
                }
            }
        }

        $(
            impl From<$module::Input> for Route {
                fn from(input: $module::Input) -> Self {
                    Self::Stage(Input::$stage(input))
                }
            }

            impl Wired for $stage {
                fn accept(input: Input) -> Option<Self::Input> {
                    if let Input::$stage(input) = input { Some(input) } else { None }
                }

                fn route(output: Self::Output, to: Deliver) {
                    $route(output, to);
                }
            }
        )*
    };
}

stages! {
    Worker: worker => from_worker,
    Observer: observer => from_observer,
    BatchStore: batch_store => from_batch_store,
    Primary: primary => from_primary,
    Consensus: consensus => from_consensus,
    Sequencer: sequencer => from_sequencer,
    Executor: executor => from_executor,
    Checkpointer: checkpointer => from_checkpointer,
}

impl Input {
    /// Whether this is a block on its way to ordering. The batch store limits how many there are.
    pub fn is_commit(&self) -> bool {
        matches!(self, Self::Sequencer(sequencer::Input::Commit(_)))
    }
}

/// Where a client's transactions enter.
pub fn submit(origin: impl Into<Origin>, submissions: Vec<Submission>) -> Route {
    worker::Input::Submit(origin.into(), submissions).into()
}

/// Where a new connection enters, to be given its credit.
pub fn join(origin: Origin) -> Route {
    worker::Input::Join(origin).into()
}

/// Where the end of a connection enters.
pub fn leave(client: ClientId) -> Route {
    worker::Input::Leave(client).into()
}

/// Where a client's request for the status enters.
pub fn ask_status(client: ClientId) -> Route {
    executor::Input::Status(client).into()
}

/// Where a question about one transaction enters.
pub fn inquire(ticket: u64, id: TxId) -> Route {
    worker::Input::Inquire(ticket, id).into()
}

/// Where a request for the application's state enters, at `height` if that is still held.
pub fn view(ticket: u64, height: Option<Height>) -> Route {
    executor::Input::View(ticket, height).into()
}

fn from_worker(output: worker::Output, to: Deliver) {
    use worker::Output::*;
    match output {
        Observed(sightings) => to(observer::Input::Observed(sightings).into()),
        Stored(chunk) => to(batch_store::Input::Chunk(chunk).into()),
        Sealed(batch) => to(batch_store::Input::Sealed(batch).into()),
        Pending => to(primary::Input::Pending.into()),
        Flushed => to(observer::Input::Flush.into()),
        Accepted(client, first, count) => to(Event::Accepted(client, first, count).into()),
        Watch(watches) => to(sequencer::Input::Watch(watches).into()),
        Inquiry(inquiry) => to(sequencer::Input::Inquiry(inquiry).into()),
        Refused(client, receipts) => to(Event::Receipts(client, receipts).into()),
        Notice(client, notice) => to(Event::Notice(client, notice).into()),
        Closed => to(observer::Input::Close.into()),
    }
}

fn from_observer(output: observer::Output, to: Deliver) {
    match output {
        observer::Output::Sealed(segment) => to(batch_store::Input::Sealed(segment).into()),
        observer::Output::Closed => to(batch_store::Input::Close.into()),
        observer::Output::Flushed => to(batch_store::Input::Flush.into()),
    }
}

fn from_batch_store(output: batch_store::Output, to: Deliver) {
    use batch_store::Output::*;
    match output {
        Published(part) => to(primary::Input::Sealed(part).into()),
        Flushed => to(primary::Input::Flushed.into()),
        Closed => to(Event::Reload.into()),
        AwaitsChunk => to(worker::Input::Share.into()),
        Stored(check) => to(primary::Input::Stored(check).into()),
        Certified(batch) => to(worker::Input::Certified(batch).into()),
        Equivocation(proof) => to(checkpointer::Input::Equivocation(proof).into()),
        Deliver(sub_dag, block, frontier, inbox) => {
            to(primary::Input::Delivered(frontier.cut()).into());
            to(checkpointer::Input::Delivered(Delivered::new(&sub_dag, block, frontier, inbox))
                .into());
            to(consensus::Input::Delivered(sub_dag.height).into());
            to(sequencer::Input::Commit(sub_dag).into());
        }
    }
}

fn from_primary(output: primary::Output, to: Deliver) {
    use primary::Output::*;
    match output {
        Flush(uncertified) => to(worker::Input::Flush(uncertified).into()),
        Check(check) => to(batch_store::Input::Check(check).into()),
        Certified(header) => to(batch_store::Input::Certified(header).into()),
        Cut(cut) => to(consensus::Input::Cut(cut).into()),
        Tips(author, tips) => to(consensus::Input::Tips(author, tips).into()),
        Equivocation(proof) => to(checkpointer::Input::Equivocation(proof).into()),
        RollCall(peer, fetch) => to(Event::Serve(peer, fetch).into()),
        RoundTrip(time) => {
            to(worker::Input::RoundTrip(time).into());
            to(batch_store::Input::RoundTrip(time).into());
            to(consensus::Input::RoundTrip(time).into());
        }
        Round(round) => to(Event::Round(round).into()),
        Voted(vote) => to(primary::Input::Vote(vote).into()),
    }
}

fn from_consensus(output: consensus::Output, to: Deliver) {
    use consensus::Output::*;
    match output {
        Commit(block) => {
            to(primary::Input::Committed(block.clone()).into());
            to(batch_store::Input::Commit(block).into());
        }
        Claimed(leader, cut) => to(primary::Input::Claimed(leader, cut).into()),
        Proposing => to(primary::Input::Proposing.into()),
        Voting => to(primary::Input::Voting.into()),
        Serve(peer, fetch) => to(Event::Serve(peer, fetch).into()),
        Proposed(proposal) => to(consensus::Input::Proposal(proposal).into()),
        Voted(vote) => to(consensus::Input::Vote(vote).into()),
        TimedOut(timeout) => {
            to(consensus::Input::Timeout(timeout).into());
            to(Event::TimedOut.into());
        }
        Equivocation(proof) => to(checkpointer::Input::Equivocation(proof).into()),
        Supports(peer, version) => to(batch_store::Input::Supports(peer, version).into()),
        View(view, leader) => to(Event::View(view, leader).into()),
    }
}

fn from_sequencer(output: sequencer::Output, to: Deliver) {
    match output {
        sequencer::Output::Ordered(ordered) => to(executor::Input::Ordered(ordered).into()),
        sequencer::Output::Inquiry(inquiry) => to(executor::Input::Inquiry(inquiry).into()),
        sequencer::Output::Approvals(choices) => to(Event::Approvals(choices).into()),
        sequencer::Output::Answers(answers) => to(executor::Input::Answers(answers).into()),
    }
}

fn from_executor(output: executor::Output, to: Deliver) {
    use executor::Output::*;
    match output {
        Answered(answered) => to(worker::Input::Answered(answered).into()),
        Receipts(client, receipts) => {
            to(Event::Answered(receipts.len()).into());
            to(Event::Receipts(client, receipts).into());
        }
        Status(client, executed) => to(Event::Status(client, executed).into()),
        Executed(height, reached) => {
            to(batch_store::Input::Executed(height).into());
            to(checkpointer::Input::Executed(height, reached).into());
        }
        Found(ticket, found) => to(Event::Found(ticket, found).into()),
        Viewed(ticket, viewed) => to(Event::Viewed(ticket, viewed).into()),
        Advanced(advance) => to(Event::Advanced(advance).into()),
        WakeAt(time) => to(primary::Input::WakeAt(time).into()),
    }
}

fn from_checkpointer(output: checkpointer::Output, to: Deliver) {
    use checkpointer::Output::*;
    match output {
        Computed(height, digest) => to(consensus::Input::Checkpoint(height, digest).into()),
        Certified(checkpoint) => to(Event::Certified(checkpoint).into()),
        Occupied(with) => to(Event::Occupied(with).into()),
        Called(standing) => to(checkpointer::Input::Called(standing).into()),
        Synced(synced) => to(checkpointer::Input::Synced(synced).into()),
        Behind(is_behind) => to(batch_store::Input::Pause(is_behind).into()),
        Serve(peer, fetch) => to(Event::Serve(peer, fetch).into()),
        NeedRound => to(primary::Input::Pending.into()),
        Admitted => {
            StageId::SIGNING.into_iter().for_each(|it| to(Route::Stage(Input::Admit(it))));
            to(worker::Input::Admitted.into());
        }
        Greet(peer) => {
            to(primary::Input::LinkUp(peer).into());
            to(consensus::Input::LinkUp(peer).into());
        }
        Equivocator(culprit) => to(Event::Equivocation(culprit).into()),
        Reload => to(Event::Reload.into()),
        Leave => to(worker::Input::Close.into()),
        Ask(source, pull) => to(Event::ask(source, pull).into()),
    }
}
