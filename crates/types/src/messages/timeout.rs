//! Abandoning a view, and telling others how far one has come.

use serde::{Deserialize, Serialize};

use super::quorum::require_quorum;
use super::{Invalid, QuorumCertificate, Verified, Verify, require, require_signed};
use crate::codec::at_most;
use crate::{Committee, Digest, Kind, MAX_REPLICAS, ReplicaId, Signature, Signer, View};

fn timeout_digest(view: View, certified: View) -> Digest {
    Digest::of("timeout", &(view, certified))
}

/// A replica's newest certificates. They prove the view that it is in.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Progress {
    /// The newest quorum certificate.
    pub certified: QuorumCertificate,
    /// The newest timeout certificate, if it is newer still.
    pub timeouts: Option<TimeoutCertificate>,
}

impl Progress {
    /// The view after the last one known to have ended.
    pub fn view(&self) -> View {
        let abandoned = self.timeouts.as_ref().map_or(View(0), |timeouts| timeouts.view);
        self.certified.block.view.max(abandoned).next()
    }

    fn verify(&self, committee: &Committee) -> Result<(), Invalid> {
        self.certified.verify(committee)?;
        let Some(timeouts) = &self.timeouts else { return Ok(()) };
        // Whoever leads after these timeouts needs the newest certificate that they report.
        require(
            self.certified.block.view >= timeouts.newest_reported(),
            "timeouts come without the certificate that they report",
        )?;
        timeouts.verify(committee)
    }
}

impl Verify for Progress {
    fn digest(&self) -> Digest {
        timeout_digest(self.view(), self.certified.block.view)
    }

    fn check(&self, _: &Digest, committee: &Committee) -> Result<(), Invalid> {
        self.verify(committee)
    }
}

/// A promise not to vote in the view that `progress` proves, reporting its quorum certificate.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Timeout {
    /// Where the voter stood.
    pub progress: Progress,
    /// Who gives up.
    pub voter: ReplicaId,
    /// The voter's signature on the view and on the view of its quorum certificate.
    pub signature: Signature,
}

impl Timeout {
    /// Gives up on the view that `progress` proves.
    pub fn new(progress: Progress, signer: &Signer) -> Verified<Self> {
        let signature = signer.sign(Kind::Timeout, &progress.digest());
        Verified::trusted(Self { progress, voter: signer.id(), signature })
    }
}

impl Verify for Timeout {
    fn digest(&self) -> Digest {
        self.progress.digest()
    }

    fn check(&self, digest: &Digest, committee: &Committee) -> Result<(), Invalid> {
        require_signed(committee, self.voter, Kind::Timeout, digest, &self.signature)?;
        self.progress.verify(committee)
    }
}

/// Proof that a quorum gave up on a view.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct TimeoutCertificate {
    /// The view.
    pub view: View,
    /// Each voter in rising order, the view of the certificate it reported, and its signature.
    #[serde(deserialize_with = "at_most::<_, _, MAX_REPLICAS>")]
    pub reports: Vec<(ReplicaId, View, Signature)>,
}

impl TimeoutCertificate {
    /// The view of the newest quorum certificate that any voter reported.
    pub fn newest_reported(&self) -> View {
        self.reports.iter().map(|(_, certified, _)| *certified).max().unwrap_or_default()
    }

    pub(super) fn verify(&self, committee: &Committee) -> Result<(), Invalid> {
        require_quorum(committee, self.reports.iter().map(|(voter, ..)| *voter))?;
        self.reports.iter().try_for_each(|(voter, certified, signature)| {
            let digest = timeout_digest(self.view, *certified);
            require_signed(committee, *voter, Kind::Timeout, &digest, signature)
        })
    }
}
