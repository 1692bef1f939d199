//! Counting the members' approvals of the next committee, as they reach the log.

use std::collections::BTreeMap;

use flashorder_types::epoch::{Approval, Charter};
use flashorder_types::{Committee, Digest, ReplicaId, Transaction};
use serde::{Deserialize, Serialize};

/// What one member has approved.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Choice {
    /// The digest of the charter. Approvals count together if these are equal.
    pub charter: Digest,
    /// The digest of its committee, by which operators know it.
    pub committee: Digest,
}

/// Each member's latest approval. The first charter to have n − f of them ends the epoch, so no
/// other can take effect.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Ballot {
    pub(crate) choices: BTreeMap<ReplicaId, Choice>,
    /// When each of those expires. One that was made earlier and has been held up does not replace it.
    expiries: BTreeMap<ReplicaId, u64>,
    pub(crate) decided: Option<Charter>,
}

impl Ballot {
    /// Counts `transaction` if it is an approval.
    pub(crate) fn count(&mut self, transaction: &Transaction, committee: &Committee) {
        let approval = Approval::open(transaction, committee).filter(|_| self.decided.is_none());
        let Some((Approval { charter, member, .. }, next)) = approval else { return };
        let latest = self.expiries.entry(member).or_default();
        if transaction.expires_at() < *latest {
            return;
        }
        *latest = transaction.expires_at();
        let choice = Choice { charter: charter.digest(), committee: next.digest() };
        self.choices.insert(member, choice);
        if self.choices.values().filter(|it| **it == choice).count() >= committee.quorum() {
            self.decided = Some(charter);
        }
    }
}
