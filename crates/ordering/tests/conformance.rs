//! The conformance kit passes every built-in engine, and catches each kind of fault.

use std::sync::atomic::{AtomicBool, Ordering};

use flashorder_ordering::conformance::check;
use flashorder_ordering::{Engine, EngineError, Engines, Order, Params, Window};

struct Faulty<F>(F);

impl<F: Fn(&Window) -> Vec<u32> + Send + Sync> Engine for Faulty<F> {
    fn name(&self) -> &str {
        "faulty"
    }

    fn order(&self, window: &Window, _: &Params) -> Result<Order, EngineError> {
        Ok(Order::new(self.0(window)))
    }
}

fn problem(engine: impl Fn(&Window) -> Vec<u32> + Send + Sync) -> String {
    check(&Faulty(engine)).unwrap_err().problem
}

fn by_id(window: &Window) -> Vec<u32> {
    (0..window.len() as u32).collect()
}

#[test]
fn every_built_in_engine_conforms() {
    let engines = Engines::builtin();
    for name in engines.names() {
        check(&*engines.get(name).unwrap()).unwrap();
    }
}

#[test]
fn each_kind_of_fault_is_caught_and_named() {
    assert!(problem(|window| by_id(window).into_iter().skip(1).collect()).contains("permutation"));
    assert!(problem(|window| vec![0; window.len()]).contains("permutation"));
    assert_eq!(problem(|window| vec![window.rows()[0][0]]), "panicked");

    let flip = AtomicBool::new(false);
    let moody = |window: &Window| {
        let order = by_id(window).into_iter();
        if flip.fetch_not(Ordering::Relaxed) { order.rev().collect() } else { order.collect() }
    };
    assert!(problem(moody).contains("asked again"));

    let trusts_the_first_full_row = |window: &Window| {
        window.rows().iter().find(|row| row.len() == window.len()).unwrap().clone()
    };
    assert!(problem(trusts_the_first_full_row).contains("shuffled"));
}
