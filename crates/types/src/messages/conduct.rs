//! What replicas hold about each other's signatures.

use serde::{Deserialize, Serialize};

use super::{Invalid, Message, Progress, SignedHeader, Verify};
use crate::codec::at_most;
use crate::{Committee, Digest, MAX_REPLICAS, ReplicaId};

/// Two messages that one replica signed for one segment, round or view.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Equivocation {
    /// Who signed both.
    pub culprit: ReplicaId,
    /// The messages, as they were sent.
    pub messages: [Message; 2],
}

/// The answer to a roll call: how far the sender has signed. Every field proves itself, so a liar
/// can only understate it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Attendance {
    /// The number that the question carried, so that an old answer cannot pass for a new one.
    pub nonce: u64,
    /// Its certificates when it last voted or timed out.
    pub progress: Progress,
    /// Of each author, itself included, the newest header that it has held as a tip.
    #[serde(deserialize_with = "at_most::<_, _, MAX_REPLICAS>")]
    pub headers: Vec<SignedHeader>,
}

impl Verify for Attendance {
    fn digest(&self) -> Digest {
        self.progress.digest()
    }

    fn check(&self, digest: &Digest, committee: &Committee) -> Result<(), Invalid> {
        let authors = self.headers.iter().map(|signed| signed.header.author);
        super::require(authors.is_sorted_by(|a, b| a < b), "a roll call repeats an author")?;
        self.progress.check(digest, committee)?;
        self.headers.iter().try_for_each(|signed| signed.check(&signed.digest(), committee))
    }
}
