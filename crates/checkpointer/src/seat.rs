//! On whose behalf the checkpointer runs.

use std::sync::Arc;

use flashorder_types::epoch::Lineage;
use flashorder_types::{Committee, ReplicaId, Signer};

/// A process's place in one epoch, as a member or as a follower.
#[derive(Clone, Debug)]
pub struct Seat {
    /// The committees that it knows of.
    pub lineage: Lineage,
    /// The one that signs for its next block.
    pub committee: Arc<Committee>,
    /// Its key, if it votes there.
    pub signer: Option<Signer>,
    /// Who it fetches snapshots from: the other members, or for a follower its sources by number.
    pub peers: Vec<ReplicaId>,
    /// For each of its sources, which member of `committee` that is, if any.
    pub sources: Vec<Option<ReplicaId>>,
}

impl Seat {
    /// The seat of a member. Its peers start after itself, so that laggards do not all ask the same one.
    pub fn member(lineage: Lineage, signer: Signer, sources: Vec<Option<ReplicaId>>) -> Self {
        let mut peers: Vec<_> = signer.committee().replicas().collect();
        peers.rotate_left(signer.id().index());
        peers.remove(0);
        Self {
            lineage,
            committee: signer.committee().clone(),
            signer: Some(signer),
            peers,
            sources,
        }
    }

    pub(crate) fn id(&self) -> Option<ReplicaId> {
        self.signer.as_ref().map(Signer::id)
    }
}

/// A member of a first committee that has no sources.
impl From<Signer> for Seat {
    fn from(signer: Signer) -> Self {
        Self::member(Lineage::new(signer.committee().clone()), signer, Vec::new())
    }
}
