//! The simple level: an engine. This one sorts each window by median rank.
//!
//!     cargo run --release --bin median-engine -- testbed --engine median

use std::{process::ExitCode, sync::Arc};

use flashorder::ordering::{Engine, EngineError, Order, Params, Window};

struct Median;

impl Engine for Median {
    fn name(&self) -> &str {
        "median"
    }

    fn order(&self, window: &Window, _: &Params) -> Result<Order, EngineError> {
        // A row that lacks a transaction has it after all that it holds.
        let mut ranks = vec![vec![usize::MAX; window.rows().len()]; window.len()];
        for (replica, row) in window.rows().iter().enumerate() {
            for (rank, &transaction) in row.iter().enumerate() {
                ranks[transaction as usize][replica] = rank;
            }
        }
        ranks.iter_mut().for_each(|ranks| ranks.sort_unstable());
        // Indices are in the order of ids, so a stable sort breaks ties alike on every replica.
        let mut order: Vec<u32> = (0..window.len() as u32).collect();
        order.sort_by_key(|&transaction| ranks[transaction as usize].get(window.rows().len() / 2));
        Ok(Order::new(order))
    }
}

fn main() -> ExitCode {
    let mut plugins = flashorder::Plugins::builtin();
    plugins.engines.register(Arc::new(Median));
    flashorder::main(plugins)
}

#[test]
fn conforms() {
    flashorder::ordering::conformance::check(&Median).unwrap();
}
