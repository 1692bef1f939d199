//! The weights W between one cluster and a stretch of the line.
//!
//! A small cluster is compared pair by pair on the vector kernel. For a large one, each row gets a
//! table of how many members rank below each rank, and one look-up then counts a run against the
//! whole cluster. Both add up the same entries of P.

use std::ops::Range;

use crate::{
    Kernel,
    ranks::{Columns, Rank},
};

/// From about this many runs a table look-up beats comparing with each.
const LARGE_CLUSTER: usize = 96;
/// The kernel compares about this many pairs in the time that one entry of a table takes.
const PAIRS_PER_ENTRY: usize = 16;

pub(super) struct Weights {
    kernel: Kernel,
    ranks: Columns<u16>,
    /// The size of the run at each position.
    sizes: Vec<u16>,
    /// The position that the sums start at.
    start: usize,
    /// By position b, the sums of `P[a][b]` and of `P[b][a]` over the cluster's transactions a.
    forward: Vec<u32>,
    backward: Vec<u32>,
    table: Vec<u16>,
}

impl Weights {
    pub(super) fn new(kernel: Kernel, ranks: Columns<u16>, sizes: Vec<u16>) -> Self {
        let (forward, backward, table) = Default::default();
        Self { kernel, ranks, sizes, start: 0, forward, backward, table }
    }

    /// For up to 64 positions that are a cluster each, the bits of those that the cluster at
    /// position `a` outweighs by more than `ratio`, and of those that outweigh it.
    pub(super) fn duel(&self, a: usize, others: Range<usize>, ratio: (u16, u16)) -> [u64; 2] {
        // The sizes of the two runs multiply both weights alike.
        self.kernel.outweigh(&self.ranks, a, others, ratio)
    }

    /// Weighs the positions `cluster` against each of `others`.
    pub(super) fn compute(&mut self, cluster: Range<usize>, others: Range<usize>) {
        let first_tile = others.start / u16::LANES;
        self.start = first_tile * u16::LANES;
        for sums in [&mut self.forward, &mut self.backward] {
            sums.clear();
            sums.resize(others.end.next_multiple_of(u16::LANES) - self.start, 0);
        }
        if let Some(spans) = self.tables(&cluster, others.len()) {
            for (row, span) in spans.into_iter().enumerate() {
                self.add_row(row, cluster.clone(), span);
            }
            return;
        }
        let mut start = cluster.start;
        for alike in self.sizes[cluster].chunk_by(u16::eq) {
            let (from, times) = (start..start + alike.len(), alike[0].into());
            let sums = (&mut self.forward[..], &mut self.backward[..]);
            self.kernel.add_weights_times(&self.ranks, from, times, first_tile, sums);
            start += alike.len();
        }
    }

    /// W from the cluster to the positions `other`, and W back.
    pub(super) fn between(&self, other: Range<usize>) -> (u64, u64) {
        let (forward, backward) =
            (&self.forward[other.start - self.start..], &self.backward[other.start - self.start..]);
        let terms = self.sizes[other].iter().zip(forward.iter().zip(backward));
        terms.fold((0, 0), |(ahead, behind), (&size, (&forward, &backward))| {
            let size = u64::from(size);
            (ahead + size * u64::from(forward), behind + size * u64::from(backward))
        })
    }

    /// The ranks that the cluster spans in each row, if tables over them pay for this many others.
    fn tables(&self, cluster: &Range<usize>, others: usize) -> Option<Vec<Range<u16>>> {
        if cluster.len().min(others) < LARGE_CLUSTER {
            return None;
        }
        let span = |row| {
            let ranks = cluster.clone().map(|a| self.ranks.get(row, a));
            let held = ranks.filter(|&rank| rank != u16::ABSENT);
            held.fold(Range { start: u16::ABSENT, end: 0 }, |span, rank| {
                span.start.min(rank)..span.end.max(rank + 1)
            })
        };
        let spans: Vec<_> = (0..self.ranks.rows()).map(span).collect();
        let entries = spans.iter().map(Range::len).sum::<usize>() / spans.len().max(1);
        (entries * PAIRS_PER_ENTRY < cluster.len() * others).then_some(spans)
    }

    fn add_row(&mut self, row: usize, cluster: Range<usize>, span: Range<u16>) {
        let (ranks, low, top) = (&self.ranks, span.start, span.len());
        // `table[i]` is the number of transactions that rank below `low + i`.
        self.table.clear();
        self.table.resize(top + 1, 0);
        let mut size = 0;
        for a in cluster {
            size += u32::from(self.sizes[a]);
            match ranks.get(row, a) {
                u16::ABSENT => {}
                rank => self.table[usize::from(rank - low) + 1] = self.sizes[a],
            }
        }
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
