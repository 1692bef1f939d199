//! Why one transaction precedes another.

use std::fmt;
use std::io::Read;
use std::str::FromStr;

use flashorder_replica::Plugins;
use flashorder_types::{Committee, Height, Timestamp, TxId};
use serde::Serialize;

use crate::AuditError;
use crate::rule::{Rule, rule};
use crate::walk::Walk;
use crate::watch::Watch;

/// A transaction in the log. As text, it is 64 hexadecimal digits or a decimal position.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Target {
    /// The one with this id.
    Id(TxId),
    /// The one at this position.
    Position(u64),
}

impl Target {
    pub(crate) fn is(self, seq: u64, id: TxId) -> bool {
        self == Self::Id(id) || self == Self::Position(seq)
    }
}

impl FromStr for Target {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let text = text.trim();
        let id = text.strip_prefix("0x").unwrap_or(text).parse().map(Self::Id);
        id.or_else(|_| text.parse().map(Self::Position))
            .map_err(|_| "give a transaction's id (64 hexadecimal digits) or its log position")
    }
}

impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Id(id) => write!(f, "transaction {id}"),
            Self::Position(seq) => write!(f, "position {seq}"),
        }
    }
}

/// Where a transaction stands in the log.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Placed {
    /// Its id, in hexadecimal.
    pub id: String,
    /// Its position.
    pub seq: u64,
    /// Its window.
    pub window: u64,
    /// The block that released it.
    pub height: u64,
}

/// One of the two transactions, by its place in the log.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Which {
    /// [`Explanation::earlier`].
    Earlier,
    /// [`Explanation::later`].
    Later,
}

/// What one replica's committed log said when the earlier transaction was released.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Testimony {
    /// The replica.
    pub replica: usize,
    /// Which it saw first, unless its log held neither.
    pub saw_first: Option<Which>,
    /// When it claims to have received the earlier one, in Unix microseconds.
    pub earlier_at: Option<u64>,
    /// The same for the later one.
    pub later_at: Option<u64>,
}

/// Why one transaction precedes another.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Explanation {
    /// The one that is first in the log.
    pub earlier: Placed,
    /// The other.
    pub later: Placed,
    /// Each replica's evidence. Empty under [`Rule::Actor`].
    pub replicas: Vec<Testimony>,
    /// How many logs put the earlier first.
    pub support: usize,
    /// How many put the later first.
    pub dissent: usize,
    /// The evidence threshold τ.
    pub tau: usize,
    /// The committee's engine.
    pub engine: String,
    /// What decided.
    pub rule: Rule,
    /// The digest of the log's first committee, in hexadecimal.
    pub committee: String,
}

/// Checks all of `bundle` as [`verify`](crate::verify) does, and explains the order of `pair`.
///
/// With no `committee`, it uses the keys and rules in the bundle, which anyone could have made.
pub fn explain(
    bundle: &mut dyn Read,
    committee: Option<&Committee>,
    plugins: &Plugins,
    pair: [Target; 2],
) -> Result<Explanation, AuditError> {
    let (walk, watch) = (Walk::open(bundle, committee)?, Watch::default());
    let lineage = walk.lineage.clone();
    watch.notes().targets = pair.to_vec();
    let (mut found, mut first_window) = ([None, None], None);
    let proven = walk.run(plugins, &watch, |pages, seen| {
        for page in pages {
            for (seq, id) in (page.first_seq..).zip(page.transactions.iter().map(|it| it.id())) {
                for (_, slot) in pair.iter().zip(&mut found).filter(|(it, _)| it.is(seq, id)) {
                    let (window, height) = (page.window, page.height.0);
                    *slot = Some((id, Placed { id: id.to_string(), seq, window, height }));
                }
            }
        }
        if first_window.is_none() && found.iter().any(Option::is_some) {
            first_window = seen;
        }
    })?;

    let absent = |target: Target| {
        AuditError::NotHeld(format!(
            "{target} is not among the {} transactions that the bundle holds from position {}; \
             export a range that has it",
            proven.transactions, proven.from
        ))
    };
    let [a, b] = found;
    let mut both = [a.ok_or_else(|| absent(pair[0]))?, b.ok_or_else(|| absent(pair[1]))?];
    both.sort_by_key(|(_, placed)| placed.seq);
    let [(first, earlier), (second, later)] = both;
    if first == second {
        return Err(AuditError::NotHeld(
            "both name one transaction; give two different ones".into(),
        ));
    }

    let rules = lineage.at(Height(earlier.height)).rules().clone();
    let logs = watch.notes().logs.take().unwrap_or_default();
    let testify = |(replica, log): (usize, &Vec<_>)| testimony(replica, log, [first, second]);
    let replicas: Vec<_> = logs.iter().enumerate().map(testify).collect();
    let count = |which| replicas.iter().filter(|it| it.saw_first == Some(which)).count();
    let votes = [count(Which::Earlier), count(Which::Later)];
    let rule =
        first_window.map_or(Rule::Actor, |seen| rule(&seen, &rules.params, [first, second], votes));
    Ok(Explanation {
        earlier,
        later,
        replicas,
        support: votes[0],
        dissent: votes[1],
        tau: rules.params.tau(),
        engine: rules.engine.name,
        rule,
        committee: proven.committee,
    })
}

fn testimony(replica: usize, log: &[(TxId, Timestamp)], pair: [TxId; 2]) -> Testimony {
    let places = pair.map(|id| log.iter().position(|entry| entry.0 == id));
    let saw_first = match places {
        [None, None] => None,
        [Some(earlier), later] if later.is_none_or(|later| earlier < later) => Some(Which::Earlier),
        _ => Some(Which::Later),
    };
    let [earlier_at, later_at] = places.map(|place| place.map(|place| log[place].1.0));
    Testimony { replica, saw_first, earlier_at, later_at }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_a_log_lacks_counts_as_later_than_all_it_holds() {
        let [a, b] = [1, 2].map(|id| (TxId([id; 32]), Timestamp(id.into())));
        let first = |log: &[_]| testimony(0, log, [a.0, b.0]).saw_first;
        assert_eq!([first(&[a, b]), first(&[a])], [Some(Which::Earlier); 2]);
        assert_eq!([first(&[b, a]), first(&[b])], [Some(Which::Later); 2]);
        assert_eq!(first(&[]), None);
    }
}
