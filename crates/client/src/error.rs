//! What can go wrong.

use flashorder_network::NetworkError;
use flashorder_types::ReplicaId;

/// Why a call failed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message says what its fields are")]
pub enum Error {
    /// An argument or setting is out of range.
    #[error("{0}")]
    Usage(String),
    #[error("reached {reached} replicas, but confirming a transaction takes {needed}; {example}")]
    Unreachable { reached: usize, needed: usize, example: Box<Error> },
    #[error("replica {replica}: {cause}")]
    Network { replica: ReplicaId, cause: NetworkError },
    #[error("replica {replica} broke the protocol: {problem}; check that it runs this release")]
    Protocol { replica: ReplicaId, problem: String },
    #[error("replica {0} left a question unanswered; check that it is running, and connect again")]
    Unanswered(ReplicaId),
    #[error("that part of the log is no longer kept; read from position {oldest} or later")]
    Pruned { oldest: u64 },
}

impl Error {
    /// Whether the input was at fault, rather than the committee or the network.
    pub fn is_usage(&self) -> bool {
        matches!(self, Self::Usage(_))
    }
}
