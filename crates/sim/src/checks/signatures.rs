//! What leaves each honest replica under its signature, through all its lives.

use flashorder_types::messages::{Message, Part, PartKind, Verify};
use flashorder_types::{Digest, ReplicaId, Round, View};
use foldhash::HashMap;

use crate::report::{Checked, ensure};

/// Something for which a replica may sign only once.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Slot {
    Segment(u64),
    Header(ReplicaId, Round),
    /// A header's place in its author's chain.
    Position(ReplicaId, u64),
    Vote(View),
    Timeout(View),
}

#[derive(Debug, Default)]
pub(crate) struct Signatures {
    signed: HashMap<(ReplicaId, Slot), Digest>,
    /// A vote names its header only by digest.
    headers: HashMap<Digest, [Slot; 2]>,
}

impl Signatures {
    /// A replica that lost its store cannot learn of a header of its own that no peer voted for, and
    /// replaces it in a later round.
    pub(crate) fn on_wipe(&mut self, replica: ReplicaId) {
        self.signed.retain(|(signer, slot), _| {
            *signer != replica || !matches!(slot, Slot::Position(author, _) if *author == replica)
        });
    }

    pub(crate) fn on_message(
        &mut self,
        from: ReplicaId,
        honest: bool,
        message: &Message,
    ) -> Checked {
        let (signer, slots, digest) = match message {
            Message::Part(it) if it.kind() == PartKind::Segment => {
                (it.author, vec![Slot::Segment(it.index)], Part::digest(it))
            }
            Message::ShortPart(it) if it.rest.part.kind() == PartKind::Segment => {
                (from, vec![Slot::Segment(it.rest.part.index)], it.digest)
            }
            Message::Header(it) | Message::Tip(it) => {
                let (header, digest) = (&it.header, it.digest());
                let author = header.author;
                let slots =
                    [Slot::Header(author, header.round), Slot::Position(author, header.index())];
                self.headers.insert(digest, slots);
                (author, slots.into(), digest)
            }
            Message::HeaderVote(it) => match self.headers.get(&it.header) {
                Some(&slots) => (it.voter, slots.into(), it.header),
                None => return Ok(()),
            },
            Message::Proposal(it) => {
                (it.block.author, vec![Slot::Vote(it.block.view)], it.block.id().contents)
            }
            Message::Vote(it) => (it.voter, vec![Slot::Vote(it.block.view)], it.block.contents),
            Message::Timeout(it) => {
                (it.voter, vec![Slot::Timeout(it.progress.view())], it.digest())
            }
            _ => return Ok(()),
        };
        if !honest || signer != from {
            return Ok(());
        }
        slots.into_iter().try_for_each(|slot| self.on_signature(from, slot, digest))
    }

    fn on_signature(&mut self, from: ReplicaId, slot: Slot, digest: Digest) -> Checked {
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
