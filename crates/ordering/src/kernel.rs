//! The pair-counting kernel: vector compares over rank columns.
//!
//! Each routine is one generic, safe body that `fearless_simd` compiles for AVX-512, AVX2, SSE,
//! NEON and plain integers, and picks at run time. All paths use the same tiles and exact integer
//! operations, so the processor never affects a result. Counts fit a lane because there are at
//! most [`MAX_ROWS`](crate::MAX_ROWS) rows.

use std::ops::Range;

use fearless_simd::{Level, dispatch, prelude::*, u16x32};

use crate::{
    graph::{Side, WORD},
    ranks::{Columns, Rank},
};

/// Which pairs [`Kernel::pairs`] reports.
#[derive(Clone, Copy)]
pub(crate) struct Pairs {
    /// Whether the other transaction is the second of the pair or the first.
    pub(crate) side: Side,
    /// The fewest rows for the pair, if that needs counting.
    pub(crate) support: Option<u16>,
    /// The most rows against it.
    pub(crate) dissent: u16,
}

/// An instruction set for counting pairs. All give the same results.
#[derive(Clone, Copy, Debug)]
pub struct Kernel {
    level: Level,
    name: &'static str,
}

impl Kernel {
    /// The fastest kernel that this processor runs.
    pub fn detect() -> Self {
        Self::supported().next().unwrap_or(Self::PORTABLE)
    }

    /// Every kernel that this processor runs, fastest first and `"portable"` last.
    pub fn available() -> Vec<Self> {
        Self::supported().chain([Self::PORTABLE]).collect()
    }

    /// `"avx512"`, `"avx2"`, `"sse4.2"`, `"sse2"`, `"neon"` or `"portable"`.
    pub fn name(self) -> &'static str {
        self.name
    }

    const PORTABLE: Self = Self { level: Level::fallback(), name: "portable" };

    fn supported() -> impl Iterator<Item = Self> {
        let levels = [
            #[cfg(any(target_arch = "x86", target_arch = "x86_64"))]
            ("avx512", Level::new().as_avx512().map(Level::Avx512)),
            #[cfg(any(target_arch = "x86", target_arch = "x86_64"))]
            ("avx2", Level::new().as_avx2().map(Level::Avx2)),
            #[cfg(any(target_arch = "x86", target_arch = "x86_64"))]
            ("sse4.2", Level::new().as_sse4_2().map(Level::Sse4_2)),
            #[cfg(any(target_arch = "x86", target_arch = "x86_64"))]
            ("sse2", Level::new().as_sse2().map(Level::Sse2)),
            ("neon", cfg!(target_arch = "aarch64").then(Level::new)),
        ];
        levels.into_iter().filter_map(|(name, level)| Some(Self { level: level?, name }))
    }

    /// For each position p, the largest of its values once the `skip(p)` largest are set aside.
    /// Values must be absent or below the number of positions; absent comes out as at least that.
    pub(crate) fn order_statistic<R: Rank>(
        self,
        columns: &Columns<R>,
        skip: impl Fn(usize) -> usize,
    ) -> Vec<R> {
        let mut values = vec![R::of(0); columns.tiles() * R::LANES];
        for (position, value) in values[..columns.len()].iter_mut().enumerate() {
            *value = R::of(skip(position));
        }
        dispatch!(self.level, simd => select_in_place(simd, columns, &mut values));
        values.truncate(columns.len());
        values
    }

    /// For each position b, the sum of `sizes[a]` over the a with `P[a][b] > tau`. Only pairs
    /// a < b < `reach[a]` need counting: beyond them `P[a][b] > tau ≥ P[b][a]` must be known.
    pub(crate) fn count_above(
        self,
        ranks: &Columns<u16>,
        reach: &[u32],
        mut sizes: Vec<u16>,
        tau: u16,
    ) -> Vec<u16> {
        sizes.resize(ranks.tiles() * u16::LANES, 0);
        dispatch!(self.level, simd => count_above(simd, ranks, reach, &sizes, tau))
    }

    /// Adds `P[a][b]` to `sums.0` and `P[b][a]` to `sums.1`, for every a in `from` and every b in
    /// the tiles from `first_tile` on that the sums have room for.
    pub(crate) fn add_weights(
        self,
        ranks: &Columns<u16>,
        from: Range<usize>,
        first_tile: usize,
        sums: (&mut [u32], &mut [u32]),
    ) {
        self.add_weights_times(ranks, from, 1, first_tile, sums);
    }

    /// [`add_weights`](Self::add_weights), `times` over.
    pub(crate) fn add_weights_times(
        self,
        ranks: &Columns<u16>,
        from: Range<usize>,
        times: u32,
        first_tile: usize,
        sums: (&mut [u32], &mut [u32]),
    ) {
        dispatch!(self.level, simd => add_weights(simd, ranks, from, times, first_tile, sums));
    }

    /// Compares `a` with up to 64 positions b. Returns the bits, from the first of `others`, where
    /// `P[a][b]` exceeds `ratio.0 / ratio.1` times `P[b][a]`, and those where the reverse holds.
    /// Either term times the number of rows must fit a lane. Bits past the end mean nothing.
    pub(crate) fn outweigh(
        self,
        ranks: &Columns<u16>,
        a: usize,
        others: Range<usize>,
        ratio: (u16, u16),
    ) -> [u64; 2] {
        dispatch!(self.level, simd => outweigh(simd, ranks, a, others, ratio))
    }

    /// Compares `a` with the 64 positions b from `64 · word`. Returns the bits where
    /// `P[a][b] < tau`, and those where `P[b][a] < tau`. Bits past the end mean nothing.
    pub(crate) fn below<R: Rank>(
        self,
        ranks: &Columns<R>,
        a: usize,
        word: usize,
        tau: R,
    ) -> (u64, u64) {
        dispatch!(self.level, simd => below(simd, ranks, a, word, tau))
    }

    /// Compares `a` with the positions that the bits `among` name, from `64 · word`. Returns the
    /// bits that make one of the `wanted` pairs with it, and writes their `dissent`. Bits past the
    /// end mean nothing.
    pub(crate) fn pairs(
        self,
        ranks: &Columns<u16>,
        a: usize,
        word: usize,
        among: u64,
        wanted: Pairs,
        dissent: &mut [u16; WORD],
    ) -> u64 {
        dispatch!(self.level, simd => pairs(simd, ranks, a, word, among, wanted, dissent))
    }
}

/// `P[a][b]` and `P[b][a]` for each b in `tile`.
#[inline(always)]
fn count<S: Simd, R: Rank>(
    simd: S,
    ranks: &Columns<R>,
    a: usize,
    tile: usize,
) -> (R::Vector<S>, R::Vector<S>) {
    let (zero, one) = (R::Vector::splat(simd, R::of(0)), R::Vector::splat(simd, R::of(1)));
    let (mut ahead, mut behind) = (zero, zero);
    let own = ranks.tile(a / R::LANES).chunks_exact(R::LANES);
    for (own, others) in own.zip(ranks.tile(tile).chunks_exact(R::LANES)) {
        let own = R::Vector::splat(simd, own[a % R::LANES]);
        let others = R::Vector::from_slice(simd, others);
        ahead += own.simd_lt(others).select(one, zero);
        behind += others.simd_lt(own).select(one, zero);
    }
    (ahead, behind)
}

/// Replaces each lane's skip count by its order statistic, found a bit at a time from the top.
#[inline(always)]
fn select_in_place<S: Simd, R: Rank>(simd: S, columns: &Columns<R>, values: &mut [R]) {
    let (zero, one) = (R::Vector::splat(simd, R::of(0)), R::Vector::splat(simd, R::of(1)));
    let bits = usize::BITS - columns.len().leading_zeros();
    for (tile, values) in values.chunks_exact_mut(R::LANES).enumerate() {
        let skip = R::Vector::from_slice(simd, values);
        let mut found = zero;
        for bit in (0..bits).rev() {
            let trial = found | R::Vector::splat(simd, R::of(1 << bit));
            let mut at_least = zero;
            for row in columns.tile(tile).chunks_exact(R::LANES) {
                at_least += R::Vector::from_slice(simd, row).simd_lt(trial).select(zero, one);
            }
            found = skip.simd_lt(at_least).select(trial, found);
        }
        found.store_slice(values);
    }
}

#[inline(always)]
fn count_above<S: Simd>(
    simd: S,
    ranks: &Columns<u16>,
    reach: &[u32],
    sizes: &[u16],
    tau: u16,
) -> Vec<u16> {
    const LANES: usize = u16::LANES;
    let (zero, all) = (u16x32::splat(simd, 0), u16x32::splat(simd, u16::MAX));
    let tau = u16x32::splat(simd, tau);
    let lanes = u16x32::from_slice(simd, &std::array::from_fn::<_, LANES, _>(|lane| lane as u16));
    let mut from_earlier = vec![0u16; ranks.tiles() * LANES];
    let mut counts = vec![0u16; ranks.len()];
    // How many transactions are known to precede everything from each tile on.
    let mut settled_from = vec![0u16; ranks.tiles() + 1];
    for (a, &reach) in reach.iter().enumerate() {
        let end = (reach as usize).div_ceil(LANES);
        settled_from[end] += sizes[a];
        let own_size = u16x32::splat(simd, sizes[a]);
        // In a's own tile, only the later lanes count.
        let mut later = u16x32::splat(simd, (a % LANES) as u16).simd_lt(lanes).select(all, zero);
        let mut from_later = zero;
        for tile in a / LANES..end {
            let (ahead, behind) = count(simd, ranks, a, tile);
            let sums = &mut from_earlier[tile * LANES..][..LANES];
            (u16x32::from_slice(simd, sums) + tau.simd_lt(ahead).select(own_size & later, zero))
                .store_slice(sums);
            let sizes = u16x32::from_slice(simd, &sizes[tile * LANES..][..LANES]);
            from_later += tau.simd_lt(behind).select(sizes & later, zero);
            later = all;
        }
        counts[a] = from_later.reduce_sum();
    }
    let mut settled = 0;
    for (tile, counts) in counts.chunks_mut(LANES).enumerate() {
        settled += settled_from[tile];
        for (count, &earlier) in counts.iter_mut().zip(&from_earlier[tile * LANES..]) {
            *count += earlier + settled;
        }
    }
    counts
}

#[inline(always)]
fn add_weights<S: Simd>(
    simd: S,
    ranks: &Columns<u16>,
    from: Range<usize>,
    times: u32,
    first_tile: usize,
    sums: (&mut [u32], &mut [u32]),
) {
    /// How many transactions' counts a 16-bit lane can add up.
    const BATCH: usize = u16::MAX as usize / crate::MAX_ROWS;
    let tiles = sums.0.chunks_exact_mut(u16::LANES).zip(sums.1.chunks_exact_mut(u16::LANES));
    for (tile, (forward, backward)) in (first_tile..).zip(tiles) {
        for start in from.clone().step_by(BATCH) {
            let (mut ahead, mut behind) = (u16x32::splat(simd, 0), u16x32::splat(simd, 0));
            for a in start..from.end.min(start + BATCH) {
                let counts = count(simd, ranks, a, tile);
                ahead += counts.0;
                behind += counts.1;
            }
            for lane in 0..u16::LANES {
                forward[lane] += times * u32::from(ahead.as_slice()[lane]);
                backward[lane] += times * u32::from(behind.as_slice()[lane]);
            }
        }
    }
}

#[inline(always)]
fn outweigh<S: Simd>(
    simd: S,
    ranks: &Columns<u16>,
    a: usize,
    others: Range<usize>,
    ratio: (u16, u16),
) -> [u64; 2] {
    let (numerator, denominator) = (u16x32::splat(simd, ratio.0), u16x32::splat(simd, ratio.1));
    let mut bits = [0u128; 2];
    let tiles = others.start / u16::LANES..others.end.div_ceil(u16::LANES);
    for (shift, tile) in (0..).step_by(u16::LANES).zip(tiles) {
        let (ahead, behind) = count(simd, ranks, a, tile);
        let won = (behind * numerator).simd_lt(ahead * denominator).to_bitmask();
        let lost = (ahead * numerator).simd_lt(behind * denominator).to_bitmask();
        bits[0] |= u128::from(won) << shift;
        bits[1] |= u128::from(lost) << shift;
    }
    bits.map(|bits| (bits >> (others.start % u16::LANES)) as u64)
}

#[inline(always)]
fn below<S: Simd, R: Rank>(
    simd: S,
    ranks: &Columns<R>,
    a: usize,
    word: usize,
    tau: R,
) -> (u64, u64) {
    let tau = R::Vector::splat(simd, tau);
    let tiles_per_word = u64::BITS as usize / R::LANES;
    let first = word * tiles_per_word;
    let mut bits = (0, 0);
    for tile in first..ranks.tiles().min(first + tiles_per_word) {
        let (ahead, behind) = count(simd, ranks, a, tile);
        let shift = (tile - first) * R::LANES;
        bits.0 |= ahead.simd_lt(tau).to_bitmask() << shift;
        bits.1 |= behind.simd_lt(tau).to_bitmask() << shift;
    }
    bits
}

#[inline(always)]
fn pairs<S: Simd>(
    simd: S,
    ranks: &Columns<u16>,
    a: usize,
    word: usize,
    among: u64,
    wanted: Pairs,
    dissent: &mut [u16; WORD],
) -> u64 {
    let most = u16x32::splat(simd, wanted.dissent);
    let first = wanted.side == Side::Successors;
    let mut bits = 0;
    for (half, dissent) in dissent.chunks_exact_mut(u16::LANES).enumerate() {
        let shift = half * u16::LANES;
        let tile = (word * WORD + shift) / u16::LANES;
        if (among >> shift) as u32 == 0 || tile >= ranks.tiles() {
            continue;
        }
        // Only one of the two counts is used in each arm, and the compiler drops the other.
        let against =
            if first { count(simd, ranks, a, tile).1 } else { count(simd, ranks, a, tile).0 };
        against.store_slice(dissent);
        let mut found = against.simd_le(most).to_bitmask();
        if let Some(least) = wanted.support.filter(|_| found != 0) {
            let (ahead, behind) = count(simd, ranks, a, tile);
            let support = if first { ahead } else { behind };
            found &= u16x32::splat(simd, least).simd_le(support).to_bitmask();
        }
        bits |= found << shift;
    }
    bits & among
}
