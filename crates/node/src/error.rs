//! Why a node did not start, or stopped.

use std::io;
use std::net::SocketAddr;
use std::path::PathBuf;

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
    /// The HTTP port could not be opened.
    #[error("cannot listen on TCP address {0}: {1}; stop what is using it, or change http_listen")]
    Http(SocketAddr, io::Error),
    /// The process may not open enough files.
    #[error(transparent)]
    OpenFiles(#[from] flashorder_http::TooFewFiles),
    /// There is no store to read.
    #[error("{} holds no store; check data_dir, and that this replica has run", .0.display())]
    NoStore(PathBuf),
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
    /// Whether another process has the store open.
    pub fn is_locked(&self) -> bool {
        matches!(self, Self::Store(error) if *error.kind() == ErrorKind::Locked)
    }

    /// Whether the configuration is at fault, rather than something that happened.
    pub fn is_usage(&self) -> bool {
        match self {
            Self::Start(error) => matches!(error, StartError::Setup(_)),
            Self::Store(error) => {
                matches!(error.kind(), ErrorKind::OtherIdentity | ErrorKind::NotAStore)
            }
            Self::NoStore(_) | Self::OpenFiles(_) => true,
            _ => false,
        }
    }
}
