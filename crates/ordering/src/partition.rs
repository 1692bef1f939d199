//! Clusters, components and groups, each kept as one flat list.

use std::ops::Range;

/// A sequence cut into consecutive non-empty parts.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Partition {
    pub(crate) items: Vec<u32>,
    /// Where each part ends in `items`.
    pub(crate) ends: Vec<usize>,
}

impl Partition {
    /// The number of parts.
    pub(crate) fn len(&self) -> usize {
        self.ends.len()
    }

    /// Ends the current part after the items pushed so far.
    pub(crate) fn close(&mut self) {
        self.ends.push(self.items.len());
    }

    pub(crate) fn range(&self, part: usize) -> Range<usize> {
        part.checked_sub(1).map_or(0, |previous| self.ends[previous])..self.ends[part]
    }

    pub(crate) fn part(&self, part: usize) -> &[u32] {
        &self.items[self.range(part)]
    }

    pub(crate) fn parts(&self) -> impl ExactSizeIterator<Item = &[u32]> {
        (0..self.len()).map(|part| self.part(part))
    }
}
