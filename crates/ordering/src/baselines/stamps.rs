//! The receive times of a window, by transaction.
//!
//! Times are only ever compared, and a row's need not rise, so no value can upset an engine.

use crate::{EngineError, Window, ranks};

/// Pairs each transaction with the `summary` of its times, which come in no particular order. One
/// that no row holds gets the single time `u64::MAX`.
pub(super) fn summarise<T>(
    window: &Window,
    summary: impl Fn(&mut [u64]) -> T,
) -> Result<Vec<(T, u32)>, EngineError> {
    let times = window.times().ok_or(EngineError::MissingTimes)?;
    let mut total = 0;
    let mut ends: Vec<usize> = ranks::holders(window.rows(), window.len())
        .into_iter()
        .map(|held| {
            total += held as usize;
            total - held as usize
        })
        .collect();
    let mut stamps = vec![0; total];
    for (row, times) in window.rows().iter().zip(times) {
        for (&tx, &time) in row.iter().zip(times) {
            stamps[ends[tx as usize]] = time;
            ends[tx as usize] += 1;
        }
    }
    let mut start = 0;
    let summaries = ends.into_iter().zip(0..).map(|(end, tx)| {
        match &mut stamps[std::mem::replace(&mut start, end)..end] {
            [] => (summary(&mut [u64::MAX]), tx),
            held => (summary(held), tx),
        }
    });
    Ok(summaries.collect())
}
