//! Starting consensus from the store.

use flashorder_types::machine::Effects;
use flashorder_types::messages::{CertifiedBlock, Progress, Stored, Verified};
use flashorder_types::storage::{Caveat, Disk, DiskError, Fences, Table};
use flashorder_types::{Backoff, Cut, Signer, Timestamp, Tuning, Version, View};

use crate::fetching::Fetching;
use crate::overdue::Overdue;
use crate::tally::Tally;
use crate::tree::Tree;
use crate::{Consensus, Output, Safety};

/// The certificates that the owner of `disk` held when it last voted or timed out.
pub fn stored_progress(disk: &dyn Disk) -> Result<Progress, DiskError> {
    Ok(disk.load::<Safety>(Table::Safety.only())?.unwrap_or_default().progress)
}

/// The last view in which the owner of `disk` voted or timed out.
pub fn last_signed_view(disk: &dyn Disk) -> Result<View, DiskError> {
    Ok(disk.load::<Safety>(Table::Safety.only())?.unwrap_or_default().closed)
}

impl Consensus {
    /// Starts after `delivered`, and commits again whatever `disk` holds as committed beyond it.
    /// A block that came from a snapshot has no signatures.
    pub fn recover(
        signer: Signer,
        tuning: Tuning,
        disk: &dyn Disk,
        delivered: &CertifiedBlock,
        effects: &mut Effects<Output>,
    ) -> Result<Self, DiskError> {
        let mut committed = delivered.clone();
        let height = delivered.block.height();
        for stored in CertifiedBlock::load_from(disk, Table::Blocks.at(height.next().0)) {
            let stored = stored?;
            if stored.block.parent != committed.block.id() {
                let key = Table::Blocks.at(stored.block.height().0);
                return Err(DiskError::damaged(key, "its parent is missing"));
            }
            committed = CertifiedBlock::clone(&stored);
            effects.emit(Output::Commit(stored));
        }

        let replicas = signer.committee().size();
        let mut safety = disk.load::<Safety>(Table::Safety.only())?.unwrap_or_default();
        if delivered.block.view == View(0) && safety.progress.certified.block.view == View(0) {
            safety.progress.certified = delivered.certificate();
        }
        let mut fence = Fences::load(disk)?.view;
        if Caveat::load(disk)? == Some(Caveat::Lifted) {
            // We may have proposed in the fence's own view without any peer having voted there.
            safety.closed = safety.closed.max(fence);
            fence = View(0);
        }
        let mut supported = vec![Version::FIRST; replicas];
        supported[signer.id().index()] = Version::LATEST;
        let mut consensus = Self {
            safety,
            fence,
            checkpoints: Default::default(),
            tree: Tree::recover(committed.block.clone(), disk)?,
            tally: Tally::new(signer.committee()),
            proposals: vec![None; replicas],
            certified: Cut::empty(replicas),
            authors: vec![Default::default(); replicas],
            delivered: height,
            reported: (View(0), None),
            view_timeout: tuning.view_timeout,
            overdue: Overdue::new(replicas),
            round_trip: None,
            supported,
            view_timer: Backoff::new(tuning.view_timeout, 0),
            optimistic: vec![None; replicas],
            vote_is_unreported: false,
            reconsider: None,
            gathering: None,
            fetching: Fetching::new(&tuning),
            heartbeat: Backoff::new(3 * tuning.fetch_delay, 5),
            last_progress: Default::default(),
            told: vec![View(0); replicas],
            next_answer: vec![Timestamp(0); replicas],
            signer,
            tuning,
        };
        let stored = consensus.safety.progress.certified.clone();
        let newest = consensus.tree.newest_certificate();
        let signed = Some(committed.certificate()).filter(|it| !it.signatures.0.is_empty());
        for certificate in [Some(stored), signed, newest].into_iter().flatten() {
            consensus.on_certificate(&certificate);
        }
        if let Some(timeout) = consensus.own_timeout() {
            effects.emit(Output::TimedOut(Verified::trusted(timeout.clone())));
        }
        Ok(consensus)
    }
}
