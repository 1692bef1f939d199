//! Why a node did not start, or stopped.

use std::io;

use flashorder_network::NetworkError;
use flashorder_replica::StartError;
use flashorder_store::{ErrorKind, StoreError};

/// Why a node did not start, or stopped by itself.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum NodeError {
    /// The store could not be opened.
    #[error(transparent)]
    Store(#[from] StoreError),
    /// A port could not be opened.
    #[error(transparent)]
    Network(#[from] NetworkError),
    /// The stages could not be built.
    #[error(transparent)]
    Start(#[from] StartError),
    /// The system refused a thread.
    #[error("cannot start a thread: {0}")]
    Thread(#[from] io::Error),
    /// An actor failed, and a replica cannot safely run without any of them.
    #[error("the {actor} actor stopped the node: {reason}")]
    Actor {
        /// Which one.
        actor: &'static str,
        /// Why.
        reason: String,
    },
}

impl NodeError {
    /// Whether the configuration is at fault, rather than something that happened.
    pub fn is_usage(&self) -> bool {
        match self {
            Self::Start(error) => matches!(error, StartError::Setup(_)),
            Self::Store(error) => {
                matches!(error.kind(), ErrorKind::OtherIdentity | ErrorKind::NotAStore)
            }
            _ => false,
        }
    }
}
