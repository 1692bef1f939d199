//! The baseline engines, against plain readings of their rules and their papers' properties.

#[path = "../common/mod.rs"]
mod common;
mod graphs;
mod times;

use common::{Rows, SHAPES, Shape};
use flashorder_ordering::{
    Access, Engine, EngineError, Engines, Fraction, Order, Params, Window,
    baselines::{Aequitas, Pompe, Rashnu, Themis, Wendy},
};
use rand::{Rng, seq::SliceRandom};

const ALL: [&dyn Engine; 5] = [&Themis, &Rashnu, &Aequitas, &Pompe, &Wendy];

/// Up to two reads and two writes each, among `keys` keys.
fn access(m: usize, keys: u64, rng: &mut impl Rng) -> Vec<Access> {
    let mut some = || (0..rng.random_range(0..3)).map(|_| rng.random_range(0..keys)).collect();
    (0..m).map(|_| Access::new(some(), some())).collect()
}

/// The rows, with sets and with times that are plausible, absurd or out of order.
fn dressed(m: usize, rows: Rows, keys: u64, rng: &mut impl Rng) -> Window {
    let stamp = |row: &Vec<u32>| {
        let kind = rng.random_range(0..8);
        let time = |rank| match kind {
            0 => rng.random(),
            1 => [0, u64::MAX][rng.random_range(0..2)],
            _ => rank + rng.random_range(0..3),
        };
        (0..row.len() as u64).map(time).collect()
    };
    let times = rows.iter().map(stamp).collect();
    let window = Window::new(m, rows).unwrap().with_times(times).unwrap();
    window.with_access(access(m, keys, rng)).unwrap()
}

/// Windows of every shape, whole and damaged, under parameters that need not be feasible.
fn cases() -> impl Iterator<Item = (u64, Window, Params)> {
    (0..600).map(|seed| {
        let rng = &mut common::rng(seed);
        let n = rng.random_range(1..=12);
        let m = rng.random_range(0..[6, 30, 70, 140, 330][seed as usize % 5]);
        let mut rows = SHAPES[seed as usize % SHAPES.len()].rows(n, m, rng);
        common::relabel(&mut rows, m, rng);
        let damaged = [0, 0, n / 4, n][rng.random_range(0..4)];
        rows[..damaged].iter_mut().for_each(|row| common::corrupt(row, rng));
        common::cut(&mut rows, [0, 0, 5, m][rng.random_range(0..4)], rng);
        let mut params = Params::new(n, Params::max_faults(n, Fraction::ONE));
        if rng.random_bool(0.3) {
            params = params.with_tau(rng.random_range(0..=n + 1));
        }
        let keys = [1, 3, 20, 300][rng.random_range(0..4)];
        (seed, dressed(m, rows, keys, rng), params)
    })
}

/// The group of each transaction.
fn group_of(order: &Order) -> Vec<usize> {
    let mut groups = vec![0; order.sequence().len()];
    for (group, members) in order.groups().enumerate() {
        members.iter().for_each(|&tx| groups[tx as usize] = group);
    }
    groups
}

/// Asserts that the groups are the strongly connected components of `edge`, in topological order.
#[track_caller]
fn assert_condenses(order: &Order, m: usize, seed: u64, edge: impl Fn(usize, usize) -> bool) {
    assert!(order.is_permutation_of(m), "seed {seed}");
    let group = group_of(order);
    for (a, b) in pairs(m) {
        assert!(!edge(a, b) || group[a] <= group[b], "seed {seed}: {a} → {b} points back");
    }
    // No edge points back, so no component spans two groups. Each group must also be connected.
    for members in order.groups() {
        for forward in [true, false] {
            let (mut open, mut unseen) = (vec![members[0] as usize], members[1..].to_vec());
            while let Some(a) = open.pop() {
                let linked = |b: usize| if forward { edge(a, b) } else { edge(b, a) };
                open.extend(unseen.iter().map(|&b| b as usize).filter(|&b| linked(b)));
                unseen.retain(|&b| !linked(b as usize));
            }
            assert!(unseen.is_empty(), "seed {seed}: {members:?} is not strongly connected");
        }
    }
}

fn pairs(m: usize) -> impl Iterator<Item = (usize, usize)> {
    (0..m).flat_map(move |a| (0..m).filter(move |&b| b != a).map(move |b| (a, b)))
}

#[test]
fn each_is_registered_and_asks_for_what_it_needs() {
    let bare = Window::new(1, vec![vec![0]]).unwrap();
    for (name, missing) in [
        ("themis", None),
        ("aequitas", None),
        ("rashnu", Some(EngineError::MissingAccess)),
        ("pompe", Some(EngineError::MissingTimes)),
        ("wendy", Some(EngineError::MissingTimes)),
    ] {
        let engine = Engines::builtin().get(name).unwrap();
        assert_eq!(engine.needs().access, missing == Some(EngineError::MissingAccess), "{name}");
        assert_eq!(engine.needs().times, missing == Some(EngineError::MissingTimes), "{name}");
        assert_eq!(engine.order(&bare, &Params::new(1, 0)).err(), missing, "{name}");
    }
}

#[test]
fn the_order_of_the_rows_does_not_matter() {
    for (seed, window, params) in cases() {
        let mut both: Vec<_> =
            window.rows().iter().cloned().zip(window.times().unwrap().to_vec()).collect();
        both.shuffle(&mut common::rng(seed));
        let (rows, times) = both.into_iter().unzip();
        let shuffled = Window::new(window.len(), rows).unwrap().with_times(times).unwrap();
        let shuffled = shuffled.with_access(window.access().unwrap().to_vec()).unwrap();
        for engine in ALL {
            let (first, second) =
                (engine.order(&window, &params), engine.order(&shuffled, &params));
            assert_eq!(first, second, "{engine:?}, seed {seed}");
        }
    }
}

#[test]
fn no_evidence_and_absurd_parameters_still_give_a_permutation() {
    let rng = &mut common::rng(1);
    let absurd = [Params::new(0, 0), Params::new(usize::MAX, usize::MAX), Params::new(5, 9)];
    for (m, rows) in [
        (0, vec![]),
        (70, vec![]),
        (70, vec![vec![]; 5]),
        (70, vec![vec![69], vec![]]),
        (70, Shape::Random.rows(1024, 70, rng)),
    ] {
        let window = dressed(m, rows, 3, rng);
        for params in absurd.iter().flat_map(|p| [p.clone(), p.clone().with_tau(0)]) {
            for engine in ALL {
                assert!(engine.order(&window, &params).unwrap().is_permutation_of(m), "{engine:?}");
            }
        }
    }
}

#[test]
fn large_windows_with_hot_keys_fit_a_small_stack() {
    let run = || {
        let rng = &mut common::rng(2);
        let largest = (Shape::Poisson(10.0), flashorder_ordering::MAX_WINDOW);
        for (shape, m) in SHAPES.map(|shape| (shape, 4096)).into_iter().chain([largest]) {
            let mut rows = shape.rows(5, m, rng);
            common::cut(&mut rows, 100, rng);
            let window = dressed(m, rows, 2, rng);
            for engine in ALL {
                let order = engine.order(&window, &Params::new(5, 1)).unwrap();
                assert!(order.is_permutation_of(m), "{engine:?} on {shape:?}");
            }
        }
    };
    std::thread::Builder::new().stack_size(128 << 10).spawn(run).unwrap().join().unwrap();
}
