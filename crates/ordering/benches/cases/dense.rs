//! The baseline: one dense pass that fills P, counts canonical positions and tests every pair for
//! an edge. It stops there, so it orders nothing.
//!
//! It takes every shortcut that a dense pass has. Counts stay in vector registers, the three
//! steps share one loop, and the rows must be complete, so that `P[b][a] = n − P[a][b]` and half
//! the matrix will do.

use fearless_simd::{Level, dispatch, prelude::*, u16x32};
use flashorder_ordering::{Params, Window};

const LANES: usize = 32;

/// A vector's worth of cells on a cache line of its own.
#[derive(Clone, Copy)]
#[repr(align(64))]
struct Tile([u16; LANES]);

pub struct Dense {
    /// Each row of P, from the tile on the diagonal.
    p: Vec<Tile>,
    /// For each tile of `p`, the edges from its row and the edges to it.
    edges: Vec<[u32; 2]>,
    positions: Vec<u16>,
}

/// The pass on the widest vectors, or on those that every processor of this family has.
pub fn pass(window: &Window, params: &Params, widest: bool) -> Dense {
    let level = if widest { Level::new() } else { Level::baseline() };
    dispatch!(level, simd => fill(simd, window, params))
}

#[inline(always)]
fn fill<S: Simd>(simd: S, window: &Window, params: &Params) -> Dense {
    let (n, m) = (window.rows().len(), window.len());
    assert!(m % LANES == 0 && window.rows().iter().all(|row| row.len() == m));
    let tiles = m / LANES;
    let mut ranks = vec![Tile([0; LANES]); tiles * n];
    for (r, row) in window.rows().iter().enumerate() {
        for (rank, &tx) in row.iter().enumerate() {
            ranks[tx as usize / LANES * n + r].0[tx as usize % LANES] = rank as u16;
        }
    }

    let [zero, one, rows, tau, numerator, denominator] = [
        u16x32::splat(simd, 0),
        // As in the engines' kernel, hiding the constant makes a count one masked add.
        u16x32::splat(simd, std::hint::black_box(1)),
        u16x32::splat(simd, n as u16),
        u16x32::splat(simd, params.tau() as u16),
        u16x32::splat(simd, params.lambda.numerator() as u16),
        u16x32::splat(simd, params.lambda.denominator() as u16),
    ];
    let cells = m * (tiles + 1) / 2;
    let (mut p, mut edges) = (Vec::with_capacity(cells), Vec::with_capacity(cells));
    let (mut positions, mut own) = (vec![0; m], vec![zero; n]);
    for a in 0..m {
        for (own, tile) in own.iter_mut().zip(&ranks[a / LANES * n..]) {
            *own = u16x32::splat(simd, tile.0[a % LANES]);
        }
        // The tile on the diagonal is met from both sides, so it counts in one direction only.
        let (mut from_later, mut unit) = (zero, zero);
        for tile in a / LANES..tiles {
            let mut ahead = zero;
            for (own, others) in own.iter().zip(&ranks[tile * n..]) {
                ahead += own.simd_lt(u16x32::from_slice(simd, &others.0)).select(one, zero);
            }
            let behind = rows - ahead;
            let sums = &mut positions[tile * LANES..][..LANES];
            (u16x32::from_slice(simd, sums) + tau.simd_lt(ahead).select(one, zero))
                .store_slice(sums);
            from_later += tau.simd_lt(behind).select(unit, zero);
            unit = one;
            p.push(Tile(ahead.to_array()));
            edges.push([
                (behind * numerator).simd_lt(ahead * denominator).to_bitmask() as u32,
                (ahead * numerator).simd_lt(behind * denominator).to_bitmask() as u32,
            ]);
        }
        positions[a] += from_later.reduce_sum();
    }
    Dense { p, edges, positions }
}

impl Dense {
    /// Panics unless the pass agrees with the definitions.
    pub fn check(&self, window: &Window, params: &Params) {
        let m = window.len();
        let mut p = vec![vec![0; m]; m];
        for row in window.rows() {
            for (rank, &a) in row.iter().enumerate() {
                row[rank + 1..].iter().for_each(|&b| p[a as usize][b as usize] += 1);
            }
        }
        let (numerator, denominator) = (params.lambda.numerator(), params.lambda.denominator());
        let edge = |a: usize, b: usize| p[a][b] * denominator > p[b][a] * numerator;
        let pairs = (0..m).flat_map(|a| (a / LANES * LANES..m).map(move |b| (a, b)));
        for (cell, (a, b)) in pairs.enumerate().filter(|(_, (a, b))| a != b) {
            let (tile, lane) = (cell / LANES, cell % LANES);
            assert_eq!(u64::from(self.p[tile].0[lane]), p[a][b]);
            assert_eq!(
                self.edges[tile].map(|bits| bits >> lane & 1 == 1),
                [edge(a, b), edge(b, a)]
            );
        }
        for (b, &position) in self.positions.iter().enumerate() {
            let above = p.iter().filter(|row| row[b] > params.tau() as u64);
            assert_eq!(usize::from(position), above.count());
        }
    }
}
