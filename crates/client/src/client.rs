//! The one-transaction-at-a-time interface to a whole committee.

use flashorder_types::client::MAX_ITEMS;
use flashorder_types::{Committee, Transaction};
use tokio::sync::{mpsc, oneshot};

use crate::{Credential, Error, Fate, Pipeline};

type Waiter = oneshot::Sender<Fate>;

/// A [`Pipeline`] in a task of its own. Clones share it, calls made at the same time share frames,
/// and dropping the last clone hangs up.
///
/// ```
/// # mod mock { include!(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/mock/example.rs")); }
/// use std::time::Duration;
///
/// use flashorder_client::types::Transaction;
/// use flashorder_client::{Client, Fate, expires_in};
///
/// # #[tokio::main] async fn main() -> Result<(), flashorder_client::Error> {
/// # let committee = mock::committee();
/// let client = Client::connect(&committee).await?;
/// let order = Transaction::new("buy 5", expires_in(Duration::from_secs(10)));
/// assert!(matches!(client.submit(order).await, Fate::Committed { seq: 0, .. }));
/// # Ok(()) }
/// ```
#[derive(Clone, Debug)]
pub struct Client(mpsc::Sender<(Transaction, Waiter)>);

impl Client {
    /// Connects as [`Pipeline::connect`] does.
    pub async fn connect(committee: &Committee) -> Result<Self, Error> {
        Ok(Self::spawn(Pipeline::connect(committee).await?))
    }

    /// Connects as [`Pipeline::connect_as`] does.
    pub async fn connect_as(committee: &Committee, credential: &Credential) -> Result<Self, Error> {
        Ok(Self::spawn(Pipeline::connect_as(committee, credential).await?))
    }

    /// Runs a pipeline that is connected already.
    #[doc(hidden)]
    pub fn spawn(mut pipeline: Pipeline<Waiter>) -> Self {
        let (sender, mut submissions) = mpsc::channel(MAX_ITEMS);
        tokio::spawn(async move {
            // A caller may have stopped waiting.
            let tell = |waiter: Waiter, fate| waiter.send(fate).unwrap_or(());
            let mut batch = Vec::new();
            loop {
                tokio::select! {
                    count = submissions.recv_many(&mut batch, MAX_ITEMS) => match count {
                        0 => break,
                        _ => pipeline.submit(batch.drain(..), tell),
                    },
                    () = pipeline.advance(tell) => {}
                }
            }
        });
        Self(sender)
    }

    /// Sends a transaction to every replica, and waits for its fate: at the longest, until ten
    /// seconds after it expires. Dropping the future does not withdraw the transaction.
    pub async fn submit(&self, transaction: Transaction) -> Fate {
        let (waiter, fate) = oneshot::channel();
        // If the task's runtime has shut down, the waiter is dropped with the message.
        let _ = self.0.send((transaction, waiter)).await;
        fate.await.unwrap_or(Fate::Unknown)
    }
}
