//! A member's approval of the next committee, as a transaction.

use serde::{Deserialize, Serialize};

use super::Charter;
use crate::{Committee, Digest, Kind, ReplicaId, Signature, Signer, Transaction, codec};

/// How the payload of an approval starts.
const MARK: &[u8] = b"\0flashorder approval\0";

/// One member's word that a charter is to take over.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Approval {
    /// What is approved.
    pub charter: Charter,
    /// Who approves.
    pub member: ReplicaId,
    signature: Signature,
}

/// The expiry is signed too, so that nobody can submit a withdrawn approval again as a new transaction.
fn statement(charter: &Charter, expires_at: u64) -> Digest {
    Digest::of("approval", &(charter.digest(), expires_at))
}

impl Approval {
    /// The transaction by which `signer` approves `next`. It replaces those of the signer's approvals that
    /// expire no later.
    pub fn transaction(signer: &Signer, next: &Committee, expires_at: u64) -> Transaction {
        let charter = Charter::of(next);
        let signature = signer.sign(Kind::Approval, &statement(&charter, expires_at));
        Transaction::new(Self { charter, member: signer.id(), signature }.payload(), expires_at)
    }

    /// The size of the payload of an approval of `next`.
    pub fn size(next: &Committee) -> usize {
        let (charter, signature) = (Charter::of(next), Signature::default());
        Self { charter, member: ReplicaId(0), signature }.payload().len()
    }

    fn payload(&self) -> Vec<u8> {
        [MARK, &codec::encode(self)].concat()
    }

    /// Whether `payload` starts as an approval does.
    pub fn is_marked(payload: &[u8]) -> bool {
        payload.starts_with(MARK)
    }

    /// The approval in `transaction` and the committee that it approves, if a member of `committee`
    /// signed it and that committee may follow. Any other transaction is an ordinary one.
    #[inline]
    pub fn open(transaction: &Transaction, committee: &Committee) -> Option<(Self, Committee)> {
        let approval: Self = codec::decode(transaction.payload().strip_prefix(MARK)?).ok()?;
        let statement = statement(&approval.charter, transaction.expires_at());
        // Another encoding would be another transaction, with which a withdrawn approval could come back.
        if approval.payload() != transaction.payload()
            || !committee.verify(approval.member, Kind::Approval, &statement, &approval.signature)
        {
            return None;
        }
        let next = approval.charter.successor_of(committee).ok()?;
        Some((approval, next))
    }
}
