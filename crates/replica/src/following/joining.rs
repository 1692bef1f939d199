//! A new member's first step: learning what was pending when the old committee handed over.
//!
//! It never received those transactions. If it logged whatever reached it first, a front-runner could
//! use it as one more liar. So it asks every old member for its [carry](crate::crossing), and merges n − f
//! of them as `flashorder-majority` would. The honest ones outnumber the rest, so its log starts by agreeing
//! with them wherever they agree with each other, cycles aside.

use std::collections::BTreeMap;
use std::sync::Arc;

use flashorder_ordering::release::Rule;
use flashorder_ordering::{Engine, FlashOrderMajority, Protection, Window};
use flashorder_types::epoch::Lineage;
use flashorder_types::machine::Effects;
use flashorder_types::messages::{Carry, Message, Pull, Wanted};
use flashorder_types::{Committee, Timestamp, Transaction, Tuning, TxId, earliest};
use foldhash::{HashMap, HashSet};

use super::Turns;
use crate::crossing::{MAX_CARRY_BYTES, entry, fitting};
use crate::wiring::{Event, Input, Route};
use crate::{Membership, Stage};

/// What one old member has sent so far.
#[derive(Default)]
struct Received {
    transactions: Vec<Transaction>,
    bytes: usize,
    next: u64,
    is_whole: bool,
    /// When the last stretch came.
    advanced: Timestamp,
}

impl Received {
    /// Adds the next stretch, unless it is beyond what an honest member carries.
    fn add(&mut self, stretch: &Carry, most: usize, now: Timestamp) -> bool {
        let Carry { index, is_last, transactions } = stretch;
        let bytes = self.bytes + transactions.iter().map(|it| it.payload().len()).sum::<usize>();
        let fits = bytes <= MAX_CARRY_BYTES && self.transactions.len() + transactions.len() <= most;
        let is_next =
            !self.is_whole && *index == self.next && (*is_last || !transactions.is_empty());
        if fits && is_next {
            self.transactions.extend_from_slice(transactions);
            (self.bytes, self.next, self.is_whole) = (bytes, self.next + 1, *is_last);
            self.advanced = now;
        }
        fits && is_next
    }
}

pub(crate) struct Joining {
    tuning: Tuning,
    lineage: Lineage,
    old: Arc<Committee>,
    /// By source, for those that were members of the old committee.
    carries: BTreeMap<usize, Received>,
    /// By source, for those that are members of the new one: whether it votes already.
    voting: BTreeMap<usize, bool>,
    turns: Turns,
    /// When everything that was pending has expired.
    expired: Timestamp,
    /// Since when so many members vote without us that the removed ones may have gone.
    outvoted: Option<Timestamp>,
    is_done: bool,
}

impl Joining {
    pub(crate) fn new(membership: &Membership, tuning: &Tuning) -> Self {
        let (lineage, before) = (membership.lineage.clone(), membership.committee.epoch() - 1);
        let ended = lineage.since(before)[0].certified.checkpoint;
        let old = lineage.at(ended.height).clone();
        let among = |committee| {
            let places = membership.sources_among(committee).into_iter().enumerate();
            places.filter_map(|(source, place)| place.map(|_| source))
        };
        Self {
            tuning: tuning.clone(),
            carries: among(&old).map(|source| (source, Received::default())).collect(),
            voting: among(&membership.committee).map(|source| (source, false)).collect(),
            turns: Turns::new(membership.sources.len(), 5 * tuning.fetch_delay),
            expired: ended.time + old.limits().memory(),
            outvoted: None,
            is_done: false,
            lineage,
            old,
        }
    }

    fn on_message(&mut self, source: usize, message: &Message, now: Timestamp) {
        let new = self.lineage.newest().clone();
        match message {
            Message::Carry(stretch) => {
                let received = self.carries.get_mut(&source);
                if received.is_some_and(|it| {
                    it.add(stretch, new.limits().max_unready, now) && !it.is_whole
                }) {
                    self.turns.answered(source, now);
                }
            }
            Message::Voting(epoch) if *epoch == new.epoch() => {
                self.voting.entry(source).and_modify(|votes| *votes = true);
                // The removed members may leave on a quorum's word, and f of those may have lied.
                if self.voting.values().filter(|votes| **votes).count()
                    >= new.quorum() - new.faults()
                {
                    self.outvoted.get_or_insert(now);
                }
            }
            _ => {}
        }
    }

    /// When to go on without n − f whole carries. We stay while more than f old members are still sending, so
    /// liars alone cannot keep us. If the honest ones are all there, n − 2f of theirs are whole by then.
    fn give_up(&self) -> Timestamp {
        let Some(outvoted) = self.outvoted else { return self.expired };
        let mut advanced: Vec<_> = self.carries.values().map(|it| it.advanced).collect();
        advanced.sort_unstable();
        let sending = advanced.into_iter().nth_back(self.old.faults()).unwrap_or_default();
        self.expired.min(outvoted.max(sending) + self.tuning.catch_up_delay)
    }

    fn reload(&mut self, effects: &mut Effects<Route>) {
        self.is_done = true;
        effects.emit_durable(Event::Reload.into());
    }
}

impl Stage for Joining {
    fn handle(&mut self, input: Input, now: Timestamp) -> Effects<Route> {
        let (Input::Answer(source, messages), false) = (input, self.is_done) else {
            return Effects::default();
        };
        self.turns.answered(source, now + self.tuning.header_interval);
        for message in &messages {
            if let Message::Handover(handover) = message
                && self.lineage.extend(handover)
            {
                let mut effects = Effects::default();
                effects.put(handover.key(), message);
                self.reload(&mut effects);
                return effects;
            }
            self.on_message(source, message, now);
        }
        self.wake(now)
    }

    fn wake(&mut self, now: Timestamp) -> Effects<Route> {
        let (mut effects, new) = (Effects::default(), self.lineage.newest().clone());
        if self.is_done {
            return effects;
        }
        let whole = self.carries.values().filter(|it| it.is_whole).count();
        if whole >= self.old.quorum() || now >= self.give_up() {
            // The start of a carry is what its member had received at some earlier time, so it counts too.
            let carries: Vec<_> = self.carries.values().map(|it| &it.transactions[..]).collect();
            effects.writes.extend(entry(&fitting(merge(&carries, &self.old), &new, now)));
            self.reload(&mut effects);
            return effects;
        }
        for source in (0..self.turns.due.len()).filter(|source| self.turns.take(*source, now)) {
            let lacking = self.carries.get(&source).filter(|it| !it.is_whole);
            let wanted = lacking.map_or(Wanted::Nothing, |it| Wanted::Carry(new.epoch(), it.next));
            effects.emit(Event::ask(source, Pull { known: new.epoch(), wanted }).into());
        }
        effects
    }

    fn deadline(&self) -> Option<Timestamp> {
        earliest([self.turns.deadline(), Some(self.give_up())]).filter(|_| !self.is_done)
    }
}

/// The transactions that more than f of the `old` members' `carries` hold, with their majorities kept.
fn merge(carries: &[&[Transaction]], old: &Committee) -> Vec<Transaction> {
    let (mut numbers, mut held) = (HashMap::<TxId, u32>::default(), Vec::new());
    let mut rows = vec![Vec::new(); old.size()];
    for (row, carry) in rows.iter_mut().zip(carries) {
        let mut seen = HashSet::default();
        for body in carry.iter().filter(|body| seen.insert(body.id())) {
            let number = *numbers.entry(body.id()).or_insert(held.len() as u32);
            if number as usize == held.len() {
                held.push((body, 0));
            }
            held[number as usize].1 += 1;
            row.push(number);
        }
    }
    let wanted: Vec<_> = held.iter().map(|(_, holders)| *holders > old.faults()).collect();
    rows.iter_mut().for_each(|row| row.retain(|&number| wanted[number as usize]));

    let (params, longest) = (&old.rules().params, old.limits().max_window);
    let windows = Rule::new(Protection::Majority).release(&rows, &wanted, params, longest).windows;
    let ordered = windows.iter().flat_map(|members| {
        let places: HashMap<_, u32> = members.iter().zip(0..).collect();
        let restrict =
            |row: &Vec<u32>| row.iter().filter_map(|it| places.get(it).copied()).collect();
        let window = Window::new(members.len(), rows.iter().map(restrict).collect());
        let window = window.expect("the rows have no repeats, and the rule bounds the window");
        let order = FlashOrderMajority.order(&window, params).expect("it needs nothing but rows");
        order.sequence().iter().map(|&place| members[place as usize]).collect::<Vec<_>>()
    });
    ordered.map(|number| held[number as usize].0.clone()).collect()
}

#[cfg(test)]
mod tests {
    use flashorder_ordering::Params;
    use flashorder_types::{Component, Member, Rules, SigningKey};

    use super::*;

    #[test]
    fn a_lying_carry_can_neither_reorder_nor_add_to_what_the_honest_ones_agree_on() {
        let member =
            |seed| Member::new(SigningKey::from_bytes(&[seed; 32]).verifying_key(), "", "");
        let mut rules = Rules::new(Params::new(5, 1), Component::named("a"), Component::named("b"));
        rules.limits.max_window = 16;
        let old = Committee::new((1..=5).map(member).collect(), rules).unwrap();
        let sent: Vec<_> = (0..100u8).map(|it| Transaction::new(vec![it], 1)).collect();
        let mut lie = vec![Transaction::new("front-run", 1); 2];
        lie.extend(sent.iter().rev().cloned());
        // The honest members stopped at different places.
        let merged = merge(&[&lie, &sent[..90], &sent[..70], &sent[..80]], &old);
        assert_eq!(merged[..80], sent[..80]);
        assert_eq!(merged.len(), 90);
        // So few are enough for what all the honest ones have.
        assert_eq!(merge(&[&lie, &sent, &sent], &old), sent);
    }
}
