//! Nothing recurses: the inputs with the longest searches run on a small stack.

mod common;

use std::thread;

use common::Shape;
use flashorder_ordering::{Engine, FlashOrderStrict, Params, Window, release::release};

/// Under 16 bytes for each transaction, which no stack frame fits in.
const STACK: usize = 64 * 1024;
const LEN: usize = 6000;

#[test]
fn the_worst_cases_fit_a_small_stack() {
    for shape in [Shape::Random, Shape::Rotations, Shape::Cycles(5), Shape::Chain, Shape::Opposed] {
        for delta in ["0", "1.5"] {
            let mut params = Params::new(5, 1);
            params.delta = delta.parse().unwrap();
            let rng = &mut common::rng(0);
            let mut rows = shape.rows(5, LEN, rng);
            // Without a liar, rotations are a few runs and nothing is searched.
            if matches!(shape, Shape::Rotations) {
                rows[0] = common::shuffled(LEN, rng);
            }
            let work = move || {
                let windows = release(&rows, &[true; LEN], &params, 100).windows;
                assert_eq!(windows.concat().len(), LEN);
                let order = FlashOrderStrict.order(&Window::new(LEN, rows).unwrap(), &params);
                assert!(order.unwrap().is_permutation_of(LEN));
            };
            thread::Builder::new().stack_size(STACK).spawn(work).unwrap().join().unwrap();
        }
    }
}
