//! The chain of handovers from the first committee of a log.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::Charter;
use crate::messages::{CertifiedCheckpoint, Invalid, Message, Verify};
use crate::storage::{Disk, DiskError, Key, Table, Write};
use crate::{Committee, Height, codec};

/// Proof that a committee has handed over to the next.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Handover {
    /// The next committee.
    pub charter: Charter,
    /// The last checkpoint of the one before, which names that charter.
    pub certified: CertifiedCheckpoint,
}

impl Handover {
    /// The committee that `current` has handed over to, if this proves that it has.
    pub fn follow(&self, current: &Committee) -> Result<Committee, Invalid> {
        if self.certified.checkpoint.successor != Some(self.charter.digest()) {
            return Err(Invalid("a handover's checkpoint does not name its charter"));
        }
        self.certified.check(&self.certified.digest(), current)?;
        self.charter.successor_of(current).or(Err(Invalid("a handover's charter cannot follow")))
    }

    /// The height of the last block before it.
    pub fn height(&self) -> Height {
        self.certified.checkpoint.height
    }

    /// Where it is stored.
    pub fn key(&self) -> Key {
        Table::Epochs.at(self.charter.epoch().into())
    }
}

/// Why a process stops when it meets a [rival](Lineage::is_rival) of the committee in its file.
pub const RIVAL: &str = "the committee in the committee file has not taken office: its predecessor has \
     handed over to another; name the file of the committee that is in office";

/// The committees of one log, from the first to the newest that is known.
#[derive(Clone, Debug)]
pub struct Lineage {
    committees: Vec<Arc<Committee>>,
    /// Each leads from the committee at its index to the next.
    handovers: Vec<Arc<Handover>>,
    /// The committee that the process was started with. No other is accepted for its epoch.
    anchor: Arc<Committee>,
}

impl Lineage {
    /// A lineage without handovers.
    pub fn new(first: Arc<Committee>) -> Self {
        Self { committees: vec![first.clone()], handovers: Vec::new(), anchor: first }
    }

    /// The lineage in `disk`, of the log that `anchor` belongs to. It is nothing if the store does not
    /// know all the committees before `anchor`. Where `anchor` is one of them, its addresses are used.
    pub fn load(disk: &dyn Disk, anchor: &Arc<Committee>) -> Result<Option<Self>, DiskError> {
        let revive = |key, charter: &Charter| {
            let committee = charter.committee(anchor).map_err(|it| DiskError::damaged(key, it))?;
            Ok(if committee.digest() == anchor.digest() {
                anchor.clone()
            } else {
                committee.into()
            })
        };
        let key = Table::Epochs.at(0);
        let mut lineage = match disk.load(key)? {
            Some(first) => Self::new(revive(key, &first)?),
            None if anchor.epoch() == 0 => Self::new(anchor.clone()),
            None => return Ok(None),
        };
        for record in disk.load_from(Table::Epochs.at(1)) {
            let (key, Message::Handover(handover)) = record? else {
                return Err(DiskError::damaged(key, "a handover is of the wrong kind"));
            };
            lineage.committees.push(revive(key, &handover.charter)?);
            lineage.handovers.push(handover);
        }
        lineage.anchor = anchor.clone();
        Ok(Some(lineage).filter(|it| it.leads_to(anchor)))
    }

    /// Its records.
    pub fn writes(&self) -> Vec<Write> {
        let first = Write::Put(Table::Epochs.at(0), codec::encode(&Charter::of(self.first())));
        let record = |it: &Arc<Handover>| {
            Write::Put(it.key(), codec::encode(&Message::Handover(it.clone())))
        };
        [first].into_iter().chain(self.handovers.iter().map(record)).collect()
    }

    /// Whether `committee` is the first, or names one of these as its predecessor and has no rival here.
    pub fn leads_to(&self, committee: &Committee) -> bool {
        let named = committee.descent().map_or(committee.digest(), |it| it.predecessor);
        self.get(committee.epoch().saturating_sub(1)).is_some_and(|it| it.digest() == named)
            && self.get(committee.epoch()).is_none_or(|it| it.digest() == committee.digest())
    }

    fn next_by(&self, handover: &Handover) -> Option<Committee> {
        let is_next = handover.charter.epoch() == self.newest().epoch() + 1;
        is_next.then(|| handover.follow(self.newest()).ok())?
    }

    fn contradicts_anchor(&self, committee: &Committee) -> bool {
        committee.epoch() == self.anchor.epoch() && committee.digest() != self.anchor.digest()
    }

    /// Whether `handover` gives the epoch of the committee in the process's file to another. Either that
    /// committee lost to a competing proposal, or retired keys have leaked.
    pub fn is_rival(&self, handover: &Handover) -> bool {
        handover.charter.epoch() == self.anchor.epoch()
            && self.next_by(handover).is_some_and(|next| self.contradicts_anchor(&next))
    }

    /// Adds `handover` if it proves the committee after the newest and is no rival, and says whether it has.
    pub fn extend(&mut self, handover: &Arc<Handover>) -> bool {
        let Some(next) = self.next_by(handover).filter(|it| !self.contradicts_anchor(it)) else {
            return false;
        };
        self.committees.push(next.into());
        self.handovers.push(handover.clone());
        true
    }

    /// The committee of `epoch`, if it is known.
    pub fn get(&self, epoch: u32) -> Option<&Arc<Committee>> {
        self.committees.get(epoch as usize)
    }

    /// The first committee.
    pub fn first(&self) -> &Arc<Committee> {
        &self.committees[0]
    }

    /// The newest committee that is known.
    pub fn newest(&self) -> &Arc<Committee> {
        &self.committees[self.handovers.len()]
    }

    /// The committee that signs for the block at `height`, as far as is known.
    pub fn at(&self, height: Height) -> &Arc<Committee> {
        &self.committees[self.handovers.partition_point(|it| it.height() < height)]
    }

    /// The handovers that end `epoch` and each later one.
    pub fn since(&self, epoch: u32) -> &[Arc<Handover>] {
        self.handovers.get(epoch as usize..).unwrap_or_default()
    }
}
