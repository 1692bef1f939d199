//! What leaves each honest replica under its signature, through all its lives.

use flashorder_types::messages::{Message, Part, PartKind, Verify};
use flashorder_types::{Digest, ReplicaId, Round, View, codec};
use foldhash::HashMap;

use crate::report::{Checked, ensure};

/// Something for which a replica may sign only once.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Slot {
    Segment(u64),
    Header(ReplicaId, Round),
    Vote(View),
    Timeout(View),
}

#[derive(Debug, Default)]
pub(crate) struct Signatures {
    signed: HashMap<(ReplicaId, Slot), Digest>,
    /// A vote names its header only by digest.
    headers: HashMap<Digest, Slot>,
}

impl Signatures {
    pub(crate) fn on_frame(&mut self, from: ReplicaId, honest: bool, frame: &[u8]) -> Checked {
        let Ok(message) = codec::decode(frame) else { return Ok(()) };
        let (signer, slot, digest) = match message {
            Message::Part(it) if it.kind() == PartKind::Segment => {
                (it.author, Slot::Segment(it.index), Part::digest(&it))
            }
            Message::Header(it) => {
                let (slot, digest) = (Slot::Header(it.header.author, it.header.round), it.digest());
                self.headers.insert(digest, slot);
                (it.header.author, slot, digest)
            }
            Message::HeaderVote(it) => match self.headers.get(&it.header) {
                Some(&slot) => (it.voter, slot, it.header),
                None => return Ok(()),
            },
            Message::Proposal(it) => {
                (it.block.author, Slot::Vote(it.block.view), it.block.id().contents)
            }
            Message::Vote(it) => (it.voter, Slot::Vote(it.block.view), it.block.contents),
            Message::Timeout(it) => (it.voter, Slot::Timeout(it.progress.view()), it.digest()),
            _ => return Ok(()),
        };
        if !honest || signer != from {
            return Ok(());
        }
        match (self.signed.insert((from, slot), digest), slot) {
            (Some(earlier), _) => {
                ensure!(
                    earlier == digest,
                    OneSignature,
                    "replica {from} signed twice for {slot:?}"
                );
            }
            (None, Slot::Vote(view)) => ensure!(
                !self.signed.contains_key(&(from, Slot::Timeout(view))),
                OneSignature,
                "replica {from} voted in view {view} after giving up on it"
            ),
            (None, _) => {}
        }
        Ok(())
    }
}
