//! Sending our own parts: short to the peers that see the transactions that we see, and whole to
//! the rest.
//!
//! A client that leaves a replica out makes it fetch each part that refers to that transaction. So a
//! peer that has had to is sent whole parts for a time, which doubles while that keeps happening.

use std::time::Duration;

use flashorder_types::machine::{Action, Effects, Packet, Recipient};
use flashorder_types::messages::{Message, Part, Reference, ShortPart, Verified, reference};
use flashorder_types::{Timestamp, Version};

use super::storing::whole;
use super::{Depot, Output};

/// A part that would shrink by fewer bytes than this is sent whole, and so can never have to wait.
const LEAST_SAVING: usize = 512;
/// How long a peer is sent whole parts after a first failure,
const FIRST_PERIOD: Duration = Duration::from_millis(500);
/// how often that doubles,
const MAX_STRIKES: u32 = 9;
/// and how long it must then do without a failure for each doubling to be undone.
const FORGIVENESS: Duration = Duration::from_secs(30);

/// How one peer is to be sent our parts.
#[derive(Clone, Debug, Default)]
pub(super) struct Reader {
    knows_short_parts: bool,
    whole_until: Timestamp,
    strikes: u32,
}

impl Reader {
    pub(super) fn supports(&mut self, version: Version) {
        self.knows_short_parts = version >= Version::THIRD;
    }

    pub(super) fn could_not_resolve(&mut self, now: Timestamp) {
        if now >= self.whole_until {
            let clean = now.since(self.whole_until).as_secs() / FORGIVENESS.as_secs();
            let strikes = self.strikes.saturating_sub(u32::try_from(clean).unwrap_or(u32::MAX));
            self.whole_until = now + FIRST_PERIOD * (1 << strikes);
            self.strikes = MAX_STRIKES.min(strikes + 1);
        }
    }

    fn takes_short(&self, now: Timestamp) -> bool {
        self.knows_short_parts && now >= self.whole_until
    }
}

impl Depot {
    /// Stores a part of ours, and sends it once it is durable. Peers keep the first that they get for
    /// a position, so we must never make another.
    pub(super) fn publish(
        &mut self,
        part: &Verified<Part>,
        now: Timestamp,
        effects: &mut Effects<Output>,
    ) {
        let (rest, found) = self.inbox.abridge(part);
        self.store(part, (&rest, &found), || whole(part), effects);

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
