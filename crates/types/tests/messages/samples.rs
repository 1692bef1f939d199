//! A committee of five with fixed keys, and valid messages from it.

use std::sync::Arc;

use flashorder_ordering::Params;
use flashorder_types::messages::*;
use flashorder_types::*;

pub(crate) struct Five {
    pub(crate) committee: Arc<Committee>,
    pub(crate) signers: Vec<Signer>,
}

impl Five {
    pub(crate) fn new(engine: &str) -> Self {
        let keys: Vec<_> = (1..=5).map(|seed| SigningKey::from_bytes(&[seed; 32])).collect();
        let members = keys.iter().map(|key| Member::new(key.verifying_key(), "", "")).collect();
        let rules =
            Rules::new(Params::new(5, 1), Component::named(engine), Component::named("log"));
        let committee = Arc::new(Committee::new(members, rules).unwrap());
        let signers = keys.into_iter().map(|key| Signer::new(key, committee.clone()).unwrap());
        Self { signers: signers.collect(), committee }
    }

    pub(crate) fn quorum(&self, kind: Kind, digest: Digest) -> Signatures {
        Signatures(self.signers[..4].iter().map(|it| (it.id(), it.sign(kind, &digest))).collect())
    }

    pub(crate) fn segment(&self) -> Part {
        let mut observations = Observations::default();
        observations.push(Transaction::new("a", 5_000).id(), Timestamp(7));
        observations.push(Transaction::new("b", 5_001).id(), Timestamp(9));
        Part::clone(&Part::segment(&self.signers[1], 3, Digest([4; 32]), observations))
    }

    pub(crate) fn certificate(&self) -> Certificate {
        let span = Span { start: 3, previous: Digest([4; 32]), digests: vec![Digest([5; 32])] };
        let header = Header {
            time: None,
            author: ReplicaId(1),
            round: Round(3),
            parents: Cut(vec![2, 2, 1, 2, 2]),
            spans: [Span::default(), span],
        };
        Certificate { signatures: self.quorum(Kind::Header, header.digest()), header }
    }

    /// A certificate for some block of this view.
    pub(crate) fn certified(&self, view: u64) -> QuorumCertificate {
        let block = BlockId { view: View(view), height: Height(view), contents: Digest([6; 32]) };
        QuorumCertificate { block, signatures: self.quorum(Kind::Block, block.digest()) }
    }

    /// Proof that `view` was abandoned by replicas that held a certificate from `reported`.
    pub(crate) fn timeouts(&self, view: u64, reported: u64) -> TimeoutCertificate {
        let earlier = (view > reported + 1).then(|| self.timeouts(view - 1, reported));
        let progress = Progress { certified: self.certified(reported), timeouts: earlier };
        let report =
            |it: &Signer| (it.id(), View(reported), Timeout::new(progress.clone(), it).signature);
        TimeoutCertificate {
            view: View(view),
            reports: self.signers[..4].iter().map(report).collect(),
        }
    }

    pub(crate) fn proposal(
        &self,
        view: u64,
        parent: u64,
        timeouts: Option<TimeoutCertificate>,
    ) -> Proposal {
        let parent = self.certified(parent);
        let block = Block {
            version: flashorder_types::Version::FIRST,
            tips: Vec::new(),
            view: View(view),
            author: ReplicaId(2),
            parent: parent.block,
            time: Timestamp(1_000),
            cut: Cut(vec![1, 2, 3, 4, 5]),
            ..Block::genesis(5)
        };
        let signature = Vote::new(block.id(), &self.signers[2]).signature;
        Proposal { block, parent, timeouts, signature }
    }
}
