//! Sending our own parts: short to the peers that see the transactions that we see, and whole to
//! the rest.
//!
//! A client that leaves a replica out makes it fetch each part that refers to that transaction. So a
//! peer that has had to is sent whole parts for a time, which doubles while that keeps happening.

use flashorder_types::machine::{Action, Effects, Packet, Recipient};
use flashorder_types::messages::{Message, Part, Reference, ShortPart, Verified, reference};
use flashorder_types::probation::{Probation, Terms};
use flashorder_types::{Timestamp, Version};

use super::{BatchStore, Output};

/// A part that would shrink by fewer bytes than this is sent whole, and so can never have to wait.
const LEAST_SAVING: usize = 512;
/// In microseconds, for how long a peer is sent whole parts.
const TERMS: Terms = Terms { first: 500_000, doublings: 9, forgiveness: 30_000_000 };

/// How one peer is to be sent our parts.
#[derive(Clone, Debug, Default)]
pub(super) struct Reader {
    knows_short_parts: bool,
    whole_parts: Probation,
}

impl Reader {
    pub(super) fn supports(&mut self, version: Version) {
        self.knows_short_parts = version >= Version::THIRD;
    }

    pub(super) fn could_not_resolve(&mut self, now: Timestamp) {
        self.whole_parts.begin(now.0, TERMS);
    }

    fn takes_short(&self, now: Timestamp) -> bool {
        self.knows_short_parts && self.whole_parts.is_over(now.0)
    }
}

impl BatchStore {
    /// Stores a part of ours, and sends it once it is durable. Peers keep the first that they get for
    /// a position, so we must never make another.
    pub(super) fn publish(
        &mut self,
        part: &Verified<Part>,
        now: Timestamp,
        effects: &mut Effects<Output>,
    ) {
        let (rest, found) = self.inbox.abridge(part);
        self.store(part, (&rest, &found), || part.whole(), effects);

        let size = rest.part.entry_bytes() + size_of::<Reference>() * found.len();
        let is_worth = size + LEAST_SAVING <= part.entry_bytes();
        let peers = self.signer.committee().replicas().filter(|it| *it != self.signer.id());
        let (short, long): (Vec<_>, Vec<_>) =
            peers.partition(|peer| is_worth && self.readers[peer.index()].takes_short(now));
        let mut send = |peers: &[_], message: Message| {
            let packet = Packet::new(Recipient::Others, &message);
            if peers.len() + 1 == self.readers.len() {
                return effects.durable.push(Action::Send(packet));
            }
            let packets =
                peers.iter().map(|&it| Packet { to: Recipient::One(it), ..packet.clone() });
            effects.durable.extend(packets.map(Action::Send));
        };
        if !long.is_empty() {
            send(&long, Message::Part(part.share()));
        }
        if !short.is_empty() {
            let bodies = found.iter().filter_map(|it| self.inbox.get(*it));
            let references = bodies.map(|body| reference(body.id())).collect();
            let part = ShortPart { digest: part.digest(), rest, references };
            send(&short, Message::ShortPart(part.into()));
        }
    }
}
