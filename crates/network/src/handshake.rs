//! The greeting that follows TLS: wire version, committee digest and incarnation.

use quinn::{Connection, ConnectionError, ReadError, ReadExactError, RecvStream, SendStream};

use crate::{NetworkError, error::code, frame};

/// The version of everything sent between processes. Both sides must have the same.
pub const WIRE_VERSION: u16 = 1;

const LENGTH: usize = 2 + 32 + 8;

/// Every version's greeting starts with the version and is at least this long, so that any two
/// releases can name their mismatch.
#[derive(Clone, Copy)]
pub(crate) struct Greeting {
    pub(crate) version: u16,
    pub(crate) committee: [u8; 32],
    /// Differs from one run of a replica to the next. On the client port, the first byte is the
    /// client's revision of the protocol, and the last four are the newest epoch that the replica knows.
    pub(crate) incarnation: [u8; 8],
}

impl Greeting {
    pub(crate) fn new(committee: [u8; 32]) -> Self {
        Self { version: WIRE_VERSION, committee, incarnation: [0; 8] }
    }

    pub(crate) fn encode(&self) -> Vec<u8> {
        [&self.version.to_be_bytes()[..], &self.committee, &self.incarnation].concat()
    }

    fn check(&self, bytes: &[u8]) -> Result<Self, NetworkError> {
        let parse = || {
            let (version, rest) = bytes.split_first_chunk()?;
            let (&committee, rest) = rest.split_first_chunk()?;
            let version = u16::from_be_bytes(*version);
            Some(Self { version, committee, incarnation: *rest.first_chunk()? })
        };
        let theirs = parse().ok_or(NetworkError::WrongProtocol)?;
        if theirs.version != self.version {
            Err(NetworkError::Version { ours: self.version, theirs: theirs.version })
        } else if theirs.committee != self.committee {
            Err(NetworkError::Committee)
        } else {
            Ok(theirs)
        }
    }

    /// The dialler's side: greets, and waits for the answer.
    pub(crate) async fn offer(&self, connection: Connection) -> Result<Greeted, NetworkError> {
        let exchange = async {
            let (mut send, mut recv) = connection.open_bi().await.map_err(NetworkError::ended)?;
            self.write(&mut send).await?;
            let theirs = self.check(&read(&mut recv).await?)?;
            Ok(Greeted { connection: connection.clone(), send, recv, theirs })
        };
        exchange.await.map_err(|error| match connection.close_reason() {
            Some(ConnectionError::ApplicationClosed(close))
                if close.error_code == code::MISMATCH =>
            {
                self.check(&close.reason).err().unwrap_or(NetworkError::WrongProtocol)
            }
            _ => error,
        })
    }

    /// The listener's side: checks the dialler's greeting. To admit it, [`Self::write`] the answer.
    pub(crate) async fn receive(&self, connection: Connection) -> Result<Greeted, NetworkError> {
        let (send, mut recv) = connection.accept_bi().await.map_err(NetworkError::ended)?;
        let theirs = self
            .check(&read(&mut recv).await?)
            .inspect_err(|_| connection.close(code::MISMATCH, &self.encode()))?;
        Ok(Greeted { connection, send, recv, theirs })
    }

    pub(crate) async fn write(&self, send: &mut SendStream) -> Result<(), NetworkError> {
        send.write_all(&self.encode()).await.map_err(frame::write_error)
    }
}

/// A connection whose other side has this side's version and committee.
pub(crate) struct Greeted {
    pub(crate) connection: Connection,
    pub(crate) send: SendStream,
    pub(crate) recv: RecvStream,
    pub(crate) theirs: Greeting,
}

async fn read(recv: &mut RecvStream) -> Result<[u8; LENGTH], NetworkError> {
    let mut bytes = [0; LENGTH];
    match recv.read_exact(&mut bytes).await {
        Ok(()) => Ok(bytes),
        Err(ReadExactError::ReadError(ReadError::ConnectionLost(error))) => {
            Err(NetworkError::ended(error))
        }
        Err(_) => Err(NetworkError::WrongProtocol),
    }
}
