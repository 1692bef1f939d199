//! A liar with no script. It runs the honest stages, and for each message and each peer the seed
//! decides whether to send, withhold, delay, repeat or vary it.
//!
//! Choices made afresh for every message would average out to a lossy link. So each liar first draws
//! a *habit* for each kind of message: which peers it cheats, how often, and perhaps always how.

use std::mem::{Discriminant, discriminant};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use flashorder_types::messages::{
    Block, Content, HeaderVote, Lane, Message, Observations, Part, SignedHeader, Vote,
};
use flashorder_types::{Digest, ReplicaId, Signer, Timestamp, codec};
use rand::Rng;
use rand::seq::{IndexedMutRandom, IndexedRandom, SliceRandom};

use crate::network::Frame;
use crate::{Micros, Random, any_scale};

#[derive(Clone, Copy, Debug)]
enum Trick {
    Withhold,
    Delay,
    Repeat,
    /// Sends something else that is validly signed.
    Vary,
    /// Sends one variation after another.
    KeepVarying,
}

const TRICKS: [Trick; 6] = {
    use Trick::*;
    [Withhold, Withhold, Delay, Repeat, Vary, KeepVarying]
};

#[derive(Debug)]
struct Habit {
    kind: Discriminant<Message>,
    /// For each peer, the chance that a message to it is tampered with.
    chances: Vec<f64>,
    trick: Option<Trick>,
    /// The longest delay, and the longest time between copies.
    pause: Micros,
    /// The most copies.
    copies: u64,
}

#[derive(Debug)]
pub(crate) struct Erratic {
    signer: Signer,
    /// The chance that it cheats with any given kind of message.
    mischief: f64,
    /// For each peer, how much it deserves to be cheated. So several habits often share a victim.
    grudges: Vec<f64>,
    longest_pause: Micros,
    habits: Vec<Habit>,
}

impl Erratic {
    pub(crate) fn epoch(&self) -> u32 {
        self.signer.committee().epoch()
    }

    pub(crate) fn new(signer: &Signer, longest_pause: Micros, random: &mut Random) -> Self {
        Self {
            signer: signer.clone(),
            mischief: random.random_range(0.1..0.7),
            grudges: signer.committee().replicas().map(|_| random.random()).collect(),
            longest_pause,
            habits: Vec::new(),
        }
    }

    fn habit(&mut self, message: &Message, random: &mut Random) -> &Habit {
        let kind = discriminant(message);
        let place = self.habits.iter().position(|habit| habit.kind == kind).unwrap_or_else(|| {
            let chance = *[1.0, 1.0, 0.75, 0.3].choose(random).expect("there are choices");
            let chance = if random.random_bool(self.mischief) { chance } else { 0.0 };
            let spared = random.random_range(-0.3..1.0);
            self.habits.push(Habit {
                kind,
                chances: self
                    .grudges
                    .iter()
                    .map(|it| if *it > spared { chance } else { 0.0 })
                    .collect(),
                trick: TRICKS.choose(random).copied().filter(|_| random.random_ratio(3, 4)),
                pause: any_scale(1_000, self.longest_pause, random),
                copies: any_scale(2, 24, random),
            });
            self.habits.len() - 1
        });
        &self.habits[place]
    }

    /// What `peer` is sent in place of `frame`, each with how long it is held back.
    pub(crate) fn tamper(
        &mut self,
        peer: ReplicaId,
        lane: Lane,
        frame: &Rc<Frame>,
        random: &mut Random,
    ) -> Vec<(Micros, Rc<Frame>)> {
        let Ok(message) = &frame.message else { return Vec::new() };
        let habit = self.habit(message, random);
        if !random.random_bool(habit.chances[peer.index()]) {
            return vec![(0, frame.clone())];
        }
        let trick = habit.trick.unwrap_or_else(|| TRICKS[random.random_range(0..TRICKS.len())]);
        let (pause, copies) = (random.random_range(habit.pause / 2..=habit.pause), habit.copies);
        // Each varied answer may draw another request, and nothing here limits a link's bandwidth.
        let copies = if lane == Lane::Sync { 2 } else { copies };
        let mut varied = || Frame::new(codec::encode(&self.vary(message, random)));
        match trick {
            Trick::Withhold => Vec::new(),
            Trick::Delay => vec![(pause, frame.clone())],
            Trick::Repeat => (0..copies).map(|copy| (copy * pause, frame.clone())).collect(),
            Trick::Vary => vec![(0, varied())],
            Trick::KeepVarying => (0..copies).map(|copy| (copy * pause, varied())).collect(),
        }
    }

    /// `message` with something changed, and signed again. Others' signatures cannot be forged, so
    /// some messages stay as they are.
    fn vary(&self, message: &Message, random: &mut Random) -> Message {
        let signer = &self.signer;
        let mut message = message.clone();
        match &mut message {
            Message::Part(part) if part.author == signer.id() => {
                *part = self.vary_part(part, random).into()
            }
            Message::ShortPart(short) => {
                let references = &mut Arc::make_mut(short).references;
                match random.random() {
                    true => references.shuffle(random),
                    false => references.choose_mut(random).into_iter().for_each(|it| it[0] ^= 1),
                }
            }
            Message::Header(signed) | Message::Tip(signed)
                if signed.header.author == signer.id() =>
            {
                let mut header = signed.header.clone();
                let (span, parent) = (
                    random.random_range(0..2usize),
                    random.random_range(0..header.parents.0.len()),
                );
                match random.random_range(0..5) {
                    0 => drop(header.spans[span].digests.pop()),
                    1 => header.parents.0[parent] += any_scale(1, 1_000, random),
                    2 => header.time = header.time.map(|time| shifted(time, random)),
                    _ => header.spans[span].digests.push(Digest(random.random())),
                }
                *signed = SignedHeader::new(header, signer).share();
            }
            Message::HeaderVote(vote) => {
                *vote = HeaderVote::new(Digest(random.random()), signer).into()
            }
            Message::Holds(cut) => {
                let mut boast = (**cut).clone();
                boast.0.iter_mut().for_each(|count| *count += any_scale(1, 1_000, random) - 1);
                *cut = boast.into();
            }
            Message::Proposal(proposal) => {
                let mut other = (**proposal).clone();
                vary_block(&mut other.block, random);
                other.signature = Vote::new(other.block.id(), signer).signature;
                *proposal = other.into();
            }
            Message::Optimistic(block) => vary_block(Arc::make_mut(block), random),
            Message::Vote(vote) if random.random() => {
                let author = random.random_range(0..signer.committee().size() as u16);
                message = Message::Lacking(vote.block.view, ReplicaId(author));
            }
            Message::Vote(vote) => {
                let mut block = vote.block;
                block.contents = Digest(random.random());
                *vote = Vote::new(block, signer).share();
            }
            Message::Fetch(fetch) => fetch.count = any_scale(1, 1_000, random),
            Message::Progress(progress) => message = Message::Overdue(progress.view()),
            Message::TipStored(_) if random.random() => message = Message::Unresolved,
            Message::TipStored(index) => *index += 1,
            Message::Supports(version) => version.0 = random.random_range(0..5),
            Message::CheckpointVote(_) => message = Message::Rejoining { needs_round: true },
            _ => {}
        }
        message
    }

    fn vary_part(&self, part: &Part, random: &mut Random) -> Part {
        let Some(observations) = part.observations() else {
            let mut bodies = part.transactions().to_vec();
            bodies.shuffle(random);
            bodies.truncate(random.random_range(1..=bodies.len()));
            return Part { content: Content::Batch(bodies), ..part.clone() };
        };
        let (mut entries, mut other) =
            (Vec::from_iter(observations.iter()), Observations::default());
        entries.shuffle(random);
        entries.into_iter().for_each(|(id, time)| other.push(id, shifted(time, random)));
        Part::clone(&Part::segment(&self.signer, part.index, part.previous, other))
    }
}

fn vary_block(block: &mut Block, random: &mut Random) {
    let author = ReplicaId(random.random_range(0..block.cut.0.len() as u16));
    match random.random_range(0..5) {
        0 => {
            block.tips.retain(|tip| tip.author != author);
            block.cut[author] = (block.cut[author] + 1).saturating_sub(random.random_range(0..3));
        }
        1 => block.tips.choose_mut(random).into_iter().for_each(|tip| tip.digest.0[0] ^= 1),
        2 => block.tips.clear(),
        _ => block.time = shifted(block.time, random),
    }
}

/// `time`, moved either way by up to ten seconds.
fn shifted(time: Timestamp, random: &mut Random) -> Timestamp {
    let shift = Duration::from_micros(any_scale(1, 10_000_000, random));
    if random.random() { time + shift } else { time.before(shift) }
}
