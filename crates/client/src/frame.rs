//! Requests into frames, and frames into replies.

use bytes::Bytes;
use flashorder_network::{FrameReader, FrameWriter, MAX_CLIENT_FRAME, NetworkError};
use flashorder_types::client::{MAX_ITEMS, Reply, Request, Submission};
use flashorder_types::{ReplicaId, Transaction, codec};

use crate::Error;

/// The submissions of one frame.
#[derive(Default)]
pub(crate) struct Batch {
    submissions: Vec<Submission>,
    bytes: usize,
}

impl Batch {
    /// Half a frame is left for the last payload, at most 256 KiB, and for the items' other fields.
    pub(crate) fn is_full(&self) -> bool {
        self.submissions.len() == MAX_ITEMS || self.bytes >= MAX_CLIENT_FRAME / 2
    }

    pub(crate) fn push(&mut self, ticket: u64, transaction: Transaction) {
        self.bytes += transaction.payload().len();
        self.submissions.push(Submission { ticket, transaction });
    }

    /// The frame, unless it would be empty.
    pub(crate) fn encode(self) -> Option<Bytes> {
        (!self.submissions.is_empty()).then(|| codec::encode(&Request::Submit(self.submissions)))
    }
}

/// The next reply from `replica`, with entries in one form whatever its release. Cancel-safe.
pub(crate) async fn receive(reader: &mut FrameReader, replica: ReplicaId) -> Result<Reply, Error> {
    let frame = reader.next().await;
    let frame = frame
        .and_then(|frame| frame.ok_or_else(|| NetworkError::Closed("it is done".into())))
        .map_err(|cause| Error::network(replica, cause))?;
    match codec::decode(&frame) {
        Ok(Reply::Log(entries)) => Ok(Reply::Entries(entries.into_iter().map(|it| it.0).collect())),
        reply => reply.map_err(|error| Error::Protocol { replica, problem: error.to_string() }),
    }
}

/// Sends `request` on a connection that has nothing else under way, and gives the reply.
pub(crate) async fn exchange(
    (writer, reader): &mut (FrameWriter, FrameReader),
    replica: ReplicaId,
    request: &Request,
) -> Result<Reply, Error> {
    writer.send(codec::encode(request)).await.map_err(|cause| Error::network(replica, cause))?;
    loop {
        match receive(reader, replica).await? {
            Reply::Credit(_) => {}
            reply => return Ok(reply),
        }
    }
}
