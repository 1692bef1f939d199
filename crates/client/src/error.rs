//! What can go wrong.

use flashorder_network::NetworkError;
use flashorder_types::ReplicaId;

/// Why a call failed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// An argument or setting is out of range.
    #[error("{0}")]
    Usage(String),
    /// Too few replicas could be reached.
    #[error("reached {reached} replicas, but confirming a transaction takes {needed}; {example}")]
    Unreachable {
        /// How many were.
        reached: usize,
        /// How many it takes.
        needed: usize,
        /// Why one of the others was not.
        example: Box<Error>,
    },
    /// A connection failed.
    #[error("replica {replica}: {cause}")]
    Network {
        /// The replica.
        replica: ReplicaId,
        /// How it failed.
        cause: Box<dyn std::error::Error + Send + Sync>,
    },
    /// A replica said something that no honest one would.
    #[error("replica {replica} broke the protocol: {problem}; check that it runs this release")]
    Protocol {
        /// The replica.
        replica: ReplicaId,
        /// What was wrong with it.
        problem: String,
    },
    /// This replica did not answer in time.
    #[error("replica {0} left a question unanswered; check that it is running, and connect again")]
    Unanswered(ReplicaId),
    /// Too few replicas gave one answer in time.
    #[error(
        "too few replicas agreed within 10 s, of {answered} that answered; check that the committee is running"
    )]
    Unconfirmed {
        /// How many answered at all.
        answered: usize,
    },
    /// The application refused a query, for this reason.
    #[error("{0}")]
    Query(String),
    /// The position is before what the replicas keep.
    #[error("that part of the log is no longer kept; read from position {oldest} or later")]
    Pruned {
        /// The oldest position kept.
        oldest: u64,
    },
}

impl Error {
    /// Whether the input was at fault, rather than the committee or the network.
    pub fn is_usage(&self) -> bool {
        matches!(self, Self::Usage(_))
    }

    pub(crate) fn network(replica: ReplicaId, cause: NetworkError) -> Self {
        Self::Network { replica, cause: cause.into() }
    }
}
