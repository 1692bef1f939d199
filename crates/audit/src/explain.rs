//! Why one transaction precedes another.

use std::fmt;
use std::io::Read;
use std::str::FromStr;

use flashorder_ordering::Params;
use flashorder_ordering::metrics::Votes;
use flashorder_replica::Plugins;
use flashorder_types::{Committee, Timestamp, TxId};
use serde::Serialize;

use crate::AuditError;
use crate::walk::Walk;
use crate::watch::{Seen, Watch};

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

/// What decided the order of two transactions. One *binds* another when at least τ logs put it
/// first and fewer than τ put the other first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Rule {
    /// Different windows, and the earlier binds the later.
    ReleaseBinding,
    /// Different windows, and neither binds the other.
    ReleaseUnbound,
    /// Different windows, and the later binds the earlier, which only a cycle allows.
    ReleaseCycle,
    /// One window, and the pair is protected and in order.
    Protected,
    /// One window, and the pair is protected, but the engine inverted it.
    InvertedProtected,
    /// One window, and one binds the other, but a cycle leaves the pair unprotected.
    Cycle,
    /// One window, too large to search for cycles, and one binds the other.
    Binding,
    /// One window and one of the engine's groups, and neither binds the other.
    SameGroup,
    /// One window but different groups, and neither binds the other.
    GroupOrder,
    /// An ordering actor decided, which shows no rows.
    Actor,
}

impl fmt::Display for Rule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::ReleaseBinding => {
                "The earlier binds the later, and the release rule put it in an earlier window."
            }
            Self::ReleaseUnbound => {
                "Neither binds the other, so the release rule was free to put one in an earlier \
                 window."
            }
            Self::ReleaseCycle => {
                "The later binds the earlier, but the release rule cut a cycle of binding pairs, \
                 which no order can satisfy, between their windows."
            }
            Self::Protected => {
                "The earlier binds the later and no cycle excuses the pair: it is protected, and \
                 the engine kept it."
            }
            Self::InvertedProtected => {
                "The later binds the earlier and no cycle excuses the pair: it is protected, but \
                 this engine inverted it. The engine flashorder-strict keeps every such pair."
            }
            Self::Cycle => {
                "One binds the other, but the pair is among the most disputed on a cycle of \
                 binding pairs. It is not protected, so the engine chose."
            }
            Self::Binding => {
                "One binds the other. The engine ordered them, in a window too large to tell \
                 whether the pair is protected."
            }
            Self::SameGroup => {
                "Neither binds the other. The engine put them in one group, and its rule within a \
                 group decided."
            }
            Self::GroupOrder => {
                "Neither binds the other. The engine put them in different groups, and the order \
                 of the groups decided."
            }
            Self::Actor => "The committee's ordering actor decided, without the release rule.",
        })
    }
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
    /// The digest of the committee that signed the bundle, in hexadecimal.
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
    let rules = walk.committee.rules().clone();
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

/// `seen` is the window of the earlier of `pair`.
fn rule(seen: &Seen, params: &Params, pair: [TxId; 2], [support, dissent]: [usize; 2]) -> Rule {
    let tau = params.tau();
    let (binds, is_bound) = (support >= tau && dissent < tau, dissent >= tau && support < tau);
    let index = |id| seen.ids.binary_search(&id).ok().map(|index| index as u32);
    let [Some(a), Some(b)] = pair.map(index) else {
        return match (binds, is_bound) {
            (true, _) => Rule::ReleaseBinding,
            (_, true) => Rule::ReleaseCycle,
            _ => Rule::ReleaseUnbound,
        };
    };
    if !binds && !is_bound {
        let together = seen.order.groups().any(|group| group.contains(&a) && group.contains(&b));
        return if together { Rule::SameGroup } else { Rule::GroupOrder };
    }
    match Votes::new(&seen.window, params) {
        Ok(votes) if votes.is_protected(a, b) => Rule::Protected,
        Ok(votes) if votes.is_protected(b, a) => Rule::InvertedProtected,
        Ok(_) => Rule::Cycle,
        Err(_) => Rule::Binding,
    }
}

#[cfg(test)]
mod tests {
    use flashorder_ordering::{Order, Window};

    use super::*;

    /// The rule for transactions 0 and `later`, when `rows` were ordered as `groups`.
    fn decide(rows: &[[u32; 3]], groups: &[&[u32]], later: u8, votes: [usize; 2]) -> Rule {
        let seen = Seen {
            window: Window::new(3, rows.iter().map(|row| row.to_vec()).collect()).unwrap(),
            order: Order::grouped(groups),
            ids: (0..3).map(|id| TxId([id; 32])).collect(),
            times: Vec::new(),
            access: Vec::new(),
        };
        rule(&seen, &Params::new(5, 1), [TxId([0; 32]), TxId([later; 32])], votes)
    }

    #[test]
    fn each_kind_of_evidence_gets_its_rule() {
        let (forward, backward, whole): (_, _, &[&[u32]]) = ([0, 1, 2], [1, 0, 2], &[&[0, 1, 2]]);
        let split = [forward, forward, forward, backward, backward];
        assert_eq!(decide(&[forward; 5], whole, 1, [5, 0]), Rule::Protected);
        assert_eq!(decide(&[backward; 5], whole, 1, [0, 5]), Rule::InvertedProtected);
        assert_eq!(decide(&split, whole, 1, [3, 2]), Rule::SameGroup);
        assert_eq!(decide(&split, &[&[0], &[1, 2]], 1, [3, 2]), Rule::GroupOrder);
        assert_eq!(decide(&[[0, 1, 2], [1, 2, 0], [2, 0, 1]], whole, 1, [2, 1]), Rule::Cycle);
        assert_eq!(decide(&split, whole, 9, [4, 1]), Rule::ReleaseBinding);
        assert_eq!(decide(&split, whole, 9, [3, 2]), Rule::ReleaseUnbound);
        assert_eq!(decide(&split, whole, 9, [1, 4]), Rule::ReleaseCycle);
    }

    #[test]
    fn what_a_log_lacks_counts_as_later_than_all_it_holds() {
        let [a, b] = [1, 2].map(|id| (TxId([id; 32]), Timestamp(id.into())));
        let first = |log: &[_]| testimony(0, log, [a.0, b.0]).saw_first;
        assert_eq!([first(&[a, b]), first(&[a])], [Some(Which::Earlier); 2]);
        assert_eq!([first(&[b, a]), first(&[b])], [Some(Which::Later); 2]);
        assert_eq!(first(&[]), None);
    }
}
