//! Liars that sign two messages where the protocol allows one.

use std::mem;
use std::time::Duration;

use flashorder_replica::wiring::Route;
use flashorder_types::machine::{Action, Effects, Packet, Recipient};
use flashorder_types::messages::{Message, Observations, Part, SignedHeader};
use flashorder_types::{Digest, Signer, Timestamp};

use crate::leading::{redate, withhold_optimistic};
use crate::lie::{Lie, sent};
use crate::observations::reversed;

const TICK: Duration = Duration::from_micros(1);

/// Splits each broadcast of a segment, header or proposal between the original and a twin. One peer
/// is then sent the version that it lacks, so that there is always a witness.
pub(crate) struct Equivocate {
    signer: Signer,
    /// How many it has split. The sides rotate with this.
    turn: usize,
}

impl Equivocate {
    pub(crate) fn new(signer: &Signer) -> Self {
        Self { signer: signer.clone(), turn: 0 }
    }

    /// A message that conflicts with `original`, and how many peers get it instead.
    fn twin(&self, original: &Message) -> Option<(Message, usize)> {
        let committee = self.signer.committee();
        // With only f misled, the original still gets its certificate. With half, neither does.
        let (few, half) = (committee.faults(), committee.size() / 2);
        let either = if self.turn.is_multiple_of(2) { few } else { half };
        Some(match original {
            Message::Part(part) => {
                // Later times make it differ even when it holds a single id.
                let mut other = Observations::default();
                for (id, time) in reversed(part.observations()?).iter() {
                    other.push(id, time + TICK);
                }
                let twin = Part::segment(&self.signer, part.index, part.previous, other);
                (Message::Part(twin.share()), either)
            }
            Message::Header(signed) | Message::Tip(signed) => {
                let mut header = signed.header.clone();
                if header.spans.iter_mut().find_map(|span| span.digests.pop()).is_none() {
                    header.spans[0].digests.push(Digest::of("no batch", &header.round));
                }
                // An author goes on only from a certified header, so an even split would be its last.
                let twin = SignedHeader::new(header, &self.signer).share();
                let is_tip = matches!(original, Message::Tip(_));
                (if is_tip { Message::Tip(twin) } else { Message::Header(twin) }, few)
            }
            Message::Proposal(proposal) => {
                let twin = redate(proposal, proposal.block.time + TICK, &self.signer);
                (Message::Proposal(twin.share()), either)
            }
            _ => return None,
        })
    }
}

impl Lie for Equivocate {
    fn say(&mut self, effects: &mut Effects<Route>, _: Timestamp) {
        withhold_optimistic(effects);
        for action in mem::take(&mut effects.durable) {
            let to_all = matches!(&action, Action::Send(packet) if packet.to == Recipient::Others);
            let original = sent(&action).filter(|_| to_all);
            let Some(((twin, misled), original)) =
                original.and_then(|original| Some((self.twin(&original)?, original)))
            else {
                effects.durable.push(action);
                continue;
            };
            let replicas = self.signer.committee().replicas();
            let mut peers: Vec<_> = replicas.filter(|peer| *peer != self.signer.id()).collect();
            let shift = self.turn.checked_rem(peers.len()).unwrap_or(0);
            peers.rotate_left(shift);
            self.turn += 1;

            let sides = peers.iter().enumerate();
            let sides =
                sides.map(|(rank, peer)| (peer, if rank < misled { &twin } else { &original }));
            for (peer, message) in sides.chain(peers.last().map(|witness| (witness, &twin))) {
                effects.durable.push(Action::Send(Packet::new(Recipient::One(*peer), message)));
            }
        }
    }
}
