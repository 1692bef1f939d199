//! Bounding what a key has signed, when its store no longer tells.
//!
//! Whatever the key signed rested on n − f votes for a step shortly before, and each of those voters
//! stored that step. At least one of them is honest and among the n − f who answer the roll call. So
//! the key cannot have gone beyond what they report by more than one view, or by more rounds and
//! headers than there may be tips. Its segments have no such bound, so its log restarts at an index
//! taken from the clock, far beyond any it used.

use flashorder_types::machine::Effects;
use flashorder_types::messages::{Attendance, MAX_TIPS, Message, ROUNDS_AHEAD};
use flashorder_types::storage::{Fences, Key, Table, Write};
use flashorder_types::{Round, Signer, Timestamp, View};

use crate::Output;

/// Stores the fences that `answers` call for. The store may be an old copy, so this also deletes
/// our headers and parts from `uncertified` on, and its out-of-date record of what we signed.
pub(crate) fn erect(
    answers: &[&Attendance],
    uncertified: [Key; 3],
    signer: &Signer,
    now: Timestamp,
    effects: &mut Effects<Output>,
) {
    let (me, committee) = (signer.id(), signer.committee());
    effects.writes.extend(uncertified.map(|first| Write::DeleteRange(first.onwards())));
    for table in [Table::Safety, Table::OwnHeader, Table::Candidates, Table::Caveat] {
        effects.writes.push(Write::DeleteRange(table.at(0).onwards()));
    }
    effects.put(Table::Custody.only(), &Vec::<u64>::new());
    let headers_of = |author| {
        let all = answers.iter().flat_map(|answer| &answer.headers);
        all.filter(move |signed| signed.header.author == author)
    };

    // Peers that hold our last headers will hold no others in their positions, so those must be
    // finished. The primary gives up on them if nobody hands them over. Rounds rise from each store
    // to the next, whereas an earlier one may have reached a higher position.
    if let Some(last) = headers_of(me).max_by_key(|it| (it.header.round, it.header.index())) {
        effects.put(Table::OwnHeader.only(), &Message::Header(last.clone().into()));
    }

    let view = answers.iter().map(|answer| answer.progress.view()).max();
    let newest = |author| headers_of(author).map(|signed| &signed.header);
    let tips = MAX_TIPS as u64;
    let next_vote = |author| newest(author).map(|it| it.index().saturating_add(1 + tips)).max();
    // An author can sign any round for itself, so the f highest are set aside.
    let round = |author| newest(author).map(|header| header.round).max().unwrap_or_default();
    let mut rounds: Vec<Round> = committee.replicas().map(round).collect();
    rounds.sort_unstable();
    let open = rounds[rounds.len() - 1 - committee.faults()].next();
    let fences = Fences {
        view: view.unwrap_or(View(1)).next(),
        round: Round(open.0.saturating_add(ROUNDS_AHEAD)),
        votes: committee.replicas().map(|author| next_vote(author).unwrap_or(tips)).collect(),
        parts: now.millis() << 20,
    };
    tracing::info!(view = %fences.view, round = %fences.round, "rejoining; will sign only after");
    effects.put(Table::Fences.only(), &fences);
}
