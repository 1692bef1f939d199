//! The signatures of a quorum.

use serde::{Deserialize, Serialize};

use super::{Invalid, require, require_signed};
use crate::codec::at_most;
use crate::{Committee, Digest, Kind, MAX_REPLICAS, ReplicaId, Signature};

/// Signatures on one digest, by distinct replicas in rising order.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Signatures(
    #[serde(deserialize_with = "at_most::<_, _, MAX_REPLICAS>")] pub Vec<(ReplicaId, Signature)>,
);

impl Signatures {
    /// Adds a signature, unless that replica has signed already.
    pub fn add(&mut self, signer: ReplicaId, signature: Signature) {
        if let Err(place) = self.0.binary_search_by_key(&signer, |(signer, _)| *signer) {
            self.0.insert(place, (signer, signature));
        }
    }

    /// Who signed.
    pub fn signers(&self) -> impl ExactSizeIterator<Item = ReplicaId> + Clone + '_ {
        self.0.iter().map(|(signer, _)| *signer)
    }

    /// Checks that exactly a quorum signed `digest` as a message of the given kind.
    pub fn check(&self, kind: Kind, digest: &Digest, committee: &Committee) -> Result<(), Invalid> {
        require_quorum(committee, self.signers())?;
        self.0.iter().try_for_each(|(signer, signature)| {
            require_signed(committee, *signer, kind, digest, signature)
        })
    }
}

pub(super) fn require_quorum(
    committee: &Committee,
    signers: impl ExactSizeIterator<Item = ReplicaId>,
) -> Result<(), Invalid> {
    require(signers.len() == committee.quorum(), "a certificate does not have n − f signatures")?;
    require(signers.is_sorted_by(|a, b| a < b), "a certificate repeats or misorders its signers")
}
