//! Each metric on a case small enough to work out, and the pair counts against their definitions.

use flashorder_ordering::metrics::{
    MAX_MEASURED, MetricsError, Share, Structure, Votes, front_runs, max_displacement,
};
use flashorder_ordering::{Access, Order, Params, Window};
use rand::{Rng, SeedableRng, seq::SliceRandom};
use rand_chacha::ChaCha8Rng;

fn window(len: usize, rows: &[(usize, &[u32])]) -> Window {
    let rows = rows.iter().flat_map(|&(copies, row)| vec![row.to_vec(); copies]);
    Window::new(len, rows.collect()).unwrap()
}

fn order(sequence: &[u32]) -> Order {
    Order::new(sequence.to_vec())
}

fn share(count: u64, total: u64) -> Share {
    Share { count, total }
}

/// With τ = 2: 0 and 1 split 4 to 3, so both directions are robust, and each precedes 2 by 7 to 0.
/// The robust pairs are 01, 10, 02 and 12.
fn split() -> (Window, Params) {
    (window(3, &[(4, &[0, 1, 2]), (3, &[1, 0, 2])]), Params::new(7, 1))
}

#[test]
fn rps_has_a_ceiling_when_opposite_pairs_are_robust() {
    let (window, params) = split();
    let votes = Votes::new(&window, &params).unwrap();
    let best = votes.tally(&order(&[1, 0, 2])).unwrap();
    assert_eq!((best.rps, best.ceiling), (share(3, 4), share(3, 4)));
    // Only 01 is in order.
    let worst = votes.tally(&order(&[2, 0, 1])).unwrap();
    assert_eq!((worst.rps.ratio(), worst.ceiling), (Some(0.25), share(3, 4)));
}

#[test]
fn support_of_exactly_tau_binds_but_is_not_robust() {
    let window = window(2, &[(2, &[0]), (1, &[1, 0]), (2, &[])]);
    let tally = Votes::new(&window, &Params::new(5, 1)).unwrap().tally(&order(&[1, 0])).unwrap();
    assert_eq!((tally.rps.ratio(), tally.inverted_protected), (None, share(1, 1)));
}

#[test]
fn flips_are_counted_by_margin_and_add_up_over_windows() {
    let (seven, params) = split();
    let grouped = Order::grouped([&[1, 2][..], &[0]]);
    let tally = Votes::new(&seven, &params).unwrap().tally(&grouped).unwrap();
    // 01, of margin 1, is flipped. Of margin 7, 02 is flipped and 12 is not.
    let mut expected = vec![share(0, 0); 8];
    (expected[1], expected[7]) = (share(1, 1), share(1, 2));
    assert_eq!((&tally.flipped, tally.max_group), (&expected, 2));

    let tied = window(2, &[(3, &[0, 1]), (3, &[1, 0])]);
    let mut sum = Votes::new(&tied, &params).unwrap().tally(&order(&[1, 0])).unwrap();
    sum += &tally;
    expected[0] = share(0, 1);
    assert_eq!((sum.flipped, sum.max_group), (expected, 2));
    assert_eq!((sum.rps, sum.ceiling), (share(1 + 2, 2 + 4), share(1 + 3, 2 + 4)));
    assert_eq!(sum.inverted_protected, share(1, 2));
}

#[test]
fn only_the_weakest_pair_of_a_cycle_is_unprotected() {
    // With τ = 5, 01 has dissent 2, 12 has 3, and 20 has 4.
    let cycle = window(3, &[(4, &[0, 1, 2]), (2, &[1, 2, 0]), (3, &[2, 0, 1])]);
    let votes = Votes::new(&cycle, &Params::new(9, 0).with_tau(5)).unwrap();
    assert_eq!(
        [(0, 1), (1, 2), (2, 0)].map(|(a, b)| votes.is_protected(a, b)),
        [true, true, false]
    );
    assert_eq!(votes.tally(&order(&[0, 1, 2])).unwrap().inverted_protected, share(0, 2));
    assert_eq!(votes.tally(&order(&[2, 0, 1])).unwrap().inverted_protected, share(1, 2));
}

#[test]
fn coverage_follows_each_kind_of_graph() {
    let (window, mut params) = split();
    // Only 1 and 2 conflict: reading the same key is no conflict.
    let access = [(vec![8], vec![]), (vec![8], vec![9]), (vec![9], vec![])];
    let window = window.with_access(access.map(|(r, w)| Access::new(r, w)).into()).unwrap();
    let covered = |params: &Params, order: &Order, engine| {
        let votes = Votes::new(&window, params).unwrap();
        let coverage = votes.coverage(order, Structure::of(engine)).unwrap();
        assert_eq!((coverage.all.total, coverage.conflicting.total), (4, 1));
        (coverage.all.count, coverage.conflicting.count)
    };
    let apart = order(&[0, 1, 2]);
    assert_eq!(covered(&params, &apart, "themis"), (3, 1));
    assert_eq!(covered(&params, &apart, "rashnu"), (1, 1));
    // Neither of 0 and 1 binds the other.
    assert_eq!(covered(&params, &apart, "aequitas"), (2, 1));
    // 4 > 1.2 · 3 makes the edge from 0 to 1, and λ = 1.5 does not.
    assert_eq!(covered(&params, &apart, "flashorder"), (3, 1));
    params.lambda = "1.5".parse().unwrap();
    assert_eq!(covered(&params, &apart, "flashorder"), (2, 1));
    // 12 is absorbed by its group, which leaves 01 and 02.
    assert_eq!(covered(&params, &Order::grouped([&[0][..], &[1, 2]]), "unknown"), (2, 0));
    assert_eq!(covered(&params, &order(&[2, 1, 0]), "unknown"), (1, 0));
}

#[test]
fn a_path_covers_a_pair_that_has_no_edge() {
    // 0 and 2 do not conflict, but each conflicts with 1.
    let access = [vec![1], vec![1, 2], vec![2]].map(|writes| Access::new(vec![], writes));
    let chain = window(3, &[(5, &[0, 1, 2])]).with_access(access.into()).unwrap();
    let votes = Votes::new(&chain, &Params::new(5, 1)).unwrap();
    let coverage = votes.coverage(&order(&[0, 1, 2]), Structure::ConflictMajority).unwrap();
    assert_eq!((coverage.all, coverage.conflicting), (share(3, 3), share(2, 2)));
}

#[test]
fn displacement_is_measured_among_the_listed_transactions() {
    let order = order(&[4, 1, 0, 2, 3]);
    assert_eq!(max_displacement(&order, &[0, 1, 2, 3, 4]), Ok(4));
    assert_eq!(max_displacement(&order, &[0, 1, 2, 3]), Ok(1));
}

#[test]
fn a_front_run_succeeds_when_the_attacker_is_first() {
    assert_eq!(front_runs(&order(&[2, 0, 1]), &[(2, 1), (1, 0), (0, 1)]), Ok(share(2, 3)));
}

#[test]
fn bad_input_is_refused() {
    let (window, params) = split();
    let votes = Votes::new(&window, &params).unwrap();
    assert_eq!(votes.tally(&order(&[0, 0, 1])), Err(MetricsError::NotAPermutation(3)));
    let coverage = votes.coverage(&order(&[0, 1, 2]), Structure::Sequence);
    assert_eq!(coverage, Err(MetricsError::MissingAccess));
    assert_eq!(front_runs(&order(&[0]), &[(0, 7)]), Err(MetricsError::Unknown(7)));
    let huge = Window::new(MAX_MEASURED + 1, vec![]).unwrap();
    assert_eq!(Votes::new(&huge, &params).err(), Some(MetricsError::TooLarge(MAX_MEASURED + 1)));
    let empty = Window::new(0, vec![]).unwrap();
    assert_eq!(Votes::new(&empty, &params).unwrap().tally(&order(&[])).unwrap().rps, share(0, 0));
}

#[test]
fn counts_match_the_definitions_on_random_partial_rows() {
    let (mut rng, mut excused) = (ChaCha8Rng::seed_from_u64(1), 0);
    for _ in 0..40 {
        let (n, len) = (rng.random_range(3..12), rng.random_range(2..80));
        let mut all: Vec<u32> = (0..len as u32).collect();
        let mut row = |_| {
            all.shuffle(&mut rng);
            all[..len - rng.random_range(0..=len / 4)].to_vec()
        };
        let rows: Vec<Vec<u32>> = (0..n).map(&mut row).collect();
        let tau = rng.random_range(1..=n / 2 + 1);
        let rank = |row: &[u32], tx| row.iter().position(|&t| t as usize == tx).unwrap_or(len);
        let count = |a, b| rows.iter().filter(|row| rank(row, a) < rank(row, b)).count();
        let p: Vec<Vec<_>> = (0..len).map(|a| (0..len).map(|b| count(a, b)).collect()).collect();
        let pairs = || (0..len).flat_map(|a| (0..len).map(move |b| (a, b)));
        let binds = |a: usize, b: usize| p[a][b] >= tau && p[b][a] < tau;
        // The least, over paths of binding pairs, of the most dissent on the path.
        let mut path = vec![vec![usize::MAX; len]; len];
        pairs().filter(|&(a, b)| binds(a, b)).for_each(|(a, b)| path[a][b] = p[b][a]);
        for via in 0..len {
            pairs().for_each(|(a, b)| path[a][b] = path[a][b].min(path[a][via].max(path[via][b])));
        }

        let window = Window::new(len, rows.clone()).unwrap();
        let votes = Votes::new(&window, &Params::new(n, 0).with_tau(tau)).unwrap();
        let (mut rps, mut inverted) = (share(0, 0), share(0, 0));
        for (a, b) in pairs() {
            let protected = binds(a, b) && path[b][a] > p[b][a];
            assert_eq!(votes.is_protected(a as u32, b as u32), protected);
            excused += usize::from(binds(a, b) && !protected);
            let (robust, first) = (p[a][b] > tau, rank(&all, a) < rank(&all, b));
            rps += share((robust && first).into(), robust.into());
            inverted += share((protected && !first).into(), protected.into());
        }
        let tally = votes.tally(&order(&all)).unwrap();
        assert_eq!((tally.rps, tally.inverted_protected), (rps, inverted));
    }
    assert!(excused > 0, "no case had a cycle");
}
