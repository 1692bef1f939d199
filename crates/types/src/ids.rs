//! Counters and indices that must not be mistaken for one another.

use std::fmt;
use std::ops::{Index, IndexMut};

use serde::{Deserialize, Serialize};

use crate::MAX_REPLICAS;
use crate::codec::at_most;

macro_rules! counter {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
        #[derive(Serialize, Deserialize)]
        pub struct $name(pub u64);

        impl $name {
            /// The one after this. It saturates, because peers choose some of these values.
            #[must_use]
            pub fn next(self) -> Self {
                Self(self.0.saturating_add(1))
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.0.fmt(f)
            }
        }
    };
}

counter!(
    /// A round of the mempool's DAG. The first is 1.
    Round
);
counter!(
    /// A view of consensus, with one leader and at most one certified block. The first is 1.
    View
);
counter!(
    /// A position in the chain of blocks. Genesis is 0.
    Height
);
counter!(
    /// One client connection to one replica. Never reused while that process lives.
    ClientId
);

/// A replica's position in the committee file.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct ReplicaId(pub u16);

impl ReplicaId {
    /// The position as an index into per-replica tables.
    pub fn index(self) -> usize {
        usize::from(self.0)
    }
}

impl fmt::Display for ReplicaId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// A set of headers, given as how many of each author's chain it holds.
///
/// At most one header is ever certified at a position of a chain, so counts name those as
/// exactly as digests would.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Cut(#[serde(deserialize_with = "at_most::<_, _, MAX_REPLICAS>")] pub Vec<u64>);

impl Cut {
    /// The cut that holds nothing, for `replicas` authors.
    pub fn empty(replicas: usize) -> Self {
        Self(vec![0; replicas])
    }

    /// Whether this holds every header that `other` holds.
    pub fn covers(&self, other: &Cut) -> bool {
        self.0.iter().zip(&other.0).all(|(mine, theirs)| mine >= theirs)
    }

    /// Adds what `other` holds.
    pub fn merge(&mut self, other: &Cut) {
        for (mine, theirs) in self.0.iter_mut().zip(&other.0) {
            *mine = (*mine).max(*theirs);
        }
    }

    /// Each author with its count.
    pub fn iter(&self) -> impl Iterator<Item = (ReplicaId, u64)> + '_ {
        (0..).map(ReplicaId).zip(self.0.iter().copied())
    }
}

impl Index<ReplicaId> for Cut {
    type Output = u64;

    fn index(&self, author: ReplicaId) -> &u64 {
        &self.0[author.index()]
    }
}

impl IndexMut<ReplicaId> for Cut {
    fn index_mut(&mut self, author: ReplicaId) -> &mut u64 {
        &mut self.0[author.index()]
    }
}
