//! The band: the few pairs that need counting, found from order statistics.
//!
//! Lay the transactions on a line. For a transaction a, each row has a last position that it puts
//! before a. Set aside the s largest of these n positions; past the largest that remains, at most
//! s rows put anything before a. So if h rows hold a, every b past that point has
//!
//! `P[b][a] ≤ s` and `P[a][b] ≥ h − s`.
//!
//! The caller says which (support, dissent) settle a pair for its purpose, and s is the largest
//! dissent that does. That point is a's *reach*; only pairs within reach are ever counted.
//!
//! This holds for any line, so the line affects speed and never a result. The statistic is taken
//! over positions rather than ranks, which makes it blind to rows that are shifted against each
//! other, and up to s rows may be reversed or random without widening the band.
//!
//! A "transaction" here may as well be a whole [run](crate::runs).

use std::ops::Range;

use crate::{
    Kernel,
    graph::WORD,
    ranks::{self, Columns, Rank},
    sieve::{Query, Sieve},
};

/// Rows over the transactions `0..len`, with what every pass over them needs.
pub(crate) struct Evidence<'a> {
    pub(crate) kernel: Kernel,
    pub(crate) rows: &'a [Vec<u32>],
    holders: Vec<u32>,
}

/// The rank columns of a line of transactions, and each one's reach. Both are by position.
pub(crate) struct Band<R> {
    pub(crate) ranks: Columns<R>,
    /// `reach[a] > a`, and a is settled ahead of every position from `reach[a]` on.
    pub(crate) reach: Vec<u32>,
    /// For each word of positions, the first word with a transaction whose reach extends into it.
    reached_from: Vec<usize>,
    sieve: Sieve,
}

/// The rows laid along a line. Bands for several purposes can share it.
pub(crate) struct Layout<'a, R> {
    pub(crate) line: &'a [u32],
    pub(crate) ranks: Columns<R>,
    /// For each row and position, the last position that the row puts no later.
    furthest: Columns<R>,
}

impl<R: Rank> Band<R> {
    pub(crate) fn new(ranks: Columns<R>, reach: Vec<u32>) -> Self {
        let mut reached_from = Vec::new();
        for (word, reaches) in reach.chunks(WORD).enumerate() {
            let end = (reaches.iter().copied().fold(0, u32::max) as usize).div_ceil(WORD);
            reached_from.resize(reached_from.len().max(end), word);
        }
        Self { ranks, reach, reached_from, sieve: Sieve::default() }
    }

    /// `node` is settled behind everything in a word before these, and ahead of all after them.
    pub(crate) fn near(&self, node: usize) -> Range<usize> {
        self.reached_from[node / WORD]..(self.reach[node] as usize).div_ceil(WORD)
    }

    /// [`Graph::scan`](crate::graph::Graph::scan), through the sieve if many of the words are
    /// [near](Self::near) the node.
    #[inline]
    pub(crate) fn scan<T>(
        &self,
        kernel: Kernel,
        query: Query,
        mut words: Range<usize>,
        mut look: impl FnMut(usize) -> Option<T>,
    ) -> Option<T> {
        /// Many scans end within this many words, which cost less than setting out to sift.
        const UNSIFTED: usize = 4;
        if !Sieve::pays(words.len().min(self.near(query.node).len()), self.reach.len()) {
            return words.rev().find_map(look);
        }
        let soon = words.by_ref().rev().take(UNSIFTED).find_map(&mut look);
        soon.or_else(|| self.sieve.sift(kernel, &self.ranks, query, words).find_map(look))
    }
}

impl<'a> Evidence<'a> {
    pub(crate) fn new(kernel: Kernel, rows: &'a [Vec<u32>], len: usize) -> Self {
        Self { kernel, rows, holders: ranks::holders(rows, len) }
    }

    pub(crate) fn len(&self) -> usize {
        self.holders.len()
    }

    /// How many rows hold `tx`.
    pub(crate) fn holders(&self, tx: u32) -> usize {
        self.holders[tx as usize] as usize
    }

    /// The fewest rows that hold any one transaction.
    pub(crate) fn fewest_holders(&self) -> usize {
        self.holders.iter().min().map_or(0, |&count| count as usize)
    }

    /// How many rows are not empty.
    pub(crate) fn voters(&self) -> usize {
        self.rows.iter().filter(|row| !row.is_empty()).count()
    }

    /// Columns by transaction, of the values that `assign` writes for what each row holds.
    pub(crate) fn columns<R: Rank>(&self, mut assign: impl FnMut(&[u32], &mut [R])) -> Columns<R> {
        let mut columns = Columns::new(self.rows.len(), self.len());
        let mut values = vec![R::ABSENT; columns.tiles() * R::LANES];
        for (r, row) in self.rows.iter().enumerate() {
            if row.len() < self.len() {
                values.fill(R::ABSENT);
            }
            assign(row, &mut values);
            columns.set_row(r, &values, |value| value);
        }
        columns
    }

    /// Each transaction's rank in each row.
    pub(crate) fn ranks<R: Rank>(&self) -> Columns<R> {
        self.columns(|row, ranks| {
            row.iter().enumerate().for_each(|(rank, &tx)| ranks[tx as usize] = R::of(rank));
        })
    }

    /// Each transaction's median over the rows that hold it, the later if there are two. All that no
    /// row holds get one value, which is above every other.
    pub(crate) fn medians<R: Rank>(&self, values: &Columns<R>) -> Vec<R> {
        let above = |tx: usize| (self.rows.len() - self.holders(tx as u32) / 2).saturating_sub(1);
        self.kernel.order_statistic(values, above)
    }

    /// A line that keeps the band narrow: by each transaction's (f+1)-th smallest rank, which f
    /// liars cannot pull ahead of every honest rank.
    pub(crate) fn line<R: Rank>(&self, faults: usize) -> Vec<u32> {
        let ranks = self.ranks::<R>();
        let skip = self.rows.len().saturating_sub(faults).saturating_sub(1);
        ranks::sort_by_small_key(&self.kernel.order_statistic(&ranks, |_| skip), self.len())
    }

    /// The band along `line`. `settled(support, dissent)` must stay true when support rises or
    /// dissent falls.
    pub(crate) fn band<R: Rank>(
        &self,
        line: &[u32],
        settled: impl Fn(usize, usize) -> bool,
    ) -> Band<R> {
        let layout = self.layout(line);
        let reach = self.reach(&layout, settled);
        Band::new(layout.ranks, reach)
    }

    /// The first half of [`band`](Self::band).
    pub(crate) fn layout<'l, R: Rank>(&self, line: &'l [u32]) -> Layout<'l, R> {
        let (n, len) = (self.rows.len(), self.len());
        let mut place = vec![R::of(0); len];
        line.iter().enumerate().for_each(|(position, &tx)| place[tx as usize] = R::of(position));

        let (mut ranks, mut furthest) = (Columns::new(n, len), Columns::new(n, len));
        let mut rank_at = vec![R::ABSENT; ranks.tiles() * R::LANES];
        let mut last_by_rank = vec![R::of(0); len + 1];
        for (r, row) in self.rows.iter().enumerate() {
            if row.len() < len {
                rank_at.fill(R::ABSENT);
            }
            let (lasts, mut last) = (&mut last_by_rank[..=row.len()], R::of(0));
            for (rank, (&tx, so_far)) in row.iter().zip(&mut *lasts).enumerate() {
                let position = place[tx as usize];
                rank_at[position.index()] = R::of(rank);
                last = last.max(position);
                *so_far = last;
            }
            // The whole row comes before a transaction that it lacks.
            lasts[row.len()] = last;
            ranks.set_row(r, &rank_at, |rank| rank);
            furthest.set_row(r, &rank_at, |rank| lasts[rank.index().min(row.len())]);
        }
        let voters = self.voters();
        ranks.set_voters(voters, line.iter().map(|&tx| self.holders(tx) == voters).collect());
        Layout { line, ranks, furthest }
    }

    /// The second half of [`band`](Self::band).
    pub(crate) fn reach<R: Rank>(
        &self,
        layout: &Layout<R>,
        settled: impl Fn(usize, usize) -> bool,
    ) -> Vec<u32> {
        let (n, len, Layout { line, furthest, .. }) = (self.rows.len(), self.len(), layout);
        // How many dissents, counting from zero, settle a pair, by the number of holders.
        let mut count = 0;
        let tolerated: Vec<usize> = (0..=n)
            .map(|held| {
                while count <= held && settled(held - count, count) {
                    count += 1;
                }
                count
            })
            .collect();
        let tolerated = |position: usize| tolerated[self.holders(line[position])];
        let last = self.kernel.order_statistic(furthest, |a| tolerated(a).saturating_sub(1));
        let reach = last.iter().enumerate().map(|(a, last)| match tolerated(a) {
            0 => len as u32,
            _ => last.index().max(a) as u32 + 1,
        });
        reach.collect()
    }
}
