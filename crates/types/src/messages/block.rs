//! Blocks, votes and quorum certificates.

use serde::{Deserialize, Serialize, Serializer};

use super::{
    Invalid, MAX_TIPS, Signatures, TimeoutCertificate, TipId, Verified, Verify, require,
    require_cut, require_member, require_signed,
};
use crate::codec::at_most;
use crate::version::Extended;
use crate::{
    Committee, Cut, Digest, Height, Kind, MAX_REPLICAS, ReplicaId, Signature, Signer, Timestamp,
    Version, View,
};

/// What a vote names. All three fields are under the signature.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct BlockId {
    /// The view in which the block was proposed.
    pub view: View,
    /// Its height.
    pub height: Height,
    /// The digest of its contents.
    pub contents: Digest,
}

impl BlockId {
    /// The digest that votes sign.
    pub fn digest(&self) -> Digest {
        Digest::of("vote", self)
    }
}

/// One replica's standing as a leader. Each block carries everyone's, derived from its parent's.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Reputation {
    /// The view until which it is skipped, or 0 if it is not.
    pub until: View,
    /// Whether it has had no header in a block since it last failed to lead.
    pub silent: bool,
    /// Its recent failures. Each doubles its next exclusion.
    pub strikes: u8,
}

/// A leader's choice of what to commit next. It names headers, never payload or an order.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(try_from = "EncodedBlock")]
pub struct Block {
    /// The version of the rules under which it is replayed. It is never less than its parent's.
    pub version: Version,
    /// The view it was proposed in.
    pub view: View,
    /// The leader of that view.
    pub author: ReplicaId,
    /// The block it extends.
    pub parent: BlockId,
    /// The leader's clock. It is close to the voters' clocks, and in the first version it is block time.
    pub time: Timestamp,
    /// The headers that committing it commits, with their ancestors.
    pub cut: Cut,
    /// Those at the ends of `cut` that need no certificate, by author and index. The votes for the
    /// block stand in for one.
    pub tips: Vec<TipId>,
    /// Who is skipped as a leader after it.
    pub reputations: Vec<Reputation>,
    /// The height and digest of the leader's newest checkpoint. A voter that computed another
    /// digest for that height refuses the block; one that has not got there does not wait.
    pub replay: Option<(Height, Digest)>,
}

/// A block's view, extended by its version, which is extended by its tips.
type EncodedView = Extended<Extended<EncodedTips, { u16::MAX as u64 }>, { u64::MAX }>;

#[derive(Serialize, Deserialize)]
struct EncodedTips(
    #[serde(deserialize_with = "at_most::<_, _, { MAX_REPLICAS * MAX_TIPS }>")] Vec<TipId>,
);

#[derive(Deserialize)]
struct EncodedBlock {
    view: EncodedView,
    author: ReplicaId,
    parent: BlockId,
    time: Timestamp,
    cut: Cut,
    #[serde(deserialize_with = "at_most::<_, _, MAX_REPLICAS>")]
    reputations: Vec<Reputation>,
    replay: Option<(Height, Digest)>,
}

impl Serialize for Block {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let Self { version, view, author, parent, time, cut, tips, reputations, replay } = self;
        let tips = (!tips.is_empty()).then(|| EncodedTips(tips.clone()));
        let is_extended = *version != Version::FIRST || tips.is_some();
        let view: EncodedView =
            Extended(view.0, is_extended.then_some(Extended(version.0.into(), tips)));
        (view, author, parent, time, cut, reputations, replay).serialize(serializer)
    }
}

impl TryFrom<EncodedBlock> for Block {
    type Error = String;

    fn try_from(encoded: EncodedBlock) -> Result<Self, String> {
        let EncodedBlock {
            view: Extended(view, added),
            author,
            parent,
            time,
            cut,
            reputations,
            replay,
        } = encoded;
        let least = match added {
            None => Version::FIRST,
            Some(Extended(_, None)) => Version::SECOND,
            Some(Extended(_, Some(_))) => Version::THIRD,
        };
        let Extended(number, tips) = added.unwrap_or(Extended(Version::FIRST.0.into(), None));
        let known = u16::try_from(number).map(Version).ok().filter(|it| *it <= Version::LATEST);
        let Some(version) = known.filter(|it| *it >= least) else {
            return Err(format!(
                "a block has protocol version {number}, and this release supports from {least} to \
                 {} for one of its shape",
                Version::LATEST
            ));
        };
        let tips = match tips {
            Some(EncodedTips(tips)) if tips.is_empty() => return Err("an empty addition".into()),
            Some(EncodedTips(tips)) => tips,
            None => Vec::new(),
        };
        Ok(Self { version, view: View(view), author, parent, time, cut, tips, reputations, replay })
    }
}

impl Block {
    /// The block that the first epoch's chain starts from. Its id is the default one.
    pub fn genesis(replicas: usize) -> Self {
        Self {
            version: Version::FIRST,
            view: View(0),
            author: ReplicaId(0),
            parent: BlockId::default(),
            time: Timestamp(0),
            cut: Cut::empty(replicas),
            tips: Vec::new(),
            reputations: vec![Reputation::default(); replicas],
            replay: None,
        }
    }

    /// The block that the next epoch's chain starts from, if this is the last of its own. It takes
    /// this one's place, at the same height.
    pub fn next_genesis(&self, replicas: usize) -> Self {
        let parent = BlockId { height: self.height(), ..BlockId::default() };
        Self { version: self.version, parent, time: self.time, ..Self::genesis(replicas) }
    }

    /// Its height.
    pub fn height(&self) -> Height {
        if self.view == View(0) { self.parent.height } else { self.parent.height.next() }
    }

    /// What votes for it name.
    pub fn id(&self) -> BlockId {
        if self.view == View(0) {
            return self.parent;
        }
        BlockId { view: self.view, height: self.height(), contents: Digest::of("block", self) }
    }

    /// Whether it was proposed in the view right after its parent's, so that certifying it commits
    /// the parent.
    pub fn is_consecutive(&self) -> bool {
        self.view == self.parent.view.next()
    }

    /// The part of its cut that is below its tips, and so must be certified by other means.
    pub fn below_tips(&self) -> Cut {
        let mut cut = self.cut.clone();
        self.tips.iter().rev().for_each(|tip| cut[tip.author] = tip.index);
        cut
    }

    /// Its tips of one author, in the order of the chain.
    pub fn tips_of(&self, author: ReplicaId) -> &[TipId] {
        let start = self.tips.partition_point(|tip| tip.author < author);
        &self.tips[start..self.tips.partition_point(|tip| tip.author <= author)]
    }

    fn check_tips(&self, committee: &Committee) -> Result<(), Invalid> {
        require(self.tips.is_sorted_by_key(|tip| tip.author), "a block's tips are out of order")?;
        self.tips.chunk_by(|a, b| a.author == b.author).try_for_each(|tips| {
            require_member(committee, tips[0].author)?;
            require(tips.len() <= MAX_TIPS, "a block names too many tips of one author")?;
            let end = self.cut[tips[0].author];
            let last = end.saturating_sub(tips.len() as u64)..end;
            require(tips.iter().map(|tip| tip.index).eq(last), "a block's tips do not end its cut")
        })
    }

    fn check_shape(&self, committee: &Committee) -> Result<(), Invalid> {
        require_member(committee, self.author)?;
        require_cut(committee, &self.cut)?;
        self.check_tips(committee)?;
        require(
            self.reputations.len() == committee.size(),
            "a block has the wrong number of reputations",
        )?;
        require(self.view > self.parent.view, "a block is no later than its parent")
    }
}

/// A block alone has no signature. It is taken only from its author's own connection.
impl Verify for Block {
    fn digest(&self) -> Digest {
        self.id().digest()
    }

    fn check(&self, _: &Digest, committee: &Committee) -> Result<(), Invalid> {
        self.check_shape(committee)
    }
}

/// A quorum's votes for a block. A genesis block, which is of view 0, needs none.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct QuorumCertificate {
    /// The block.
    pub block: BlockId,
    /// The votes.
    pub signatures: Signatures,
}

impl QuorumCertificate {
    pub(super) fn verify(&self, committee: &Committee) -> Result<(), Invalid> {
        self.check(&self.digest(), committee)
    }
}

impl Verify for QuorumCertificate {
    fn digest(&self) -> Digest {
        self.block.digest()
    }

    fn check(&self, digest: &Digest, committee: &Committee) -> Result<(), Invalid> {
        let genesis = BlockId { height: self.block.height, ..BlockId::default() };
        if self.block == genesis && self.signatures.0.is_empty() {
            return Ok(());
        }
        self.signatures.check(Kind::Block, digest, committee)
    }
}

/// A block, why it may extend its parent, and its leader's own vote.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Proposal {
    /// The block.
    pub block: Block,
    /// The certificate of its parent.
    pub parent: QuorumCertificate,
    /// If the parent is not from the view before, proof that the view before was abandoned.
    pub timeouts: Option<TimeoutCertificate>,
    /// The leader's signature, which is its vote.
    pub signature: Signature,
}

impl Proposal {
    /// The leader's vote.
    pub fn vote(&self) -> Vote {
        Vote { block: self.block.id(), voter: self.block.author, signature: self.signature }
    }
}

impl Verify for Proposal {
    fn digest(&self) -> Digest {
        self.block.id().digest()
    }

    fn check(&self, digest: &Digest, committee: &Committee) -> Result<(), Invalid> {
        let block = &self.block;
        block.check_shape(committee)?;
        require(self.parent.block == block.parent, "a proposal certifies another parent")?;
        require_signed(committee, block.author, Kind::Block, digest, &self.signature)?;
        self.parent.verify(committee)?;
        let Some(timeouts) = &self.timeouts else {
            return require(block.is_consecutive(), "a proposal skips views without proof");
        };
        // Jolteon's rule: if a block was committed, every quorum of timeouts reports a certificate
        // at least as new, so a proposal that reaches the newest reported extends that block.
        require(timeouts.view.next() == block.view, "a proposal proves the wrong view ended")?;
        require(
            block.parent.view >= timeouts.newest_reported(),
            "a proposal extends an older block than its timeouts report",
        )?;
        timeouts.verify(committee)
    }
}

/// A vote for a block.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Vote {
    /// The block.
    pub block: BlockId,
    /// Who votes.
    pub voter: ReplicaId,
    /// The voter's signature.
    pub signature: Signature,
}

impl Vote {
    /// Votes for `block`.
    pub fn new(block: BlockId, signer: &Signer) -> Verified<Self> {
        let signature = signer.sign(Kind::Block, &block.digest());
        Verified::trusted(Self { block, voter: signer.id(), signature })
    }
}

impl Verify for Vote {
    fn digest(&self) -> Digest {
        self.block.digest()
    }

    fn check(&self, digest: &Digest, committee: &Committee) -> Result<(), Invalid> {
        require_signed(committee, self.voter, Kind::Block, digest, &self.signature)
    }
}

/// A block with the votes that certified it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct CertifiedBlock {
    /// The block.
    pub block: Block,
    /// A quorum's votes for it.
    pub signatures: Signatures,
}

impl CertifiedBlock {
    /// The block that every chain starts from.
    pub fn genesis(replicas: usize) -> Self {
        Self { block: Block::genesis(replicas), signatures: Signatures::default() }
    }

    /// Its certificate alone.
    pub fn certificate(&self) -> QuorumCertificate {
        QuorumCertificate { block: self.block.id(), signatures: self.signatures.clone() }
    }
}

impl Verify for CertifiedBlock {
    fn digest(&self) -> Digest {
        self.block.id().digest()
    }

    fn check(&self, digest: &Digest, committee: &Committee) -> Result<(), Invalid> {
        self.block.check_shape(committee)?;
        self.signatures.check(Kind::Block, digest, committee)
    }
}
