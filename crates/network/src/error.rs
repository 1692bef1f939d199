//! What can go wrong, and how a connection's end is told to the other side.

use std::{io, net::SocketAddr};

use flashorder_text::printable;
use quinn::{ConnectionError, TransportErrorCode, VarInt};

/// QUIC application close codes. They are part of the wire format.
pub(crate) mod code {
    use super::VarInt;

    /// An orderly end. quinn also sends this when the last handle is dropped.
    pub(crate) const DONE: VarInt = VarInt::from_u32(0);
    /// The reason is text for the other side's operator.
    pub(crate) const REASON: VarInt = VarInt::from_u32(1);
    /// The greetings differ; the reason is the sender's greeting.
    pub(crate) const MISMATCH: VarInt = VarInt::from_u32(2);
    /// No room for another client.
    pub(crate) const FULL: VarInt = VarInt::from_u32(3);
}

/// TLS alerts, as RFC 8446 numbers them.
const ACCESS_DENIED: u8 = 49;
const NO_APPLICATION_PROTOCOL: u8 = 120;

/// Why a port could not be opened, or a connection failed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum NetworkError {
    /// Another socket holds the address.
    #[error(
        "UDP address {0} is already in use; stop what is using it, or choose another port (for a new committee, with init --base-port)"
    )]
    AddressInUse(SocketAddr),
    /// The socket could not be opened for another reason.
    #[error("cannot listen on UDP address {address}: {cause}; check the listen address")]
    Bind {
        /// The address asked for.
        address: SocketAddr,
        /// The system's answer.
        cause: io::Error,
    },
    /// The arguments contradict each other.
    #[error("cannot set up the network: {0}")]
    Setup(String),
    /// A peer's address could not be looked up.
    #[error("cannot resolve {address:?}: {cause}; check the name and this machine's resolver")]
    Resolve {
        /// The address as configured.
        address: String,
        /// The resolver's answer.
        cause: io::Error,
    },
    /// A peer has only IPv6 addresses and this socket is IPv4, or the reverse.
    #[error(
        "{address} is in another IP version than this side's address, {local}; listen on [::], \
         which has both"
    )]
    OtherIpVersion {
        /// The peer's address as configured.
        address: String,
        /// This socket's address.
        local: SocketAddr,
    },
    /// Nothing completed a handshake in time.
    #[error("no answer from {0}; check that the replica is running and its UDP port is reachable")]
    NoAnswer(String),
    /// One side did not accept the other's key.
    #[error(
        "a key is not the one in the committee file; check that both sides use the same \
         committee file, and that the address belongs to this replica"
    )]
    WrongKey,
    /// The port serves something else.
    #[error(
        "the port speaks another protocol; check that replica and client ports are not swapped"
    )]
    WrongProtocol,
    /// The two sides run incompatible releases.
    #[error(
        "the other side speaks wire version {theirs} and this side {ours}; run the same release \
         on both"
    )]
    Version {
        /// This side's version.
        ours: u16,
        /// The other side's version.
        theirs: u16,
    },
    /// The two sides have different committee digests.
    #[error("the other side has a different committee; give both sides the same committee file")]
    Committee,
    /// The replica is at its limit of clients or handshakes.
    #[error("the replica has no room for another connection; try again later")]
    Busy,
    /// A frame, sent or announced, is over the limit.
    #[error("a frame of {size} bytes is over the limit of {limit}; send smaller frames")]
    FrameTooLarge {
        /// The frame's length.
        size: usize,
        /// The largest length allowed.
        limit: usize,
    },
    /// The other side hung up, for this reason.
    #[error("the other side closed the connection: {0}")]
    Closed(String),
    /// The connection ended without the other side saying so.
    #[error("connection lost: {0}")]
    Lost(String),
}

impl NetworkError {
    pub(crate) fn setup(cause: impl ToString) -> Self {
        Self::Setup(cause.to_string())
    }

    fn refusal(code: TransportErrorCode) -> Option<Self> {
        if code == TransportErrorCode::CONNECTION_REFUSED {
            Some(Self::Busy)
        } else if code == TransportErrorCode::crypto(ACCESS_DENIED) {
            Some(Self::WrongKey)
        } else if code == TransportErrorCode::crypto(NO_APPLICATION_PROTOCOL) {
            Some(Self::WrongProtocol)
        } else {
            None
        }
    }

    /// Not a `From` impl, which would make quinn's types part of the public interface.
    pub(crate) fn ended(error: ConnectionError) -> Self {
        let known = match &error {
            ConnectionError::ApplicationClosed(close) => Some(match close.error_code {
                code::FULL => Self::Busy,
                code::DONE => Self::Closed("it is done".into()),
                _ => Self::Closed(quoted(&close.reason)),
            }),
            ConnectionError::ConnectionClosed(close) => Self::refusal(close.error_code),
            ConnectionError::TransportError(error) => Self::refusal(error.code),
            ConnectionError::TimedOut => Some(Self::Lost("the other side went silent".into())),
            ConnectionError::Reset => Some(Self::Lost("the other side restarted".into())),
            _ => None,
        };
        known.unwrap_or_else(|| Self::Lost(quoted(error.to_string().as_bytes())))
    }
}

/// The start of what the other side has said.
fn quoted(text: &[u8]) -> String {
    printable(&String::from_utf8_lossy(text)).chars().take(300).collect()
}
