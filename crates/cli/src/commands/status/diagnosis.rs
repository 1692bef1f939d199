//! From what each replica says to what is wrong with the committee.

use std::collections::BTreeSet;

use flashorder_types::{Committee, ReplicaId};

use super::{Proposal, Row, list, text_of};

pub(super) struct Diagnosis {
    /// What is wrong, the gravest first.
    pub(super) causes: Vec<String>,
    /// Whether more than f replicas are affected.
    pub(super) is_stuck: bool,
    /// The approvals that f + 1 replicas report alike.
    pub(super) approvals: Vec<Proposal>,
}

/// Also fills in each row's lag.
pub(super) fn diagnose(committee: &Committee, rows: &mut [Row]) -> Diagnosis {
    let (faults, quorum) = (committee.faults(), committee.quorum());
    let mut heights: Vec<_> = rows.iter().flat_map(|row| &row.report).map(|it| it.height).collect();
    heights.sort_unstable();
    let reached = heights.iter().nth_back(faults).or(heights.first()).copied().unwrap_or(0);
    rows.iter_mut()
        .for_each(|row| row.lag = row.report.as_ref().map(|it| reached.saturating_sub(it.height)));

    let missing: BTreeSet<_> =
        rows.iter().filter(|row| !row.reachable).map(|row| row.replica).collect();
    let (mut causes, mut affected) = (Vec::new(), missing.clone());
    let who = list(missing.iter().copied());
    if missing.len() > faults {
        causes.push(format!("no quorum: it takes {quorum} replicas, and {who} cannot be reached"));
    }
    for (replica, offset) in skewed(committee, rows) {
        let (seconds, side) =
            (offset.abs() / 1e3, if offset > 0.0 { "ahead of" } else { "behind" });
        causes.push(format!(
            "a skewed clock: replica {replica} is {seconds:.1} s {side} the others, and max_clock_skew is {:?}",
            committee.limits().max_clock_skew
        ));
        affected.insert(replica);
    }
    // Those that wait for a slow replica, or for a quorum, only repeat the cause.
    let mut problems: Vec<_> =
        rows.iter().filter_map(|row| Some((problem(committee, row)?, row.replica))).collect();
    affected.extend(problems.iter().map(|(_, replica)| replica));
    problems.retain(|(problem, _)| missing.len() <= faults || !problem.starts_with("no quorum"));
    problems.sort_by_key(|(problem, replica)| {
        (!problem.starts_with("a slow"), problem.clone(), *replica)
    });
    for alike in problems.chunk_by(|a, b| a.0 == b.0) {
        causes.push(format!("replica {}: {}", list(alike.iter().map(|it| it.1)), alike[0].0));
    }
    if (1..=faults).contains(&missing.len()) {
        causes.push(format!(
            "replica {who} cannot be reached, and the committee can do without {faults}"
        ));
    }

    let said = || rows.iter().flat_map(|row| &row.report).map(|it| &it.approvals);
    let agreed = said().filter(|one| said().filter(|other| other == one).count() > faults);
    let approvals = agreed.max_by_key(|it| it.len()).cloned().unwrap_or_default();
    Diagnosis { causes, is_stuck: affected.len() > faults, approvals }
}

fn problem(committee: &Committee, row: &Row) -> Option<String> {
    let report = row.report.as_ref()?;
    let is_catching_up = report.epoch < committee.epoch() || report.role != "member";
    let catching_up = is_catching_up.then(|| "it does not vote yet, and is catching up".into());
    report.problem.as_deref().map(text_of).or(catching_up)
}

/// The replicas whose clocks are too far from the median one, with how many milliseconds they are ahead.
fn skewed(committee: &Committee, rows: &[Row]) -> Vec<(ReplicaId, f64)> {
    let mut offsets: Vec<_> =
        rows.iter().filter_map(|row| Some((row.replica, row.clock_offset_ms?))).collect();
    offsets.sort_by(|a, b| a.1.total_cmp(&b.1));
    let median = offsets.get(offsets.len() / 2).map_or(0.0, |it| it.1);
    let allowed = committee.limits().max_clock_skew.as_secs_f64() * 1e3;
    let apart = offsets.into_iter().map(|(replica, offset)| (replica, offset - median));
    apart.filter(|(_, offset)| offset.abs() > allowed).collect()
}

#[cfg(test)]
mod tests {
    use flashorder_ordering::Params;
    use flashorder_types::{Component, Member, Rules, SigningKey};

    use super::super::Report;
    use super::*;

    /// The diagnosis of five sound replicas after `change`.
    fn after(change: impl FnOnce(&mut [Row])) -> (Vec<String>, bool) {
        let member =
            |seed| Member::new(SigningKey::from_bytes(&[seed; 32]).verifying_key(), "", "");
        let rules =
            Rules::new(Params::new(5, 1), Component::named("none"), Component::named("log"));
        let committee = Committee::new((1..=5).map(member).collect(), rules).unwrap();
        let report = Some(Report { role: "member".into(), ..Report::default() });
        // This machine's own clock is a minute off, which is nobody's fault.
        let sound = Row { reachable: true, report, clock_offset_ms: Some(6e4), ..Row::default() };
        let mut rows: Vec<_> =
            committee.replicas().map(|replica| Row { replica, ..sound.clone() }).collect();
        change(&mut rows);
        let found = diagnose(&committee, &mut rows);
        (found.causes, found.is_stuck)
    }

    fn complain(row: &mut Row, problem: &str) {
        row.report.as_mut().unwrap().problem = Some(problem.into());
    }

    #[test]
    fn a_sound_committee_has_no_cause() {
        assert_eq!(after(|_| {}), (vec![], false));
    }

    #[test]
    fn skewed_clocks_are_named_before_the_timeouts_that_they_cause() {
        let (causes, is_stuck) = after(|rows| {
            (rows[1].clock_offset_ms, rows[3].clock_offset_ms) = (Some(5e4), Some(6.5e4));
            rows.iter_mut().for_each(|row| complain(row, "views are timing out"));
        });
        assert!(causes[0].starts_with("a skewed clock: replica 1 is 10.0 s behind") && is_stuck);
        assert!(causes[1].starts_with("a skewed clock: replica 3 is 5.0 s ahead of"));
        assert_eq!(causes[2..], ["replica 0, 1, 2, 3, 4: views are timing out"]);
    }

    #[test]
    fn one_replica_cannot_declare_the_committee_stuck_or_write_to_the_terminal() {
        let (causes, is_stuck) = after(|rows| complain(&mut rows[2], "\x1b[2Jno quorum"));
        assert_eq!((causes, is_stuck), (vec![r"replica 2: \u{1b}[2Jno quorum".into()], false));
    }
}
