//! Comparing the replicas' logs and states.

use flashorder_types::client::{Executed, Status};

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Comparison {
    Agreed(Executed),
    /// Waiting may mend this.
    Uneven(String),
    /// Nothing can mend this.
    Diverged(String),
}

/// Compares replicas that must each have at least `confirmed` entries.
pub(crate) fn compare(statuses: &[Status], confirmed: u64) -> Comparison {
    for (index, a) in statuses.iter().enumerate() {
        let entries = a.executed.entries;
        let Some(b) = statuses[..index].iter().find(|b| b.executed.entries == entries) else {
            continue;
        };
        for (what, ours, theirs) in [
            ("log", a.executed.log_digest, b.executed.log_digest),
            ("state", a.executed.state_digest, b.executed.state_digest),
        ] {
            if ours != theirs {
                return Comparison::Diverged(format!(
                    "after {entries} entries, replica {} has {what} digest {theirs:.16} and \
                     replica {} has {ours:.16}",
                    b.replica, a.replica
                ));
            }
        }
    }
    let Some(Status { executed, .. }) = statuses.first() else {
        return Comparison::Diverged("no replica is running".into());
    };
    if statuses.iter().any(|status| status.executed.entries != executed.entries) {
        let length = |s: &Status| format!("replica {} has {}", s.replica, s.executed.entries);
        let lengths = statuses.iter().map(length).collect::<Vec<_>>().join(", ");
        Comparison::Uneven(format!("their logs stayed at different lengths: {lengths}"))
    } else if executed.entries < confirmed {
        let entries = executed.entries;
        Comparison::Uneven(format!("{confirmed} entries were confirmed, but they have {entries}"))
    } else {
        Comparison::Agreed(executed.clone())
    }
}

#[cfg(test)]
mod tests {
    use flashorder_types::{Digest, ReplicaId};

    use super::Comparison::*;
    use super::*;

    /// Each replica's entries, log digest and state digest.
    fn judge(replicas: &[(u64, u8, u8)], confirmed: u64) -> Comparison {
        let status = |(replica, &(entries, log, state))| {
            let mut status = Status::default();
            status.replica = ReplicaId(replica);
            let executed = &mut status.executed;
            (executed.log_digest, executed.state_digest) = (Digest([log; 32]), Digest([state; 32]));
            executed.entries = entries;
            status
        };
        compare(&(0..).zip(replicas).map(status).collect::<Vec<_>>(), confirmed)
    }

    #[test]
    fn agreement_needs_equal_lengths_equal_digests_and_everything_confirmed() {
        assert!(matches!(judge(&[(5, 1, 1); 3], 5), Agreed(executed) if executed.entries == 5));
        assert!(matches!(judge(&[(5, 1, 1); 3], 6), Uneven(_)));
        assert!(matches!(judge(&[(5, 1, 1), (4, 2, 2)], 0), Uneven(_)));
        assert!(matches!(judge(&[(5, 1, 1), (5, 2, 1)], 0), Diverged(why) if why.contains("log")));
        assert!(matches!(judge(&[], 0), Diverged(_)));
        let behind_a_laggard = judge(&[(4, 3, 3), (5, 1, 1), (5, 1, 2)], 0);
        assert!(matches!(behind_a_laggard, Diverged(why) if why.contains("replica 1 has state")));
    }
}
