//! The ordering stage's state in a snapshot.

use bytes::Bytes;
use flashorder_types::codec::{self, Raw};
use flashorder_types::epoch::Charter;
use flashorder_types::{ReplicaId, Transaction, TxId};

use crate::ActorError;
use crate::ballot::Ballot;
use crate::pending::SavedPending;
use crate::schedule::Schedule;

pub(crate) struct Saved<'a> {
    pub(crate) pending: SavedPending<'a>,
    pub(crate) next_seq: u64,
    pub(crate) schedule: Schedule,
    pub(crate) actor: Raw<'a>,
    /// It is encoded after the rest, and only if anyone has approved anything.
    pub(crate) ballot: Ballot,
}

impl<'a> Saved<'a> {
    pub(crate) fn encode(self) -> Bytes {
        let fields = (self.pending, self.next_seq, self.schedule, self.actor);
        match self.ballot.choices.is_empty() {
            true => codec::encode(&fields),
            false => codec::encode(&(fields, self.ballot)),
        }
    }

    pub(crate) fn decode(bytes: &'a [u8]) -> Result<Self, ActorError> {
        let plain = codec::decode(bytes).map(|fields| (fields, Ballot::default()));
        let ((pending, next_seq, schedule, actor), ballot) =
            plain.or_else(|_| codec::decode(bytes)).map_err(ActorError::new)?;
        Ok(Self { pending, next_seq, schedule, actor, ballot })
    }
}

/// What ordering had left when its epoch ended.
#[derive(Debug)]
pub struct Leftovers {
    /// The committee that takes over.
    pub charter: Charter,
    /// One member's committed log, less what was released.
    pub log: Vec<TxId>,
    /// The committed bodies that were not released, in the order in which they were committed.
    pub bodies: Vec<Transaction>,
}

impl Leftovers {
    /// Reads them from the state in an epoch's last snapshot, with the log of `member` if there is one.
    pub fn read(saved: &[u8], member: Option<ReplicaId>) -> Result<Self, ActorError> {
        let Saved { pending, ballot, .. } = Saved::decode(saved)?;
        let charter = ballot.decided.ok_or_else(|| ActorError::new("its epoch has not ended"))?;
        let log = member.map_or_else(Vec::new, |member| pending.log_of(member));
        Ok(Self { charter, log, bodies: pending.bodies() })
    }
}
