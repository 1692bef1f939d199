//! A committee of five with fixed keys, and signed messages made by hand.

use std::sync::Arc;
use std::time::Duration;

use flashorder_consensus::leaders;
use flashorder_ordering::Params;
use flashorder_types::messages::*;
use flashorder_types::*;

/// When every test begins.
pub(crate) const START: Timestamp = Timestamp(1_700_000_000_000_000);

pub(crate) fn millis(count: u64) -> Duration {
    Duration::from_millis(count)
}

pub(crate) fn rules() -> Rules {
    let (engine, application) = (Component::named("flashorder-strict"), Component::named("log"));
    let mut rules = Rules::new(Params::new(5, 1), engine, application);
    rules.testing = true;
    rules
}

/// The rules of the golden files, which no change of a default may move.
pub(crate) fn pinned_rules() -> Rules {
    let mut rules = rules();
    let Rules { params, limits, .. } = &mut rules;
    (params.gamma, params.lambda) = ("1".parse().unwrap(), "1.2".parse().unwrap());
    params.delta = "1.5".parse().unwrap();
    (limits.max_payload_bytes, limits.max_window, limits.max_unready) = (1_000, 2_000, 3_000);
    (limits.max_lifetime, limits.max_clock_skew) = (millis(60_000), millis(2_000));
    (limits.checkpoint_interval, limits.snapshot_interval) = (millis(50), millis(100));
    rules
}

pub(crate) struct Five {
    pub(crate) committee: Arc<Committee>,
    pub(crate) signers: Vec<Signer>,
}

impl Five {
    pub(crate) fn new(rules: Rules) -> Self {
        Self::signing_with(rules, Arc::new(Ed25519::default()))
    }

    pub(crate) fn signing_with(rules: Rules, scheme: Arc<dyn Scheme>) -> Self {
        let keys: Vec<_> = (1..=5).map(|seed| SigningKey::from_bytes(&[seed; 32])).collect();
        let members = keys.iter().map(|key| Member::new(key.verifying_key(), "", "")).collect();
        let committee = Arc::new(Committee::new(members, rules).unwrap().with_scheme(scheme));
        let signers = keys.into_iter().map(|key| Signer::new(key, committee.clone()).unwrap());
        Self { signers: signers.collect(), committee }
    }

    /// The signatures of replicas 1 to 4. Replica 0 is the one that scripts drive.
    pub(crate) fn quorum(&self, kind: Kind, digest: Digest) -> Signatures {
        Signatures(self.signers[1..].iter().map(|it| (it.id(), it.sign(kind, &digest))).collect())
    }

    /// The block that the rightful leader of `view` would put on `parent`.
    pub(crate) fn child(&self, parent: &Block, view: u64) -> Block {
        let view = View(view);
        Block {
            view,
            author: leaders::leader(parent, view),
            parent: parent.id(),
            time: parent.time.max(START) + millis(1),
            reputations: leaders::reputations(parent, view, &parent.cut, 1),
            tips: Vec::new(),
            ..parent.clone()
        }
    }

    pub(crate) fn certified(&self, block: &Block) -> CertifiedBlock {
        if block.view == View(0) {
            return CertifiedBlock::genesis(5);
        }
        let signatures = self.quorum(Kind::Block, block.id().digest());
        CertifiedBlock { block: block.clone(), signatures }
    }

    /// Proof that `view` was abandoned by replicas whose newest certificate was `head`'s.
    pub(crate) fn timeouts(&self, head: &Block, view: u64) -> TimeoutCertificate {
        let progress = self.progress(head, view);
        let report =
            |it: &Signer| (it.id(), head.view, Timeout::new(progress.clone(), it).signature);
        let reports = self.signers[1..].iter().map(report).collect();
        TimeoutCertificate { view: View(view), reports }
    }

    /// What puts a replica in `view` with `head` as its newest certified block.
    pub(crate) fn progress(&self, head: &Block, view: u64) -> Progress {
        let timeouts = (view > head.view.0 + 1).then(|| self.timeouts(head, view - 1));
        Progress { certified: self.certified(head).certificate(), timeouts }
    }

    pub(crate) fn proposal(&self, parent: &Block, block: Block) -> Proposal {
        let Progress { certified, timeouts } = self.progress(parent, block.view.0);
        let signature = Vote::new(block.id(), &self.signers[block.author.index()]).signature;
        Proposal { block, parent: certified, timeouts, signature }
    }
}
