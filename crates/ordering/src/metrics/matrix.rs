//! Relations as square matrices of bits.

use std::ops::Range;

use crate::graph::{Graph, Side, WORD};

#[derive(Clone)]
pub(super) struct Matrix {
    len: usize,
    width: usize,
    words: Vec<u64>,
}

impl Matrix {
    pub(super) fn new(len: usize) -> Self {
        let width = len.div_ceil(WORD);
        Self { len, width, words: vec![0; len * width] }
    }

    pub(super) fn row(&self, a: usize) -> &[u64] {
        &self.words[a * self.width..][..self.width]
    }

    /// Relates `a` to each b for which `related[b]` is 1 rather than 0.
    pub(super) fn fill_row(&mut self, a: usize, related: &[u8]) {
        let words = self.words[a * self.width..][..self.width].iter_mut();
        for (word, related) in words.zip(related.chunks(WORD)) {
            *word = related.iter().rev().fold(0, |word, &bit| word << 1 | u64::from(bit));
        }
    }

    pub(super) fn get(&self, a: usize, b: usize) -> bool {
        self.row(a)[b / WORD] >> (b % WORD) & 1 == 1
    }

    pub(super) fn set(&mut self, a: usize, b: usize) {
        self.words[a * self.width + b / WORD] |= 1 << (b % WORD);
    }

    pub(super) fn clear(&mut self, a: usize, b: usize) {
        self.words[a * self.width + b / WORD] &= !(1 << (b % WORD));
    }

    /// Becomes its own transitive closure, by Warshall's method.
    pub(super) fn close(&mut self) {
        for via in 0..self.len {
            let onward = self.row(via).to_vec();
            for row in self.words.chunks_exact_mut(self.width) {
                if row[via / WORD] >> (via % WORD) & 1 == 1 {
                    row.iter_mut().zip(&onward).for_each(|(word, onward)| *word |= onward);
                }
            }
        }
    }
}

/// A graph with every edge explicit.
pub(super) struct Dense {
    pub(super) successors: Matrix,
    pub(super) predecessors: Matrix,
}

impl Graph for Dense {
    fn len(&self) -> usize {
        self.successors.len
    }

    fn near(&self, _: usize) -> Range<usize> {
        0..self.successors.width
    }

    fn neighbours(&self, node: usize, side: Side, word: usize) -> u64 {
        match side {
            Side::Successors => self.successors.row(node)[word],
            Side::Predecessors => self.predecessors.row(node)[word],
        }
    }
}
