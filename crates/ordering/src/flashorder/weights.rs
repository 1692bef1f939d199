//! The weights W between one cluster and the clusters that follow it on the line.
//!
//! A small cluster is compared pair by pair on the vector kernel. For a large one, each row gets a
//! table of how many members rank below each rank, and one look-up then counts a transaction
//! against the whole cluster. Both add up the same entries of P.

use std::ops::Range;

use crate::{
    Kernel,
    ranks::{Columns, Rank},
};

/// From about this size a table look-up beats comparing with each member.
const LARGE_CLUSTER: usize = 96;

pub(super) struct Weights<'a> {
    kernel: Kernel,
    ranks: &'a Columns<u16>,
    /// The position that the sums start at.
    start: usize,
    /// By position b, the sums of `P[a][b]` and of `P[b][a]` over the cluster's members a.
    forward: Vec<u32>,
    backward: Vec<u32>,
    table: Vec<u16>,
}

impl<'a> Weights<'a> {
    pub(super) fn new(kernel: Kernel, ranks: &'a Columns<u16>) -> Self {
        Self {
            kernel,
            ranks,
            start: 0,
            forward: Vec::new(),
            backward: Vec::new(),
            table: Vec::new(),
        }
    }

    /// Weighs the positions `cluster` against each later one before `end`.
    pub(super) fn compute(&mut self, cluster: Range<usize>, end: usize) {
        let first_tile = cluster.end / u16::LANES;
        self.start = first_tile * u16::LANES;
        for sums in [&mut self.forward, &mut self.backward] {
            sums.clear();
            sums.resize(end.next_multiple_of(u16::LANES) - self.start, 0);
        }
        if cluster.len() < LARGE_CLUSTER {
            let sums = (&mut self.forward[..], &mut self.backward[..]);
            self.kernel.add_weights(self.ranks, cluster, first_tile, sums);
        } else {
            (0..self.ranks.rows()).for_each(|row| self.add_row(row, cluster.clone()));
        }
    }

    /// W from the cluster to the positions `other`, and W back.
    pub(super) fn between(&self, other: Range<usize>) -> (u64, u64) {
        let other = other.start - self.start..other.end - self.start;
        let sum = |sums: &[u32]| sums[other.clone()].iter().copied().map(u64::from).sum();
        (sum(&self.forward), sum(&self.backward))
    }

    fn add_row(&mut self, row: usize, cluster: Range<usize>) {
        let (ranks, size) = (self.ranks, cluster.len() as u32);
        let held = cluster.map(|a| ranks.get(row, a)).filter(|&rank| rank != u16::ABSENT);
        let (low, high) = held.clone().fold((u16::ABSENT, 0), |(l, h), r| (r.min(l), r.max(h)));
        // `table[i]` is the number of members that rank below `low + i`.
        let top = usize::from(high.saturating_sub(low)) + 1;
        self.table.clear();
        self.table.resize(top + 1, 0);
        held.for_each(|rank| self.table[usize::from(rank - low) + 1] = 1);
        let mut total = 0;
        for entry in &mut self.table {
            total += *entry;
            *entry = total;
        }
        let sums = self.forward.chunks_mut(u16::LANES).zip(self.backward.chunks_mut(u16::LANES));
        for (tile, (forward, backward)) in (self.start / u16::LANES..).zip(sums) {
            let others = &ranks.tile(tile)[row * u16::LANES..][..u16::LANES];
            for ((&rank, forward), backward) in others.iter().zip(forward).zip(backward) {
                let ahead = u32::from(self.table[usize::from(rank.saturating_sub(low)).min(top)]);
                *forward += ahead;
                *backward += if rank == u16::ABSENT { 0 } else { size - ahead };
            }
        }
    }
}
