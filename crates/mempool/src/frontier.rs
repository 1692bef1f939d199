//! The line between what ordering has been given and what it has not, and how a block moves it.

use flashorder_types::messages::{
    Block, Header, Part, PartKind, Run, Span, Stored, Verified, Vertex,
};
use flashorder_types::pipeline::SubDag;
use flashorder_types::storage::{Disk, DiskError, Fences};
use flashorder_types::{Committee, Cut, Height, ReplicaId, Round};
use serde::{Deserialize, Serialize};

use crate::block_time::block_time;

/// The end of one author's chain of headers.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct ChainEnd {
    pub(crate) count: u64,
    pub(crate) round: Round,
    /// Where the next header's batches and segments must begin.
    pub(crate) next: [Span; 2],
}

impl ChainEnd {
    pub(crate) fn after(header: &Header) -> Self {
        let next = PartKind::BOTH.map(|kind| header.span(kind).after());
        Self { count: header.index() + 1, round: header.round, next }
    }
}

/// Somewhere to look up headers and parts.
pub trait Source {
    /// Why a look-up can fail.
    type Error;

    /// Some header at that position, if one is here.
    fn vertex(
        &self,
        author: ReplicaId,
        index: u64,
    ) -> Result<Option<Verified<Vertex>>, Self::Error>;

    /// Some part at that position, if one is here.
    fn part(
        &self,
        kind: PartKind,
        author: ReplicaId,
        index: u64,
    ) -> Result<Option<Verified<Part>>, Self::Error>;
}

impl Source for dyn Disk + '_ {
    type Error = DiskError;

    fn vertex(&self, author: ReplicaId, index: u64) -> Result<Option<Verified<Vertex>>, DiskError> {
        Vertex::load(self, Run::Headers(author).key(index))
    }

    fn part(
        &self,
        kind: PartKind,
        author: ReplicaId,
        index: u64,
    ) -> Result<Option<Verified<Part>>, DiskError> {
        Part::load(self, Run::Parts(kind, author).key(index))
    }
}

/// The last block delivered, and the end of each author's delivered chain.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Frontier {
    height: Height,
    pub(crate) ends: Vec<ChainEnd>,
}

impl Frontier {
    /// Where a committee of `replicas` starts.
    pub fn genesis(replicas: usize) -> Self {
        Self { height: Height(0), ends: vec![ChainEnd::default(); replicas] }
    }

    /// A frontier that is known only by its height and its cut. That is all there is to know at the
    /// start of an epoch, and otherwise enough to [`advance`](Self::advance).
    pub fn at(height: Height, cut: &Cut) -> Self {
        let end = |&count| ChainEnd { count, ..ChainEnd::default() };
        Self { height, ends: cut.0.iter().map(end).collect() }
    }

    /// The last block delivered.
    pub fn height(&self) -> Height {
        self.height
    }

    /// The headers delivered.
    pub fn cut(&self) -> Cut {
        Cut(self.ends.iter().map(|end| end.count).collect())
    }

    /// The latest round of any header delivered.
    pub fn round(&self) -> Round {
        self.ends.iter().map(|end| end.round).max().unwrap_or_default()
    }

    /// The empty span at `author`'s first undelivered part of one kind.
    pub fn next(&self, kind: PartKind, author: ReplicaId) -> &Span {
        &self.ends[author.index()].next[kind as usize]
    }

    /// The empty span at which `me`, the owner of `disk`, makes its next part of one kind.
    pub fn after_stored(
        &self,
        disk: &dyn Disk,
        kind: PartKind,
        me: ReplicaId,
    ) -> Result<Span, DiskError> {
        let (delivered, fence) = (self.next(kind, me), Fences::load(disk)?.parts);
        let next = if delivered.start < fence { Span::fresh(fence) } else { delivered.clone() };
        let last = Part::load_from(disk, Run::Parts(kind, me).key(next.start)).next_back();
        Ok(last
            .transpose()?
            .map_or(next, |part| Span { previous: part.digest(), ..Span::fresh(part.index + 1) }))
    }

    /// Moves past the next committed `block` and returns what it adds, or stays put and returns
    /// nothing if `source` lacks any of that.
    pub fn advance<S: Source + ?Sized>(
        &mut self,
        block: &Block,
        committee: &Committee,
        source: &S,
    ) -> Result<Option<SubDag>, S::Error> {
        let Some(vertices) = self.ancestry(block, source)? else { return Ok(None) };
        let mut headers: Vec<_> = vertices.iter().map(|vertex| vertex.header()).collect();
        headers.sort_by_key(|header| (header.round, header.author));

        let mut parts = Vec::new();
        for header in &headers {
            for kind in PartKind::BOTH {
                for (index, digest) in header.span(kind).iter() {
                    match source.part(kind, header.author, index)? {
                        Some(part) if part.digest() == digest => parts.push(part),
                        _ => return Ok(None),
                    }
                }
            }
        }
        for header in &headers {
            self.ends[header.author.index()] = ChainEnd::after(header);
        }
        self.height = block.height();
        let time = block_time(block, headers.into_iter(), committee);
        Ok(Some(SubDag { height: self.height, version: block.version, time, parts }))
    }

    /// The undelivered headers that `block` names, with all their undelivered ancestors. Taking the
    /// ancestors too is what stops a leader from leaving one author out.
    fn ancestry<S: Source + ?Sized>(
        &self,
        block: &Block,
        source: &S,
    ) -> Result<Option<Vec<Verified<Vertex>>>, S::Error> {
        let (mut taken, mut wanted, mut found) = (self.cut(), block.cut.clone(), Vec::new());
        loop {
            let lacking = taken.iter().find(|&(author, count)| count < wanted[author]);
            let Some((author, index)) = lacking else { return Ok(Some(found)) };
            let tip = block.tips_of(author).iter().find(|tip| tip.index == index);
            let is_certified = |vertex: &Verified<Vertex>| match tip {
                Some(tip) => tip.digest == vertex.digest(),
                None => vertex.is_certificate(),
            };
            let Some(vertex) = source.vertex(author, index)?.filter(is_certified) else {
                return Ok(None);
            };
            wanted.merge(&vertex.header().parents);
            taken[author] += 1;
            found.push(vertex);
        }
    }
}
