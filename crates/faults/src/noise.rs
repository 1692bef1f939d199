//! Liars that send more than the protocol asks for.

use std::time::Duration;

use flashorder_consensus as consensus;
use flashorder_mempool::{batch_store, primary};
use flashorder_replica::wiring::{Input, Route};
use flashorder_types::machine::{Action, Effects, Packet, Recipient};
use flashorder_types::messages::{
    BlockId, Content, Fetch, HeaderVote, Message, Part, PartKind, Run, Vote,
};
use flashorder_types::{Cut, Digest, Height, Signer, Timestamp, Transaction, View};

use crate::lie::Lie;

/// Allows a burst only in a step that sends something anyway, and only so often. Otherwise two
/// liars could keep each other busy with no time passing, and a simulation would never end.
#[derive(Default)]
struct Pace {
    not_before: Timestamp,
}

impl Pace {
    const INTERVAL: Duration = Duration::from_millis(10);

    fn allows(&mut self, effects: &Effects<Route>, now: Timestamp) -> bool {
        let due = now >= self.not_before && packets(effects).next().is_some();
        if due {
            self.not_before = now + Self::INTERVAL;
        }
        due
    }
}

fn packets(effects: &Effects<Route>) -> impl Iterator<Item = &Packet> {
    effects.immediate.iter().chain(&effects.durable).filter_map(|action| match action {
        Action::Send(packet) => Some(packet),
        Action::Emit(_) => None,
    })
}

#[derive(Default)]
pub(crate) struct Replay {
    kept: Vec<Packet>,
    seen: u64,
    pace: Pace,
}

impl Replay {
    const KEPT: usize = 64;
    const BURST: u64 = 4;

    fn keep(&mut self, packet: Packet) {
        let packet = Packet { to: Recipient::Others, ..packet };
        self.seen += 1;
        if self.kept.len() < Self::KEPT {
            self.kept.push(packet);
        } else {
            // Each slot is replaced half as often as the one before, so all ages are kept.
            self.kept[self.seen.trailing_zeros() as usize % Self::KEPT] = packet;
        }
    }
}

impl Lie for Replay {
    fn hear(&mut self, input: Input) -> Vec<Input> {
        let message = match &input {
            Input::BatchStore(batch_store::Input::Received(_, it, _)) => Message::Part(it.share()),
            Input::Primary(primary::Input::Header(it)) => Message::Header(it.share()),
            Input::Primary(primary::Input::Tip(_, it)) => Message::Tip(it.share()),
            Input::Primary(primary::Input::Vote(it)) => Message::HeaderVote(it.share()),
            Input::Primary(primary::Input::Certificate(it)) => Message::Certificate(it.share()),
            Input::Consensus(consensus::Input::Proposal(it)) => Message::Proposal(it.share()),
            Input::Consensus(consensus::Input::Vote(it)) => Message::Vote(it.share()),
            Input::Consensus(consensus::Input::Timeout(it)) => Message::Timeout(it.share()),
            _ => return vec![input],
        };
        self.keep(Packet::new(Recipient::Others, &message));
        vec![input]
    }

    fn say(&mut self, effects: &mut Effects<Route>, now: Timestamp) {
        let fresh: Vec<_> = packets(effects).cloned().collect();
        if !self.kept.is_empty() && self.pace.allows(effects, now) {
            for step in 0..Self::BURST {
                let slot = (self.seen + 17 * step) as usize % self.kept.len();
                effects.durable.push(Action::Send(self.kept[slot].clone()));
            }
        }
        fresh.into_iter().for_each(|packet| self.keep(packet));
    }
}

/// Every message passes verification, so each reaches a stage or the store.
pub(crate) struct Flood {
    signer: Signer,
    sent: u64,
    pace: Pace,
}

impl Flood {
    const BURST: usize = 32;
    /// A view, height and index that no test reaches.
    const FAR: u64 = 1 << 40;

    pub(crate) fn new(signer: &Signer) -> Self {
        Self { signer: signer.clone(), sent: 0, pace: Pace::default() }
    }

    fn next(&mut self, now: Timestamp) -> Message {
        self.sent += 1;
        let (author, far) = (self.signer.id(), Self::FAR + self.sent);
        let digest = Digest::of("flood", &far);
        let everything = |run| Message::Fetch(Fetch { run, from: 0, count: u64::MAX });
        match self.sent % Self::BURST as u64 {
            0 => everything(Run::Blocks),
            1 => everything(Run::Parts(PartKind::Batch, author)),
            2..8 => Message::Holds(Cut(vec![far; self.signer.committee().size()]).into()),
            8..16 => Message::HeaderVote(HeaderVote::new(digest, &self.signer).into()),
            16..24 => {
                let block = BlockId { view: View(far), height: Height(far), contents: digest };
                Message::Vote(Vote::new(block, &self.signer).share())
            }
            _ => {
                let size = self.signer.committee().limits().max_payload_bytes.min(4 << 10);
                let body = Transaction::new(vec![0; size], now.millis() + 1_000);
                let content = Content::Batch(vec![body]);
                Message::Part(Part { author, index: far, previous: digest, content }.into())
            }
        }
    }
}

impl Lie for Flood {
    fn say(&mut self, effects: &mut Effects<Route>, now: Timestamp) {
        if self.pace.allows(effects, now) {
            for _ in 0..Self::BURST {
                effects.send_durable(Recipient::Others, &self.next(now));
            }
        }
    }
}
