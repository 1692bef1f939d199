//! What each actor can be sent.

use flashorder_replica::wiring::{Input, Route};
use flashorder_types::ReplicaId;
use flashorder_types::client::Reply;
use flashorder_types::machine::Action;
use flashorder_types::messages::Fetch;
use flashorder_types::storage::Write;
use ractor::ActorRef;
use tokio::sync::oneshot;
use tracing::Span;

use crate::credit::Credit;

/// Every actor's mailbox.
pub(crate) struct Mailboxes {
    pub(crate) stages: Vec<ActorRef<ToStage>>,
    pub(crate) writer: ActorRef<ToWriter>,
    pub(crate) reader: ActorRef<ToReader>,
}

/// An input, or none for the timer, and the span to handle it in if it carries a sampled transaction.
pub(crate) struct ToStage(pub(crate) Option<Input>, pub(crate) Credit, pub(crate) Option<Span>);

pub(crate) enum ToWriter {
    /// One step's writes, and what to do once they and all before them are durable.
    Step { writes: Vec<Write>, durable: Vec<Action<Route>>, credit: Credit },
    /// Passes this on once every earlier write can be read.
    ThenRead(ToReader),
    /// Commits what is held. The writer sends itself this, behind whatever is already queued.
    Commit,
}

pub(crate) enum ToReader {
    /// A peer wants old messages.
    Serve(ReplicaId, Fetch, Credit),
    /// A client wants some of the log. This stays queued if the client hangs up, hence the credit.
    Log { from: u64, limit: usize, answer: oneshot::Sender<Reply>, _credit: Credit },
}
