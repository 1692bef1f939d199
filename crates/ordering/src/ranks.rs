//! Rank columns: the rows transposed, so that counting pairs becomes comparing vectors.
//!
//! A transaction's rank in a row is its place there, or [`Rank::ABSENT`], the largest value, if
//! the row lacks it. `P[a][b]` is then the number of rows in which a's rank is below b's: that
//! covers a row that lacks b, and counts a row that lacks both for neither.

use fearless_simd::{Simd, SimdInt, SimdIntElement, u16x32, u32x16};

/// The size of one row of a tile: a cache line, and the widest vector.
const TILE_BYTES: usize = 64;

/// An integer that holds ranks: `u16` in a window, `u32` in a backlog that is larger.
pub(crate) trait Rank: SimdIntElement + Ord + Into<u32> {
    /// The rank of a transaction that the row lacks.
    const ABSENT: Self;
    /// Positions in a tile.
    const LANES: usize = TILE_BYTES / size_of::<Self>();
    /// One row of a tile. Narrower processors hold it in several registers.
    type Vector<S: Simd>: SimdInt<S, Element = Self>;

    /// Converts a value that is known to fit.
    fn of(value: usize) -> Self;

    fn index(self) -> usize {
        self.into() as usize
    }
}

impl Rank for u16 {
    const ABSENT: Self = Self::MAX;
    type Vector<S: Simd> = u16x32<S>;

    #[inline(always)]
    fn of(value: usize) -> Self {
        value as Self
    }
}

impl Rank for u32 {
    const ABSENT: Self = Self::MAX;
    type Vector<S: Simd> = u32x16<S>;

    #[inline(always)]
    fn of(value: usize) -> Self {
        value as Self
    }
}

/// One value for each row and position, initially absent.
///
/// Positions are stored in tiles of [`Rank::LANES`], each with all its rows together, so that
/// comparing one transaction with a tile reads consecutive cache lines. Padding stays absent.
pub(crate) struct Columns<R> {
    cells: Vec<R>,
    /// Cells skipped to reach a cache line boundary.
    offset: usize,
    rows: usize,
    len: usize,
    /// The rows that are not empty, and for each position whether it is known to be in them all.
    voters: usize,
    in_all: Vec<bool>,
}

impl<R: Rank> Columns<R> {
    pub(crate) fn new(rows: usize, len: usize) -> Self {
        let cells = vec![R::ABSENT; (len.div_ceil(R::LANES) * rows + 1) * R::LANES];
        let offset = cells.as_ptr().align_offset(TILE_BYTES).min(R::LANES);
        Self { cells, offset, rows, len, voters: 0, in_all: Vec::new() }
    }

    /// The number of positions.
    pub(crate) fn len(&self) -> usize {
        self.len
    }

    pub(crate) fn rows(&self) -> usize {
        self.rows
    }

    pub(crate) fn tiles(&self) -> usize {
        self.len.div_ceil(R::LANES)
    }

    #[inline(always)]
    pub(crate) fn tile(&self, tile: usize) -> &[R] {
        let size = self.rows * R::LANES;
        &self.cells[self.offset + tile * size..][..size]
    }

    #[inline(always)]
    pub(crate) fn get(&self, row: usize, position: usize) -> R {
        self.cells[self.cell(row, position)]
    }

    #[inline(always)]
    pub(crate) fn set(&mut self, row: usize, position: usize, value: R) {
        let cell = self.cell(row, position);
        self.cells[cell] = value;
    }

    /// Sets every position of `row` to `map` of its entry in `values`, which includes the padding.
    /// A row's cells lie far apart, so this is faster than setting them in any other order.
    pub(crate) fn set_row(&mut self, row: usize, values: &[R], map: impl Fn(R) -> R) {
        for (tile, values) in values.chunks_exact(R::LANES).enumerate() {
            let start = self.cell(row, tile * R::LANES);
            let cells = &mut self.cells[start..][..R::LANES];
            cells.iter_mut().zip(values).for_each(|(cell, &value)| *cell = map(value));
        }
    }

    /// Records that `voters` rows are not empty, and which positions are in all of those.
    pub(crate) fn set_voters(&mut self, voters: usize, in_all: Vec<bool>) {
        (self.voters, self.in_all) = (voters, in_all);
    }

    /// `P[a][b] + P[b][a]`, if it is known to be the same for every other b.
    #[inline(always)]
    pub(crate) fn turnout(&self, a: usize) -> Option<R> {
        (self.in_all.get(a) == Some(&true)).then_some(R::of(self.voters))
    }

    #[inline(always)]
    fn cell(&self, row: usize, position: usize) -> usize {
        self.offset + (position / R::LANES * self.rows + row) * R::LANES + position % R::LANES
    }
}

/// How many rows hold each of the transactions `0..len`.
pub(crate) fn holders(rows: &[Vec<u32>], len: usize) -> Vec<u32> {
    // Rows have no repeats, so one of full length holds everything.
    let mut holders = vec![rows.iter().filter(|row| row.len() == len).count() as u32; len];
    for row in rows.iter().filter(|row| row.len() != len) {
        row.iter().for_each(|&tx| holders[tx as usize] += 1);
    }
    holders
}

/// The indices of `keys`, sorted by key and then index. Keys from `limit` up count as equal.
pub(crate) fn sort_by_small_key<R: Rank>(keys: &[R], limit: usize) -> Vec<u32> {
    let bucket = |key: R| key.index().min(limit);
    let mut next = vec![0u32; limit + 1];
    keys.iter().for_each(|&key| next[bucket(key)] += 1);
    let mut total = 0;
    for slot in &mut next {
        total += std::mem::replace(slot, total);
    }
    let mut sorted = vec![0; keys.len()];
    for (index, &key) in keys.iter().enumerate() {
        let slot = &mut next[bucket(key)];
        sorted[*slot as usize] = index as u32;
        *slot += 1;
    }
    sorted
}
