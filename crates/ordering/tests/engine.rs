//! The production engine equals the reference, on every kernel that this processor has.

mod common;

use common::{Rows, SHAPES, Shape};
use flashorder_ordering::{
    Engine, EngineError, FlashOrder, Fraction, Kernel, MAX_ROWS, MAX_WINDOW, Order, Params,
    Reference, Window,
};
use rand::{Rng, seq::IndexedRandom};

fn params(n: usize, delta: &str, lambda: &str) -> Params {
    let mut params = Params::new(n, Params::max_faults(n, Fraction::ONE));
    (params.delta, params.lambda) = (delta.parse().unwrap(), lambda.parse().unwrap());
    params
}

fn assert_all_agree(m: usize, rows: Rows, params: &Params, case: &str) -> Order {
    let window = Window::new(m, rows).unwrap();
    let expected = Reference.order(&window, params).unwrap();
    assert!(expected.is_permutation_of(m), "{case}");
    for kernel in Kernel::available() {
        let order = FlashOrder.order_on(kernel, &window, params);
        assert_eq!(order, expected, "{case} on {}, m = {m}, {params:?}", kernel.name());
    }
    expected
}

/// A window of `m` with a random shape, faults and parameters, feasible or not.
fn check_random_case(seed: u64, m: usize) -> Order {
    let rng = &mut common::rng(seed);
    let n = *[1, 2, 3, 4, 5, 5, 5, 6, 9, 9, 21].choose(rng).unwrap();
    let delta = ["0", "1", "1", "1.5", "1.5", "1.5", "2", "5", "auto"].choose(rng).unwrap();
    let lambda =
        ["0", "0.7", "1", "1.05", "1.2", "1.2", "1.2", "1.5", "4", "1.0001"].choose(rng).unwrap();
    let mut params = params(n, delta, lambda);
    if rng.random_bool(0.2) {
        params = params.with_tau(rng.random_range(0..=n + 1));
    }
    let shape = SHAPES.choose(rng).unwrap();
    let mut rows = shape.rows(n, m, rng);
    if rng.random_bool(0.5) {
        common::cut(&mut rows, m / 3, rng);
    }
    let faulty = if rng.random_bool(0.1) { n } else { params.faults };
    rows[..faulty].iter_mut().for_each(|row| common::corrupt(row, rng));
    common::relabel(&mut rows, m, rng);
    assert_all_agree(m, rows, &params, &format!("seed {seed}, {shape:?}"))
}

#[test]
fn the_portable_kernel_is_always_there_and_the_fastest_is_chosen() {
    let names: Vec<_> = Kernel::available().into_iter().map(Kernel::name).collect();
    assert_eq!(names.last(), Some(&"portable"));
    assert_eq!(names[0], Kernel::detect().name());
    #[cfg(target_arch = "x86_64")]
    assert!(names.contains(&"sse2"));
    #[cfg(target_arch = "aarch64")]
    assert!(names.contains(&"neon"));
}

#[test]
fn kernels_equal_the_reference_at_sizes_around_the_lane_widths() {
    let sizes =
        [0, 1, 2, 3, 7, 8, 9, 15, 16, 17, 31, 32, 33, 63, 64, 65, 95, 96, 97, 127, 128, 129];
    for (seed, &m) in sizes.iter().cycle().take(sizes.len() * 80).enumerate() {
        check_random_case(seed as u64, m);
    }
}

#[test]
fn kernels_equal_the_reference_on_windows_much_wider_than_the_band() {
    let orders: Vec<_> =
        (0..200).map(|case| check_random_case(10_000 + case, 250 + 2 * case as usize)).collect();
    let with_large_cluster =
        |order: &&Order| order.groups().len() > 2 && order.groups().any(|group| group.len() > 128);
    assert!(orders.iter().filter(with_large_cluster).count() >= 5);
    assert!(orders.iter().filter(|order| order.groups().len() > 128).count() >= 5);
}

#[test]
fn kernels_equal_the_reference_on_every_shape_with_singleton_and_default_clusters() {
    let rng = &mut common::rng(1);
    for shape in SHAPES {
        for (n, delta) in [(4, "0"), (5, "0"), (5, "1.5"), (21, "1"), (21, "1.5")] {
            let mut rows = shape.rows(n, 300, rng);
            common::relabel(&mut rows, 300, rng);
            assert_all_agree(300, rows, &params(n, delta, "1.2"), &format!("{shape:?}"));
        }
    }
}

#[test]
fn kernels_equal_the_reference_on_rows_of_runs() {
    let (mut by_runs, mut several, mut large) = (0, 0, 0);
    for seed in 0..500 {
        let rng = &mut common::rng(seed);
        let n = *[2, 4, 5, 5, 9, 21].choose(rng).unwrap();
        let (delta, lambda) = (["1", "1.5", "1.5", "4"], ["0.7", "1", "1.2", "1.2", "1.00001"]);
        let params = params(n, delta.choose(rng).unwrap(), lambda.choose(rng).unwrap());
        let params = params.with_tau(rng.random_range(0..n));
        let runs = if seed % 12 == 0 { 240 } else { rng.random_range(2..40) };
        let mut rows = SHAPES.choose(rng).unwrap().rows(n, runs, rng);
        rows[..n / 4].iter_mut().for_each(|row| common::corrupt(row, rng));
        let m = common::stretch(&mut rows, runs, 7, rng);
        common::cut(&mut rows, m * rng.random_range(0..3) / 6, rng);
        common::relabel(&mut rows, m, rng);
        let counts = common::has_long_runs(&rows, m) && params.delta != "1".parse().unwrap();
        let order = assert_all_agree(m, rows, &params, &format!("seed {seed}"));
        let split = counts && order.groups().len() > 1;
        by_runs += usize::from(counts);
        several += usize::from(split);
        large += usize::from(split && order.groups().any(|group| group.len() > 500));
    }
    assert!(by_runs > 250 && several > 80 && large > 2, "{by_runs} {several} {large}");
}

#[test]
fn each_of_many_cycles_becomes_one_group() {
    let rows = Shape::Cycles(5).rows(5, 500, &mut common::rng(0));
    let order = assert_all_agree(500, rows, &params(5, "0", "1.2"), "cycles");
    assert_eq!(order, Order::grouped((0..500).collect::<Vec<u32>>().chunks(5)));
}

#[test]
fn counts_do_not_overflow_with_the_most_rows() {
    let rng = &mut common::rng(2);
    for shape in [Shape::Cycles(90), Shape::Chunks(90), Shape::Poisson(10.0)] {
        let rows = shape.rows(MAX_ROWS, 200, rng);
        assert_all_agree(200, rows, &params(MAX_ROWS, "1.5", "3"), &format!("{shape:?}"));
    }
}

#[test]
fn the_largest_window_follows_the_honest_rows_and_is_refused_by_the_reference() {
    let sent = common::shuffled(MAX_WINDOW, &mut common::rng(3));
    let mut rows = vec![sent.clone(); 5];
    rows[0].reverse();
    rows[1].truncate(MAX_WINDOW - 100);
    let window = Window::new(MAX_WINDOW, rows).unwrap();
    for (delta, groups) in [("1.5", 1), ("1", MAX_WINDOW)] {
        let order = FlashOrder.order(&window, &params(5, delta, "1.2")).unwrap();
        assert_eq!(order.groups().len(), groups);
        assert!(order.sequence() == sent);
    }
    let refusal = EngineError::TooLarge { len: MAX_WINDOW, limit: Reference::MAX_WINDOW };
    assert_eq!(Reference.order(&window, &Params::new(5, 1)), Err(refusal));
}

#[test]
fn without_evidence_the_order_is_by_id() {
    for rows in [vec![], vec![vec![]; 5]] {
        for delta in ["0", "1.5"] {
            let order = assert_all_agree(3, rows.clone(), &params(5, delta, "1.2"), "no evidence");
            assert_eq!(order.sequence(), [0, 1, 2]);
        }
    }
}
