//! Epochs: how one committee hands the log over to the next.
//!
//! 1. Each member signs an [`Approval`] of the next committee's [`Charter`], and submits it as a
//!    transaction. A member's later approval replaces its earlier one.
//! 2. The block that brings one charter to n − f approvals is the last of the epoch.
//! 3. That block's checkpoint names the charter. With its certificate it is a [`Handover`].
//!
//! So the first committee and the handovers, its [`Lineage`], prove who signs for any height.

mod approval;
mod charter;
mod lineage;

pub use approval::Approval;
pub use charter::Charter;
pub use lineage::{Handover, Lineage, RIVAL};

use serde::{Deserialize, Serialize};

use crate::Digest;

/// The most handovers in the life of one log.
pub const MAX_EPOCH: u32 = 10_000;

/// Where a committee other than the first stands among those of its log.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Descent {
    /// How many committees came before it.
    pub epoch: u32,
    /// The digest of the one just before.
    pub predecessor: Digest,
    /// The digest of the first, which names the log.
    pub first: Digest,
}
