//! Filling in peers' short parts from the inbox.
//!
//! A client's copy of a transaction may reach us a little after a part that refers to it, so the part
//! waits. If the copy does not come, or the references lead to other transactions than were meant, we
//! fetch the part whole and tell its author. Only the whole part is verified, stored or voted for.

use flashorder_types::Timestamp;
use flashorder_types::machine::{Effects, Recipient};
use flashorder_types::messages::{Fetch, Message, Part, PartKind, Run, ShortPart, Verified};

use super::inbox::{Inbox, Location};
use super::{BatchStore, Output};

/// A short part that is not yet filled in.
#[derive(Debug)]
pub(super) struct Unresolved {
    short: Verified<ShortPart>,
    /// Where its first references lead.
    found: Vec<Location>,
    pub(super) due: Timestamp,
}

impl Unresolved {
    /// Resolves as many more references as it can, and says whether that was all of them.
    fn advance(&mut self, inbox: &Inbox) -> bool {
        for &wanted in &self.short.references[self.found.len()..] {
            let Some(location) = inbox.find(wanted, &self.found) else { return false };
            self.found.push(location);
        }
        true
    }
}

impl BatchStore {
    pub(super) fn on_short(
        &mut self,
        short: Verified<ShortPart>,
        now: Timestamp,
        effects: &mut Effects<Output>,
    ) {
        let part = &short.rest.part;
        if self.authors[part.author.index()].first_attempt(part.kind(), part.index, short.digest) {
            let found = Vec::with_capacity(short.references.len());
            self.unresolved.push(Unresolved { short, found, due: now + self.lateness });
            self.resolve(now, effects);
        }
    }

    /// Takes in the short parts that can be filled in, and gives up on those whose time is over.
    pub(super) fn resolve(&mut self, now: Timestamp, effects: &mut Effects<Output>) {
        for mut waiting in std::mem::take(&mut self.unresolved) {
            let is_resolved = waiting.advance(&self.inbox);
            if !is_resolved && now < waiting.due {
                self.unresolved.push(waiting);
                continue;
            }
            let Unresolved { short, found, .. } = waiting;
            match is_resolved.then(|| self.fill(&short, &found)).flatten() {
                Some(part) if self.accepts(part.author, &part, now, effects) => {
                    self.store(&part, (&short.rest, &found), || part.whole(), effects);
                    self.hold(part, now, effects);
                }
                Some(_) => {}
                None => self.ask_for_whole(&short.rest.part, effects),
            }
        }
        if !self.unresolved.is_empty() && !std::mem::replace(&mut self.awaits_chunk, true) {
            effects.emit(Output::AwaitsChunk);
        }
    }

    fn fill(&mut self, short: &ShortPart, found: &[Location]) -> Option<Verified<Part>> {
        let rest = &short.rest.part;
        if rest.kind() == PartKind::Batch && !self.inbox.draw(rest.author, found) {
            return None;
        }
        let part = short.rest.fill(found.iter().filter_map(|it| self.inbox.get(*it)));
        let is_meant = |it: &Verified<Part>| {
            it.digest() == short.digest && it.entries() == rest.entries() + found.len()
        };
        Verified::new(part, self.signer.committee()).ok().filter(is_meant)
    }

    fn ask_for_whole(&self, part: &Part, effects: &mut Effects<Output>) {
        let (author, run) = (Recipient::One(part.author), Run::Parts(part.kind(), part.author));
        tracing::debug!(author = %part.author, kind = ?part.kind(), "could not fill in a short part");
        effects.send(author, &Message::Unresolved);
        effects.send(author, &Message::Fetch(Fetch { run, from: part.index, count: 1 }));
    }
}
