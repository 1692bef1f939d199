//! The clients that an operator lets submit, and the files that hold bearer tokens.

use std::collections::BTreeMap;
use std::fmt;
use std::path::Path;

use flashorder_text::{Text, TextError};
use flashorder_types::client::{MAX_TOKEN_BYTES, Proof, Sender};
use flashorder_types::{Digest, Hasher, VerifyingKey};

/// Shorter tokens could be guessed.
const MIN_TOKEN_BYTES: usize = 16;
/// Room for the longest token in any encoding, with blank lines around it.
const MAX_TOKEN_FILE: usize = 8 << 10;

/// The keys and bearer tokens that may submit. Each is a sender, with a share of its own.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Roster {
    /// By digest, so that the time that a look-up takes says nothing about a token.
    places: BTreeMap<Digest, usize>,
}

impl Roster {
    /// The listed client that `proof` shows, on the connection that has this channel `binding`.
    pub fn identify(&self, proof: &Proof, binding: [u8; 32]) -> Option<Sender> {
        match proof {
            Proof::Token(token) => self.bearer_of(token),
            _ => self.find(of_key(&proof.proven_key(binding)?)),
        }
    }

    /// The listed client that has `token`.
    pub fn bearer_of(&self, token: &[u8]) -> Option<Sender> {
        self.find(of_token(token))
    }

    pub(crate) fn add_key(&mut self, key: &VerifyingKey) {
        self.add(of_key(key));
    }

    /// Lists the client that has `token`.
    pub fn add_token(&mut self, token: &str) {
        self.add(of_token(token.as_bytes()));
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.places.is_empty()
    }

    fn add(&mut self, digest: Digest) {
        let next = self.places.len();
        self.places.entry(digest).or_insert(next);
    }

    fn find(&self, digest: Digest) -> Option<Sender> {
        self.places.get(&digest).copied().map(Sender::Listed)
    }
}

impl fmt::Debug for Roster {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Roster").field("clients", &self.places.len()).finish()
    }
}

fn of_key(key: &VerifyingKey) -> Digest {
    Hasher::new("client key").bytes(key.as_bytes()).finish()
}

fn of_token(token: &[u8]) -> Digest {
    Hasher::new("client token").bytes(token).finish()
}

/// Checks that `token` can be a bearer token (RFC 6750). The error does not quote it.
pub fn check_token(token: &str) -> Result<(), String> {
    let is_allowed = |c: char| c.is_ascii_alphanumeric() || "-._~+/=".contains(c);
    let problem = if !token.chars().all(is_allowed) {
        "a token is one line of letters, digits and -._~+/= with no spaces or quotes".into()
    } else if !(MIN_TOKEN_BYTES..=MAX_TOKEN_BYTES).contains(&token.len()) {
        let length = token.len();
        format!("a token has {MIN_TOKEN_BYTES} to {MAX_TOKEN_BYTES} characters, not {length}")
    } else {
        return Ok(());
    };
    Err(format!("{problem}; `openssl rand -hex 32` makes one"))
}

/// Reads the bearer token that is the only line of a file.
pub fn load_token(path: &Path) -> Result<String, TextError> {
    let text = Text::read(path, MAX_TOKEN_FILE)?;
    let token = text.as_str().trim();
    check_token(token).map_err(|problem| text.error(None, problem))?;
    Ok(token.into())
}
