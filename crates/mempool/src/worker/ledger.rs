//! Every unexpired id that this replica has seen, and how far its body has come.

use flashorder_types::{ExpiringMap, TxId};

/// How far a body has come. It only ever rises.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Body {
    /// In no batch that we know of.
    Unbatched,
    /// In a peer's batch, which may never be certified.
    Batched,
    /// In a batch of ours, which will be.
    Ours,
    /// Covered by a certificate: no longer ours to look after.
    Covered,
}

pub(super) type Ledger = ExpiringMap<Body>;

/// Records `id` as `if_new` and returns true, or raises a known id to `if_known`.
pub(super) fn record(ledger: &mut Ledger, id: TxId, if_new: Body, if_known: Body) -> bool {
    ledger.add(id, if_new).map(|known| *known = if_known.max(*known)).is_none()
}
