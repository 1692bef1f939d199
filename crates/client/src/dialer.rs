//! Reaching a replica, and saying who is asking.

use std::fmt;
use std::net::IpAddr;
use std::path::Path;

use flashorder_config::{ConfigError, check_token, load_key, load_token};
use flashorder_network::{FrameReader, FrameWriter, Peer};
use flashorder_types::client::{Proof, REVISION, Request};
use flashorder_types::{Committee, Member, ReplicaId, SigningKey, codec};

use crate::{Error, Link};

/// What a client presents to replicas that take transactions only from the clients they list.
/// Other replicas ignore it.
#[derive(Clone, PartialEq, Eq)]
pub struct Credential(Secret);

#[derive(Clone, PartialEq, Eq)]
enum Secret {
    Key(Box<SigningKey>),
    Token(String),
}

impl Credential {
    /// A key whose public half is listed. No replica learns anything that it could present itself.
    pub fn key(key: SigningKey) -> Self {
        Self(Secret::Key(Box::new(key)))
    }

    /// The key in a file that `flashorder keygen` wrote.
    pub fn key_file(path: &Path) -> Result<Self, ConfigError> {
        Ok(Self::key(load_key(path)?))
    }

    /// A bearer token. Every replica is sent it, so a faulty one could use it too.
    pub fn token(token: &str) -> Result<Self, Error> {
        check_token(token).map_err(Error::Usage)?;
        Ok(Self(Secret::Token(token.into())))
    }

    /// The bearer token that is the only line of a file.
    pub fn token_file(path: &Path) -> Result<Self, ConfigError> {
        Ok(Self(Secret::Token(load_token(path)?)))
    }

    fn prove(&self, binding: [u8; 32]) -> Proof {
        match &self.0 {
            Secret::Key(key) => Proof::of_key(key, binding),
            Secret::Token(token) => Proof::Token(token.clone().into()),
        }
    }
}

/// Leaves out the secret.
impl fmt::Debug for Credential {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Credential").finish_non_exhaustive()
    }
}

/// How a client reaches the replicas. Clones share their sockets.
#[derive(Clone, Debug)]
pub struct Dialer {
    sockets: flashorder_network::Dialer,
    credential: Option<Credential>,
    links: Vec<Link>,
}

impl Default for Dialer {
    fn default() -> Self {
        Self::from_address(None)
    }
}

impl Dialer {
    /// From this local address, or else from one that the system chooses.
    pub fn from_address(source: Option<IpAddr>) -> Self {
        let sockets = flashorder_network::Dialer::new(REVISION, source);
        Self { sockets, credential: None, links: Vec::new() }
    }

    /// Presents `credential` on every connection.
    #[must_use]
    pub fn presenting(self, credential: Option<&Credential>) -> Self {
        Self { credential: credential.cloned(), ..self }
    }

    /// Injects these conditions on the link to each replica.
    #[must_use]
    pub fn over(self, links: &[Link]) -> Self {
        Self { links: links.into(), ..self }
    }

    /// A stream of frames to and from `replica`.
    pub async fn dial(
        &self,
        committee: &Committee,
        replica: ReplicaId,
    ) -> Result<(FrameWriter, FrameReader), Error> {
        let member = committee.members().get(replica.index()).ok_or_else(|| {
            let last = committee.size() - 1;
            Error::Usage(format!("there is no replica {replica}; choose one from 0 to {last}"))
        })?;
        self.dial_member(committee, member, replica).await
    }

    /// The same for a `member` of any committee of the same log, which errors call `replica`.
    pub async fn dial_member(
        &self,
        committee: &Committee,
        member: &Member,
        replica: ReplicaId,
    ) -> Result<(FrameWriter, FrameReader), Error> {
        let peer = Peer { key: member.key, address: member.client_address.clone() };
        let link = self.links.get(replica.index()).copied().unwrap_or_default();
        let connect = async {
            let (mut writer, reader) =
                self.sockets.connect(&peer, committee.first_digest().0, link).await?;
            if let Some(credential) = &self.credential {
                let proof = credential.prove(writer.binding());
                writer.send(codec::encode(&Request::Identify(proof))).await?;
            }
            Ok((writer, reader))
        };
        connect.await.map_err(|cause| Error::network(replica, cause))
    }
}
