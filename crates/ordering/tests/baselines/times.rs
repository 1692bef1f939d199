//! Pompē and Wendy.

use flashorder_ordering::{
    Engine, Order, Params, Window,
    baselines::{Pompe, Wendy},
};
use rand::Rng;

use crate::{assert_condenses, cases, common, pairs};

/// Each transaction's times, sorted.
fn sorted_times(window: &Window) -> Vec<Vec<u64>> {
    let mut all = vec![Vec::new(); window.len()];
    let times = window.times().unwrap().iter().flatten();
    window.rows().iter().flatten().zip(times).for_each(|(&tx, &time)| all[tx as usize].push(time));
    for times in &mut all {
        times.resize(times.len().max(1), u64::MAX);
        times.sort_unstable();
    }
    all
}

#[test]
fn pompe_follows_its_rule() {
    for (seed, window, params) in cases() {
        let times = sorted_times(&window);
        let mut expected: Vec<u32> = (0..window.len() as u32).collect();
        expected.sort_by_key(|&tx| times[tx as usize][times[tx as usize].len().div_ceil(2) - 1]);
        assert_eq!(Pompe.order(&window, &params).unwrap(), Order::new(expected), "seed {seed}");
    }
}

#[test]
fn wendy_follows_its_rule() {
    for (seed, window, params) in cases() {
        let trim = |mut times: &[u64]| {
            for _ in 0..params.faults {
                if times.len() > 2 {
                    times = &times[1..times.len() - 1];
                }
            }
            (times[0], times[times.len() - 1])
        };
        let spans: Vec<_> = sorted_times(&window).iter().map(|times| trim(times)).collect();
        let order = Wendy.order(&window, &params).unwrap();
        assert_condenses(&order, window.len(), seed, |a, b| spans[a].0 <= spans[b].1);
        assert!(order.sequence().is_sorted_by_key(|&tx| (spans[tx as usize], tx)), "seed {seed}");
    }
}

/// Two of nine replicas sign what suits them and two are missing. A pair whose honest times some
/// moment separates must keep its order.
fn assert_separated_pairs_keep_their_order(engine: &dyn Engine) {
    let mut checked = 0;
    for seed in 0..40 {
        let rng = &mut common::rng(seed);
        let row = common::shuffled(60, rng);
        let mut honest = || (0..60).map(|k| 100 + 10 * k + rng.random_range(0..50)).collect();
        let honest: Vec<Vec<u64>> = (0..5).map(|_| honest()).collect();
        let lie = (0..60).map(|_| [0, u64::MAX, rng.random_range(0..800)][rng.random_range(0..3)]);
        let times = [honest.clone(), vec![lie.collect(); 2], vec![vec![]; 2]].concat();
        let rows = [vec![row.clone(); 7], vec![vec![]; 2]].concat();
        let window = Window::new(60, rows).unwrap().with_times(times).unwrap();
        let order = engine.order(&window, &Params::new(9, 2)).unwrap();
        let place = |k: usize| order.sequence().iter().position(|&tx| tx == row[k]);
        let of = |k: usize| honest.iter().map(move |times| times[k]);
        for (a, b) in pairs(60).filter(|&(a, b)| of(a).max() < of(b).min()) {
            assert!(place(a) < place(b), "seed {seed}");
            checked += 1;
        }
    }
    assert!(checked > 10_000);
}

#[test]
fn pompe_is_ordering_linearizable() {
    assert_separated_pairs_keep_their_order(&Pompe);
}

#[test]
fn wendy_has_timed_relative_fairness() {
    assert_separated_pairs_keep_their_order(&Wendy);
}
