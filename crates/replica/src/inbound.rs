//! The one door through which peers' frames reach the stages.

use bytes::Bytes;
use flashorder_checkpointer as checkpointer;
use flashorder_consensus as consensus;
use flashorder_mempool::{batch_store, primary, worker};
use flashorder_types::codec::{self, DecodeError};
use flashorder_types::messages::{Invalid, Message, Run, Verified};
use flashorder_types::{Committee, Cut, ReplicaId};

use crate::wiring::{Event, Route};

/// Why a frame was dropped. No honest replica sends such a frame.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Rejected {
    /// It is not a message.
    #[error(transparent)]
    Undecodable(#[from] DecodeError),
    /// It fails its checks.
    #[error(transparent)]
    Invalid(#[from] Invalid),
}

/// Decodes and verifies a frame from the member `from`, and says where it goes.
///
/// This is where hashes and signatures are checked. It needs no stage's state, so a driver can run
/// it on any thread.
pub fn receive(committee: &Committee, from: ReplicaId, frame: &Bytes) -> Result<Route, Rejected> {
    receive_decoded(committee, from, codec::decode(frame)?, frame)
}

/// As [`receive`], for a driver that has decoded `frame` to `message` already.
pub fn receive_decoded(
    committee: &Committee,
    from: ReplicaId,
    message: Message,
    frame: &Bytes,
) -> Result<Route, Rejected> {
    use checkpointer::Input as Checkpointer;
    use consensus::Input as Consensus;
    use primary::Input as Primary;

    Ok(match message {
        Message::Part(it) => {
            batch_store::Input::Received(from, Verified::new(it, committee)?, frame.clone()).into()
        }
        Message::ShortPart(it) if it.rest.part.author != from => {
            return Err(Invalid("a short part comes from another than its author").into());
        }
        Message::ShortPart(it) => batch_store::Input::Short(Verified::new(it, committee)?).into(),
        Message::Unresolved => batch_store::Input::Unresolved(from).into(),
        Message::PackedPart(_) => return Err(Invalid("a part is packed as in a store").into()),
        Message::Pull(_) | Message::Handover(_) | Message::Voting(_) | Message::Carry(_) => {
            return Err(Invalid("it belongs on the client port").into());
        }
        Message::Header(it) if it.header.author != from => {
            return Err(Invalid("a header comes from another than its author").into());
        }
        Message::Header(it) => Primary::Header(Verified::new(it, committee)?).into(),
        Message::HeaderVote(it) => Primary::Vote(Verified::new(it, committee)?).into(),
        Message::Certificate(it) => Primary::Certificate(Verified::new(it, committee)?).into(),
        Message::Holds(it) => {
            Primary::Claimed(from, Cut::clone(&*Verified::<Cut>::new(it, committee)?)).into()
        }
        Message::Fetch(fetch) if fetch.run == Run::RollCall => {
            Primary::RollCall(from, fetch).into()
        }
        Message::Fetch(fetch) => Event::Serve(from, fetch).into(),
        Message::Proposal(it) => Consensus::Proposal(Verified::new(it, committee)?).into(),
        Message::Vote(it) => Consensus::Vote(Verified::new(it, committee)?).into(),
        Message::Timeout(it) => Consensus::Timeout(Verified::new(it, committee)?).into(),
        Message::Progress(it) => Consensus::Progress(from, Verified::new(it, committee)?).into(),
        Message::FetchBlocks(height, it) => {
            Consensus::FetchBlocks(from, height, Verified::new(it, committee)?).into()
        }
        Message::Block(it) => Consensus::Block(Verified::new(it, committee)?).into(),
        Message::CheckpointVote(it) => {
            Checkpointer::Vote(from, Verified::new(it, committee)?).into()
        }
        Message::Checkpoint(it) => Checkpointer::Certified(Verified::new(it, committee)?).into(),
        Message::Chunk(it) => Checkpointer::Chunk(from, Verified::new(it, committee)?).into(),
        Message::Page(it) => Checkpointer::Page(from, Verified::new(it, committee)?).into(),
        Message::Attendance(it) => {
            Checkpointer::Attendance(from, Verified::new(it, committee)?).into()
        }
        Message::Supports(version) => Consensus::Supports(from, version).into(),
        Message::Overdue(view) => Consensus::Overdue(from, view).into(),
        Message::Rejoining { needs_round } => Checkpointer::Rejoining(from, needs_round).into(),
        Message::Admitted => Checkpointer::Admitted(from).into(),
        Message::Tip(it) => Primary::Tip(from, Verified::new(it, committee)?).into(),
        Message::TipStored(index) => Primary::TipStored(from, index).into(),
        Message::Optimistic(it) if it.author != from => {
            return Err(Invalid("an unsigned block comes from another than its author").into());
        }
        Message::Optimistic(it) => Consensus::Optimistic(Verified::new(it, committee)?).into(),
        Message::Lacking(_, author) if author.index() >= committee.size() => {
            return Err(Invalid("it names a replica outside the committee").into());
        }
        Message::Lacking(view, author) => Consensus::Lacking(from, view, author).into(),
    })
}

/// Who must hear that a peer has connected, or has gone.
pub fn link_changed(peer: ReplicaId, up: bool) -> Vec<Route> {
    let mut routes = vec![worker::Input::Link(peer, up).into()];
    if up {
        routes.push(primary::Input::LinkUp(peer).into());
        routes.push(consensus::Input::LinkUp(peer).into());
        routes.push(checkpointer::Input::LinkUp(peer).into());
    } else {
        routes.push(checkpointer::Input::LinkDown(peer).into());
    }
    routes
}
