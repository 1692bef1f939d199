//! The automatic δ: how it is written, how close it comes, and how little liars can move it.

mod common;

use common::{Rows, SHAPES, Shape};
use flashorder_ordering::{
    Delta, Engine, FlashOrder, FlashOrderStrict, Fraction, MAX_WINDOW, Params, Reference,
    StrictReference, Window, delay_ratio,
};
use rand::{Rng, seq::SliceRandom};

fn estimate(m: usize, rows: Rows) -> Fraction {
    delay_ratio(&Window::new(m, rows).unwrap())
}

/// What two rows give, by looking at every pair.
fn between(one: &[u32], other: &[u32]) -> Fraction {
    let ranks: Vec<_> = one.iter().filter_map(|tx| other.iter().position(|o| o == tx)).collect();
    let inversions: usize =
        (0..ranks.len()).map(|i| ranks[..i].iter().filter(|&&rank| rank > ranks[i]).count()).sum();
    Fraction::new((4000 * inversions / (3 * ranks.len().max(1))) as u64, 1000).unwrap()
}

#[test]
fn auto_parses_prints_and_loads_and_is_offered_for_a_typo() {
    for text in ["auto", " Auto "] {
        assert_eq!(text.parse(), Ok(Delta::Auto));
    }
    assert_eq!(Delta::Auto.to_string(), "auto");
    assert_eq!(serde_json::to_string(&Delta::Auto).unwrap(), r#""auto""#);
    assert_eq!(serde_json::from_str::<Delta>(r#""auto""#).unwrap(), Delta::Auto);
    assert!("atuo".parse::<Delta>().unwrap_err().to_string().ends_with(r#"or "auto""#));
    assert!("auto".parse::<Fraction>().is_err());
}

#[test]
fn two_rows_give_four_thirds_of_their_disagreements_a_transaction() {
    let rng = &mut common::rng(0);
    for shape in SHAPES {
        let mut rows = shape.rows(2, 2500, rng);
        common::cut(&mut rows, 300, rng);
        assert_eq!(estimate(2500, rows.clone()), between(&rows[0], &rows[1]), "{shape:?}");
    }
    let opposed = Shape::Opposed.rows(2, MAX_WINDOW, rng);
    assert_eq!(estimate(MAX_WINDOW, opposed).to_string(), "43689.333");
    for rows in [vec![], vec![vec![]; 5], vec![vec![1, 0]], vec![vec![1, 0]; 5]] {
        assert_eq!(estimate(2, rows).numerator(), 0);
    }
}

#[test]
fn the_estimate_is_within_a_tenth_of_the_true_ratio() {
    let (m, rng) = (4000, &mut common::rng(1));
    for n in [5, 9, 21, 101] {
        for ratio in [0.5, 1.0, 3.0, 10.0, 40.0, 100.0] {
            let found = estimate(m, Shape::Poisson(ratio).rows(n, m, rng));
            let found = found.numerator() as f64 / found.denominator() as f64;
            assert!((found / ratio - 1.0).abs() < 0.1, "n = {n}: {found} for {ratio}");
        }
    }
}

#[test]
fn whatever_f_rows_hold_the_estimate_stays_between_those_of_honest_pairs() {
    for seed in 0..300 {
        let (m, rng) = (120, &mut common::rng(seed));
        let n = [5, 6, 8, 9, 13][seed as usize % 5];
        let f = (n - 1) / 4;
        let mut honest = SHAPES[seed as usize % SHAPES.len()].rows(n - f, m, rng);
        common::cut(&mut honest, m / 4, rng);
        let pairs = (0..n - f).flat_map(|a| (0..a).map(move |b| (a, b)));
        let pairs: Vec<_> = pairs.map(|(a, b)| between(&honest[a], &honest[b])).collect();
        let bounds = *pairs.iter().min().unwrap()..=*pairs.iter().max().unwrap();
        for lie in 0..5 {
            let mut rows = honest.clone();
            for model in &honest[..f] {
                // Keeping an honest row's start lets each liar pick its own place in the ring.
                let mut row = model.clone();
                let kept = rng.random_range(0..20);
                match lie {
                    0 => {}
                    1 => row[kept..].reverse(),
                    2 => row[kept..].shuffle(rng),
                    3 => row.truncate(kept),
                    _ => common::corrupt(&mut row, rng),
                }
                rows.push(row);
            }
            let found = estimate(m, rows.clone());
            assert!(bounds.contains(&found), "seed {seed}, lie {lie}: {found} in {bounds:?}");
            rows.shuffle(rng);
            assert_eq!(estimate(m, rows), found, "the order of the rows must not matter");
        }
    }
}

#[test]
fn every_implementation_reads_auto_as_phi_times_the_estimate() {
    let rng = &mut common::rng(2);
    for ratio in [2.0, 30.0] {
        let window = Window::new(300, Shape::Poisson(ratio).rows(9, 300, rng)).unwrap();
        let found = delay_ratio(&window);
        let delta = Fraction::new(found.numerator() * 15, found.denominator() * 100).unwrap();
        assert_eq!(Delta::Auto.resolve(&window), delta);
        for engine in [&FlashOrder as &dyn Engine, &Reference, &FlashOrderStrict, &StrictReference]
        {
            let order = |delta| {
                let mut params = Params::new(9, 2);
                params.delta = delta;
                engine.order(&window, &params).unwrap()
            };
            assert_eq!(order(Delta::Auto), order(Delta::Fixed(delta)), "{engine:?}");
            assert_ne!(order(Delta::Auto), order(Delta::default()), "{engine:?}");
        }
    }
}
