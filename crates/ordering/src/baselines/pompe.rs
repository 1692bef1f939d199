//! Pompē: ordering linearizability, from the median of signed receive times.
//!
//! **Rule:** a precedes b when its median is lower, or they tie and a has the lower id. The median
//! of the k rows that hold a transaction is their ⌈k/2⌉-th smallest time. There is no graph.
//!
//! With k > 2f the median lies between two honest times. So if every honest time of a is below
//! every honest time of b, a comes first, whatever the liars sign.

use super::stamps::summarise;
use crate::{Engine, EngineError, Needs, Order, Params, Window};

/// The `pompe` engine: by median receive time, then by id. Each transaction is its own group.
#[derive(Clone, Copy, Debug, Default)]
pub struct Pompe;

impl Engine for Pompe {
    fn name(&self) -> &str {
        "pompe"
    }

    fn needs(&self) -> Needs {
        Needs::default().with_times()
    }

    fn order(&self, window: &Window, _: &Params) -> Result<Order, EngineError> {
        let median = |times: &mut [u64]| *times.select_nth_unstable((times.len() - 1) / 2).1;
        let mut medians = summarise(window, median)?;
        medians.sort_unstable();
        Ok(Order::new(medians.into_iter().map(|(_, tx)| tx).collect()))
    }
}
