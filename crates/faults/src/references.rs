//! Liars that abuse short parts.

use flashorder_mempool::batch_store;
use flashorder_replica::wiring::{Input, Route};
use flashorder_types::Timestamp;
use flashorder_types::machine::{Action, Effects, Packet};
use flashorder_types::messages::{Message, Remainder, ShortPart, Verify, reference};

use crate::lie::{Lie, sent};

/// Makes the batch store send all its parts whole, for another lie to work on.
pub(crate) struct Whole;

impl Lie for Whole {
    fn hear(&mut self, input: Input) -> Vec<Input> {
        match input {
            Input::BatchStore(batch_store::Input::Supports(..)) => Vec::new(),
            other => vec![other],
        }
    }
}

/// Sends every part short, whatever its peers ask for. In turn, its last reference names nothing,
/// its references are in the wrong order, and they are right. It does answer requests for the whole.
#[derive(Default)]
pub(crate) struct FalseReferences {
    turn: usize,
}

impl Lie for FalseReferences {
    fn say(&mut self, effects: &mut Effects<Route>, _: Timestamp) {
        for action in &mut effects.durable {
            let (Some(Message::Part(part)), Action::Send(packet)) = (sent(action), action) else {
                continue;
            };
            let mut references = Vec::new();
            let rest = Remainder::of(&part, |id| {
                references.push(reference(id));
                true
            });
            match self.turn % 3 {
                0 => references.last_mut().into_iter().for_each(|last| last[0] ^= 1),
                1 => references.reverse(),
                _ => {}
            }
            self.turn += 1;
            let short = ShortPart { digest: part.digest(), rest, references };
            *packet = Packet::new(packet.to, &Message::ShortPart(short.into()));
        }
    }
}
