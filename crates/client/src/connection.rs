//! A conversation with one replica.

use std::collections::{HashSet, VecDeque};
use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;
use flashorder_network::{FrameReader, FrameWriter};
use flashorder_types::client::{Receipt, Refusal, Reply, Request, Status, Verdict};
use flashorder_types::epoch::Charter;
use flashorder_types::{Committee, Entry, ReplicaId, Transaction, codec};
use tokio::time::timeout;

use crate::frame::{self, Batch};
use crate::{Credential, Dialer, Error, Link};

/// Few enough that their receipts fit the connection's window, so sending never waits on reading.
const MAX_UNREAD: usize = 16_384;
const ANSWER_TIME: Duration = Duration::from_secs(5);

/// A connection to one replica, whose answers are taken on trust. It does not reconnect.
///
/// [`status`](Self::status) and [`read`](Self::read) wait five seconds at most. After one of them
/// has timed out or been cancelled, both fail, since a late answer would pass for the next one.
#[derive(Debug)]
pub struct Connection {
    replica: ReplicaId,
    writer: FrameWriter,
    reader: FrameReader,
    max_payload: usize,
    next_ticket: u64,
    awaited: HashSet<u64>,
    receipts: VecDeque<Receipt>,
    asking: bool,
}

impl Connection {
    /// Connects to `replica`, and checks its key and committee. Gives up after five seconds.
    pub async fn open(committee: &Committee, replica: ReplicaId) -> Result<Self, Error> {
        Self::open_by(&Dialer::default(), committee, replica).await
    }

    /// As [`open`](Self::open), for a replica that lists the clients that may submit.
    pub async fn open_as(
        committee: &Committee,
        replica: ReplicaId,
        credential: &Credential,
    ) -> Result<Self, Error> {
        Self::open_by(&Dialer::default().presenting(Some(credential)), committee, replica).await
    }

    /// As [`open`](Self::open), with conditions injected on the link.
    #[doc(hidden)]
    pub async fn open_with(
        committee: &Committee,
        replica: ReplicaId,
        link: Link,
    ) -> Result<Self, Error> {
        let links = vec![link; committee.size()];
        Self::open_by(&Dialer::default().over(&links), committee, replica).await
    }

    async fn open_by(
        dialer: &Dialer,
        committee: &Committee,
        replica: ReplicaId,
    ) -> Result<Self, Error> {
        Ok(Self::over(dialer.dial(committee, replica).await?, committee, replica))
    }

    pub(crate) fn over(
        (writer, reader): (FrameWriter, FrameReader),
        committee: &Committee,
        replica: ReplicaId,
    ) -> Self {
        Self {
            replica,
            writer,
            reader,
            max_payload: committee.limits().max_payload_bytes,
            next_ticket: 0,
            awaited: HashSet::new(),
            receipts: VecDeque::new(),
            asking: false,
        }
    }

    /// The replica's state.
    pub async fn status(&mut self) -> Result<Status, Error> {
        match self.ask(&Request::Status).await? {
            Reply::Status(status) => Ok(status),
            _ => Err(self.violation("it did not answer with its status")),
        }
    }

    /// The JSON that the replica's `/v1/status` gives.
    #[doc(hidden)]
    pub async fn report(&mut self) -> Result<String, Error> {
        match self.ask(&Request::Report).await? {
            Reply::Report(json) => Ok(json),
            _ => Err(self.violation("it did not answer with its report")),
        }
    }

    /// Why the replica could not be a member of `next`, if it could not.
    #[doc(hidden)]
    pub async fn vet(&mut self, next: &Committee) -> Result<Result<(), String>, Error> {
        match self.ask(&Request::Vet(Charter::of(next).into())).await? {
            Reply::Vetted(verdict) => Ok(verdict),
            _ => Err(self.violation("it did not answer whether it can run the committee")),
        }
    }

    /// Up to `limit` consecutive entries from position `from`. Fewer do not mean that the log ends
    /// there, but none do.
    pub async fn read(&mut self, from: u64, limit: u32) -> Result<Vec<Entry>, Error> {
        let fits = |entries: &[Entry]| {
            entries.len() <= limit as usize
                && (0..).zip(entries).all(|(i, entry)| entry.seq.checked_sub(from) == Some(i))
        };
        match self.ask(&Request::Read { from, limit }).await? {
            Reply::Entries(entries) if fits(&entries) => Ok(entries),
            Reply::Pruned { oldest } => Err(Error::Pruned { oldest }),
            _ => Err(self.violation("it did not answer with the entries asked for")),
        }
    }

    /// Sends a transaction to this replica alone, which gives up fair ordering, and waits as long
    /// as it takes for the verdict.
    pub async fn submit(&mut self, transaction: Transaction) -> Result<Verdict, Error> {
        let ticket = self.send(&[transaction]).await?.start;
        while self.awaited.contains(&ticket) {
            self.receive_receipts().await?;
        }
        let position = self.receipts.iter().rposition(|receipt| receipt.ticket == ticket);
        let receipt = position.and_then(|position| self.receipts.remove(position));
        Ok(receipt.expect("a ticket that is no longer awaited has a receipt").verdict)
    }

    /// Sends transactions in order without waiting for verdicts, and gives their tickets. At most
    /// 16,384 may have a [`receipt`](Self::receipt) that is yet to be read.
    pub async fn send(&mut self, transactions: &[Transaction]) -> Result<Range<u64>, Error> {
        if self.awaited.len() + self.receipts.len() + transactions.len() > MAX_UNREAD {
            return Err(Error::Usage(format!(
                "a connection holds at most {MAX_UNREAD} unread receipts; read some before sending"
            )));
        }
        let tickets = self.next_ticket..self.next_ticket + transactions.len() as u64;
        self.next_ticket = tickets.end;
        let mut rest = tickets.clone().zip(transactions).peekable();
        while rest.peek().is_some() {
            let mut batch = Batch::default();
            while let Some((ticket, transaction)) = rest.next_if(|_| !batch.is_full()) {
                if transaction.payload().len() > self.max_payload {
                    let verdict = Verdict::Refused(Refusal::TooLarge);
                    self.receipts.push_back(Receipt { ticket, verdict });
                } else {
                    self.awaited.insert(ticket);
                    batch.push(ticket, transaction.clone());
                }
            }
            if let Some(frame) = batch.encode() {
                self.write(frame).await?;
            }
        }
        Ok(tickets)
    }

    /// The next receipt for what was [sent](Self::send), or `None` if none is owed. Cancel-safe.
    pub async fn receipt(&mut self) -> Result<Option<Receipt>, Error> {
        while self.receipts.is_empty() && !self.awaited.is_empty() {
            self.receive_receipts().await?;
        }
        Ok(self.receipts.pop_front())
    }

    async fn ask(&mut self, request: &Request) -> Result<Reply, Error> {
        let unanswered = Error::Unanswered(self.replica);
        if std::mem::replace(&mut self.asking, true) {
            return Err(unanswered);
        }
        let exchange = async {
            self.write(codec::encode(request)).await?;
            loop {
                if let Some(answer) = self.receive().await? {
                    self.asking = false;
                    return Ok(answer);
                }
            }
        };
        timeout(ANSWER_TIME, exchange).await.unwrap_or(Err(unanswered))
    }

    async fn write(&mut self, frame: Bytes) -> Result<(), Error> {
        let replica = self.replica;
        self.writer.send(frame).await.map_err(|cause| Error::network(replica, cause))
    }

    /// Reads a reply, and gives it unless it is receipts, which are kept.
    async fn receive(&mut self) -> Result<Option<Reply>, Error> {
        let receipts = match frame::receive(&mut self.reader, self.replica).await? {
            Reply::Receipts(receipts) => receipts,
            // What one replica is sent beyond its credit only waits to be read.
            Reply::Credit(_) => return Ok(None),
            answer => return Ok(Some(answer)),
        };
        let owed = receipts.into_iter().filter(|receipt| self.awaited.remove(&receipt.ticket));
        self.receipts.extend(owed);
        Ok(None)
    }

    async fn receive_receipts(&mut self) -> Result<(), Error> {
        match self.receive().await? {
            Some(_) if !self.asking => Err(self.violation("it sent an answer instead of receipts")),
            _ => Ok(()),
        }
    }

    fn violation(&self, problem: &str) -> Error {
        Error::Protocol { replica: self.replica, problem: problem.into() }
    }
}
