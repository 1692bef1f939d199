//! Following the committee through its handovers.
//!
//! A replica that knows of a later epoch says so in its greeting. It is then asked for the proof, which
//! the committee that we hold must have signed. Once we have that, the old committee has no say any more.

use std::sync::Arc;
use std::time::Duration;

use flashorder_network::{FrameReader, FrameWriter};
use flashorder_types::client::{Reply, Request};
use flashorder_types::epoch::{Charter, Handover, Lineage};
use flashorder_types::{Committee, Member, ReplicaId};
use tokio::sync::watch;
use tokio::time::timeout;

use crate::{Dialer, Error, frame};

const ANSWER_TIME: Duration = Duration::from_secs(5);

type Halves = (FrameWriter, FrameReader);

/// The newest committee that a client knows to be in office. Clones share it.
#[derive(Clone, Debug)]
pub(crate) struct Office(watch::Sender<Arc<Committee>>);

impl Office {
    pub(crate) fn new(committee: &Committee) -> Self {
        Self(watch::Sender::new(Arc::new(committee.clone())))
    }

    pub(crate) fn holder(&self) -> Arc<Committee> {
        self.0.borrow().clone()
    }

    /// The committee in office, if that is a successor of `committee`.
    pub(crate) fn after(&self, committee: &Committee) -> Option<Arc<Committee>> {
        Some(self.holder()).filter(|holder| holder.epoch() > committee.epoch())
    }

    /// Completes once a successor of `committee` is in office.
    pub(crate) async fn passes_from(&self, committee: &Committee) {
        // We hold the sender, so this cannot fail.
        let _ = self.0.subscribe().wait_for(|holder| holder.epoch() > committee.epoch()).await;
    }

    /// Connects to a member of `committee`. If that proves a handover, this notes it and fails.
    pub(crate) async fn dial(
        &self,
        dialer: &Dialer,
        committee: &Arc<Committee>,
        replica: ReplicaId,
    ) -> Result<Halves, Error> {
        let (mut halves, mut known) = (dialer.dial(committee, replica).await?, committee.clone());
        let violation = |problem: &str| Error::Protocol { replica, problem: problem.into() };
        while known.epoch() < halves.0.epoch() {
            let (_, handovers) = handovers(&mut halves, replica, known.epoch()).await?;
            if handovers.is_empty() {
                return Err(violation("it claims a later epoch, and has no proof"));
            }
            for handover in handovers {
                known = Arc::new(handover.follow(&known).map_err(|why| violation(why.0))?);
                self.0.send_if_modified(|holder| {
                    let is_newer = known.epoch() > holder.epoch();
                    is_newer.then(|| holder.clone_from(&known)).is_some()
                });
            }
        }
        match known.epoch() == committee.epoch() {
            true => Ok(halves),
            false => Err(Error::Network { replica, cause: "its committee has handed over".into() }),
        }
    }
}

async fn handovers(
    halves: &mut Halves,
    replica: ReplicaId,
    epoch: u32,
) -> Result<(Box<Charter>, Vec<Arc<Handover>>), Error> {
    let request = Request::Handovers(epoch);
    let answer = timeout(ANSWER_TIME, frame::exchange(halves, replica, &request)).await;
    match answer.or(Err(Error::Unanswered(replica)))?? {
        Reply::Handovers(first, handovers) => Ok((first, handovers)),
        _ => Err(Error::Protocol { replica, problem: "it did not answer with handovers".into() }),
    }
}

impl Dialer {
    /// The committees from the first up to the predecessor of `anchor`, as `source` proves them, if it can.
    /// `replica` names the source in errors.
    pub async fn lineage(
        &self,
        anchor: &Committee,
        source: &Member,
        replica: ReplicaId,
    ) -> Result<Option<Lineage>, Error> {
        let mut halves = self.dial_member(anchor, source, replica).await?;
        let (first, mut proofs) = handovers(&mut halves, replica, 0).await?;
        let first = first.committee(anchor).ok().filter(|it| it.digest() == anchor.first_digest());
        let Some(mut lineage) = first.map(|first| Lineage::new(first.into())) else {
            return Ok(None);
        };
        while !proofs.is_empty() && proofs.iter().all(|proof| lineage.extend(proof)) {
            proofs = handovers(&mut halves, replica, lineage.newest().epoch()).await?.1;
        }
        Ok(Some(lineage).filter(|it| it.leads_to(anchor)))
    }
}
