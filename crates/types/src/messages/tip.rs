//! Tips: the newest headers of a chain, which a block may name before they have certificates.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{Certificate, Header, Invalid, Message, SignedHeader, Stored, Verified, Verify};
use crate::{Committee, Digest, ReplicaId};

/// How many uncertified headers of one author a replica holds, and how many one block names. A
/// header is committed four views after it is signed, and an author signs one in each view.
pub const MAX_TIPS: usize = 6;

/// How many rounds a header may be ahead of the one that its parents open.
pub const ROUNDS_AHEAD: u64 = MAX_TIPS as u64 - 1;

/// What a block says to name a tip.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct TipId {
    /// Whose header it is.
    pub author: ReplicaId,
    /// Its position in that chain.
    pub index: u64,
    /// Its digest.
    pub digest: Digest,
}

/// A header as it is stored, served and exported.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Vertex {
    /// With its author's signature alone. It is certified only by a committed block that names it.
    Tip(Arc<SignedHeader>),
    /// With a quorum's votes.
    Certificate(Arc<Certificate>),
}

impl Vertex {
    /// The header.
    pub fn header(&self) -> &Header {
        match self {
            Self::Tip(signed) => &signed.header,
            Self::Certificate(certificate) => &certificate.header,
        }
    }

    /// Whether it has a quorum's votes.
    pub fn is_certificate(&self) -> bool {
        matches!(self, Self::Certificate(_))
    }

    /// The message that carries it.
    pub fn message(&self) -> Message {
        match self.clone() {
            Self::Tip(signed) => Message::Tip(signed),
            Self::Certificate(certificate) => Message::Certificate(certificate),
        }
    }
}

impl Verify for Vertex {
    fn digest(&self) -> Digest {
        self.header().digest()
    }

    fn check(&self, digest: &Digest, committee: &Committee) -> Result<(), Invalid> {
        match self {
            Self::Tip(signed) => signed.check(digest, committee),
            Self::Certificate(certificate) => certificate.check(digest, committee),
        }
    }
}

impl Stored for Vertex {
    fn unwrap(message: Message) -> Option<Arc<Self>> {
        match message {
            Message::Tip(signed) => Some(Self::Tip(signed).into()),
            Message::Certificate(certificate) => Some(Self::Certificate(certificate).into()),
            _ => None,
        }
    }
}

impl From<Verified<SignedHeader>> for Verified<Vertex> {
    fn from(Verified { message, digest }: Verified<SignedHeader>) -> Self {
        Self { message: Vertex::Tip(message).into(), digest }
    }
}

impl From<Verified<Certificate>> for Verified<Vertex> {
    fn from(Verified { message, digest }: Verified<Certificate>) -> Self {
        Self { message: Vertex::Certificate(message).into(), digest }
    }
}

impl Verified<Vertex> {
    /// The signed header, unless it is a certificate.
    pub fn tip(&self) -> Option<Verified<SignedHeader>> {
        let Vertex::Tip(signed) = &**self else { return None };
        Some(Verified { message: signed.clone(), digest: self.digest })
    }
}
