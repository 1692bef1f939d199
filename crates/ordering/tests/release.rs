//! The release rule against a brute-force reading of its five steps, and its two guarantees.

mod common;

use common::{
    Rows, SHAPES, Shape,
    model::{binding_pairs, five_steps, reached},
};
use flashorder_ordering::{
    Fraction, Kernel, Params,
    release::{Release, release, release_on},
};
use rand::{Rng, seq::IndexedRandom};

/// Runs the rule on every kernel, and checks it against the definition.
fn checked_release(rows: &Rows, ready: &[bool], params: &Params, max_window: usize) -> Release {
    let result = release(rows, ready, params, max_window);
    for kernel in Kernel::available() {
        assert_eq!(
            release_on(kernel, rows, ready, params, max_window),
            result,
            "{}",
            kernel.name()
        );
    }
    let binds = binding_pairs(rows, ready.len(), params.tau());
    let mut released = result.windows.concat();
    released.sort_unstable();
    assert_eq!(result.held, ready.iter().filter(|&&ready| ready).count() - released.len());
    let logged = common::in_quorum(rows, ready.len(), 1);
    assert_eq!((released, result.cut_cycle), five_steps(&binds, ready, &logged));
    assert!(result.windows.iter().all(|window| (1..=max_window).contains(&window.len())));
    assert_only_oversized_cycles_are_split(&binds, &result.windows, max_window);
    result
}

fn assert_only_oversized_cycles_are_split(binds: &[Vec<bool>], windows: &Rows, max_window: usize) {
    let mut window_of = vec![None; binds.len()];
    for (number, window) in windows.iter().enumerate() {
        window.iter().for_each(|&tx| window_of[tx as usize] = Some(number));
    }
    let all = || 0..binds.len();
    let released: Vec<bool> = window_of.iter().map(Option::is_some).collect();
    let bound_by: Vec<Vec<bool>> = all().map(|b| all().map(|a| binds[a][b]).collect()).collect();
    for b in all().filter(|&b| released[b]) {
        let overtaken: Vec<_> =
            all().filter(|&a| binds[a][b] && window_of[b] < window_of[a]).collect();
        if !overtaken.is_empty() {
            let [after, before] = [binds, &bound_by].map(|edges| reached(edges, &[b], &released));
            assert!(overtaken.iter().all(|&a| after[a]), "{b} overtakes one of {overtaken:?}");
            assert!(all().filter(|&a| after[a] && before[a]).count() > max_window);
        }
    }
}

/// Asserts that a binding pair is inverted across `windows` only on a cycle, and counts those.
/// What is in no window leaves later.
fn inversions(rows: &Rows, m: usize, params: &Params, windows: &[Vec<u32>]) -> usize {
    let binds = binding_pairs(rows, m, params.tau());
    let mut window_of = vec![usize::MAX; m];
    for (number, window) in windows.iter().enumerate() {
        window.iter().for_each(|&tx| window_of[tx as usize] = number);
    }
    // Transactions in few rows all bind each other, which would excuse too much.
    let plausible = common::in_quorum(rows, m, params.quorum() + 1 - params.tau());
    let mut count = 0;
    for b in 0..m {
        let overtaken: Vec<_> =
            (0..m).filter(|&a| binds[a][b] && window_of[b] < window_of[a]).collect();
        if !overtaken.is_empty() {
            let after_b = reached(&binds, &[b], &plausible);
            assert!(overtaken.iter().all(|&a| after_b[a]), "{b} overtakes one of {overtaken:?}");
            count += overtaken.len();
        }
    }
    count
}

fn committee(rng: &mut impl Rng) -> Params {
    let choices = [(1, "1"), (4, "1"), (5, "1"), (5, "1"), (9, "1"), (10, "0.8"), (21, "1")];
    let &(n, gamma) = choices.choose(rng).unwrap();
    let gamma: Fraction = gamma.parse().unwrap();
    let mut params = Params::new(n, Params::max_faults(n, gamma));
    params.gamma = gamma;
    params.check().unwrap();
    params
}

/// One commit: cut logs, faulty logs, free slots and bodies that are still missing.
fn snapshot(params: &Params, rng: &mut impl Rng) -> (Rows, Vec<bool>) {
    let longest = *[1, 1, 8].choose(rng).unwrap();
    let runs = [3, 15, 16, 17, 40, 63, 64, 65, 130, 260].choose(rng).unwrap();
    let runs = if longest > 1 { runs / 4 + 2 } else { *runs };
    let mut rows = SHAPES.choose(rng).unwrap().rows(params.nodes, runs, rng);
    rows[..params.faults].iter_mut().for_each(|row| common::corrupt(row, rng));
    let m = common::stretch(&mut rows, runs, longest, rng);
    common::cut(&mut rows, m / rng.random_range(2..8), rng);
    let slots = m + rng.random_range(0..2) * 9;
    common::relabel(&mut rows, slots, rng);
    let mut ready = common::in_quorum(&rows, slots, params.quorum());
    for _ in 0..rng.random_range(0..3) {
        ready[rng.random_range(0..slots)] = false;
    }
    (rows, ready)
}

#[test]
fn one_commit_follows_the_five_steps_and_inverts_binding_pairs_only_on_cycles() {
    let (mut cuts, mut holds, mut splits, mut inverted) = (0, 0, 0, 0);
    let (mut cuts_by_runs, mut splits_by_runs) = (0, 0);
    for seed in 0..1000 {
        let rng = &mut common::rng(seed);
        let params = committee(rng);
        let (rows, ready) = snapshot(&params, rng);
        let result =
            checked_release(&rows, &ready, &params, *[1, 7, 50, 1000].choose(rng).unwrap());
        inverted += inversions(&rows, ready.len(), &params, &result.windows);
        cuts += usize::from(result.cut_cycle);
        holds += usize::from(result.held > 0);
        splits += usize::from(result.windows.len() > 1);
        if common::has_long_runs(&rows, ready.len()) {
            cuts_by_runs += usize::from(result.cut_cycle);
            splits_by_runs += usize::from(result.windows.len() > 1);
        }
    }
    assert!(cuts_by_runs >= 5 && splits_by_runs >= 100, "{cuts_by_runs} {splits_by_runs}");
    assert!(cuts >= 20, "only {cuts} cases reached step 4");
    assert!(holds >= 100 && splits >= 100 && inverted > 0, "{holds} {splits} {inverted}");
}

#[test]
fn any_tau_follows_the_five_steps() {
    for seed in 0..150 {
        let rng = &mut common::rng(seed);
        let params = committee(rng);
        let (rows, ready) = snapshot(&params, rng);
        let tau = rng.random_range(0..=params.nodes + 1);
        checked_release(&rows, &ready, &params.with_tau(tau), 30);
    }
}

#[test]
fn under_steady_load_nothing_waits_long_and_only_cycles_are_inverted() {
    const TOTAL: usize = 600;
    const PER_COMMIT: usize = 30;
    // The load lasts 20 commits, so a rule that waited for it to end would fail.
    const PATIENCE: usize = 8;
    let mut cuts = 0;
    for seed in 0..18 {
        let rng = &mut common::rng(seed);
        let (n, f) = [(5, 1), (9, 2), (21, 5)][seed as usize % 3];
        let params = Params::new(n, f);
        // Without step 4, the unbroken chain would release nothing until the load ends.
        let (shape, faulty) = match seed / 3 {
            0 => (Shape::Chain, 0),
            1 => (Shape::Chain, f),
            _ => (Shape::Poisson(10.0), f),
        };
        let mut logs = shape.rows(n, TOTAL, rng);
        logs[..faulty].iter_mut().for_each(|log| common::corrupt(log, rng));
        let (mut windows, mut gone, mut waited) = (Vec::new(), [false; TOTAL], [0; TOTAL]);
        for commit in 1..=TOTAL / PER_COMMIT + 1 {
            let committed = |log: &Vec<u32>| {
                let end = commit * PER_COMMIT - rng.random_range(0..PER_COMMIT);
                log.iter().copied().take(end).filter(|&tx| !gone[tx as usize]).collect()
            };
            let rows: Rows = logs.iter().map(committed).collect();
            let ready = common::in_quorum(&rows, TOTAL, params.quorum());
            let result = release(&rows, &ready, &params, 40);
            for &tx in result.windows.iter().flatten() {
                assert!(!std::mem::replace(&mut gone[tx as usize], true), "{tx} left twice");
            }
            for tx in (0..TOTAL).filter(|&tx| ready[tx] && !gone[tx]) {
                waited[tx] += 1;
                assert!(waited[tx] <= PATIENCE, "seed {seed}: {tx} is stuck");
            }
            cuts += usize::from(result.cut_cycle);
            inversions(&rows, TOTAL, &params, &result.windows);
            windows.extend(result.windows);
        }
        assert_eq!(windows.concat().len(), TOTAL, "seed {seed}");
    }
    assert!(cuts >= 20, "only {cuts} commits reached step 4");
}

#[test]
fn a_missing_body_holds_back_what_follows_it() {
    let result = release(&vec![vec![2, 0, 1]; 5], &[false, true, true], &Params::new(5, 1), 10);
    assert_eq!((result.windows, result.held, result.cut_cycle), (vec![vec![2]], 1, false));
}

#[test]
fn a_cycle_that_fits_a_window_is_not_split() {
    let rows = Shape::Cycles(5).rows(5, 20, &mut common::rng(0));
    let mut windows = checked_release(&rows, &[true; 20], &Params::new(5, 1), 8).windows;
    windows.iter_mut().for_each(|window| window.sort_unstable());
    assert_eq!(windows, (0..20).collect::<Vec<u32>>().chunks(5).collect::<Vec<_>>());
}

#[test]
fn a_huge_backlog_leaves_in_order_past_a_liar_with_invented_ids() {
    let (backlog, invented) = (200_000, 250_000);
    let mut rows = vec![(0..backlog as u32).collect::<Vec<_>>(); 5];
    rows[0] = (0..(backlog + invented) as u32).rev().collect();
    common::relabel(&mut rows, backlog + invented, &mut common::rng(0));
    let mut ready = common::in_quorum(&rows, backlog + invented, 4);
    ready[rows[1][backlog - 10] as usize] = false;

    let result = release(&rows, &ready, &Params::new(5, 1), 65_535);
    assert_eq!(result.held, 9);
    assert!(result.windows.iter().eq(rows[1][..backlog - 10].chunks(65_535)));
}
