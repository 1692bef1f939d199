//! Checks that any engine must pass before replicas can agree on its output.
//!
//! ```
//! flashorder_ordering::conformance::check(&flashorder_ordering::FlashOrder).unwrap();
//! ```

use std::panic::{self, AssertUnwindSafe};

use rand::seq::SliceRandom;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::{Access, Engine, Order, Params, Window};

const SIZES: [usize; 9] = [0, 1, 2, 3, 5, 16, 33, 65, 200];
const COMMITTEES: [(usize, usize); 4] = [(1, 0), (5, 1), (9, 2), (21, 5)];

/// What an engine did wrong, and the smallest window tried on which it did.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the engine {engine:?} {problem}, on the rows {:?}", window.rows())]
#[non_exhaustive]
pub struct Violation {
    /// The engine's name.
    pub engine: String,
    /// What it did.
    pub problem: String,
    /// What it was given.
    pub window: Box<Window>,
}

#[derive(Clone, Copy)]
enum Shape {
    Identical,
    Jittered,
    Reversed,
    Rotated,
    Random,
    Partial,
}

/// Runs `engine` on a few hundred seeded windows, among them ties, cycles, liars and partial rows.
/// Each time it must not panic or fail, must return each transaction exactly once, and must give
/// the same order when asked again and when the rows come in another order.
pub fn check(engine: &dyn Engine) -> Result<(), Violation> {
    use Shape::*;
    let mut rng = ChaCha8Rng::seed_from_u64(0);
    for len in SIZES {
        for (nodes, faults) in COMMITTEES {
            for shape in [Identical, Jittered, Reversed, Rotated, Random, Partial] {
                let params = Params::new(nodes, faults);
                let mut rows = rows(len, &params, shape, &mut rng);
                let mut key = || vec![rng.random_range(0..8)];
                let access: Vec<_> = (0..len).map(|_| Access::new(key(), key())).collect();
                let window = window(len, &rows, &access);
                rows.shuffle(&mut rng);
                let shuffled = self::window(len, &rows, &access);
                try_on(engine, &window, &shuffled, &params).map_err(|problem| Violation {
                    engine: engine.name().into(),
                    problem,
                    window: Box::new(window.clone()),
                })?;
            }
        }
    }
    Ok(())
}

fn try_on(
    engine: &dyn Engine,
    window: &Window,
    shuffled: &Window,
    params: &Params,
) -> Result<(), String> {
    let order = |window| -> Result<Order, String> {
        let call = panic::catch_unwind(AssertUnwindSafe(|| engine.order(window, params)));
        call.map_err(|_| "panicked")?.map_err(|error| format!("failed with \"{error}\""))
    };
    let first = order(window)?;
    if !first.is_permutation_of(window.len()) {
        return Err(format!("gave {:?}, which is not a permutation", first.sequence()));
    }
    if order(window)?.sequence() != first.sequence() {
        return Err("gave another order when asked again".into());
    }
    if order(shuffled)?.sequence() != first.sequence() {
        return Err("gave another order when the rows were shuffled".into());
    }
    Ok(())
}

/// Each replica's transactions with their receive times, earliest first.
fn rows(len: usize, params: &Params, shape: Shape, rng: &mut impl Rng) -> Vec<Vec<(u64, u32)>> {
    let mut sent: Vec<_> = (0..len as u32).collect();
    sent.shuffle(rng);
    let row = |replica: usize| {
        let liar = replica < params.faults;
        let time = |(place, &tx): (usize, &u32)| {
            let slot = match shape {
                Shape::Identical => place,
                Shape::Reversed if liar => len - place,
                Shape::Rotated => (place + replica * len / params.nodes) % len,
                Shape::Random => rng.random_range(0..len),
                _ => place + rng.random_range(0..6),
            };
            (1_000 * slot as u64, tx)
        };
        let mut row: Vec<_> = sent.iter().enumerate().map(time).collect();
        row.sort_by_key(|&(time, _)| time);
        if liar && matches!(shape, Shape::Partial) {
            row.truncate(replica * len / params.faults);
        }
        row
    };
    (0..params.nodes).map(row).collect()
}

fn window(len: usize, rows: &[Vec<(u64, u32)>], access: &[Access]) -> Window {
    let (times, rows) = rows.iter().map(|row| row.iter().copied().unzip()).unzip();
    Window::new(len, rows)
        .and_then(|window| window.with_times(times)?.with_access(access.to_vec()))
        .expect("generated rows are well formed")
}
