//! Wendy: timed relative fairness.
//!
//! A transaction's **span** runs from its (t+1)-th smallest receive time to its (t+1)-th largest,
//! where k rows hold it and t = min(f, ⌊(k−1)/2⌋).
//!
//! **Edge rule:** a → b when a's span starts no later than b's ends. The strongly connected
//! components are then the runs of overlapping spans. They leave as batches, earliest first, each
//! sorted by start, end and id.
//!
//! With k > 2f a span lies within the honest times. So if some moment separates the honest times of
//! a from those of b, a's span ends before b's starts, and a comes first, even inside a batch.

use super::stamps::summarise;
use crate::{Engine, EngineError, Needs, Order, Params, Window, partition::Partition};

/// The `wendy` engine: by the span of receive times that is left once the f earliest and the f
/// latest are dropped. Its groups are the runs of overlapping spans.
#[derive(Clone, Copy, Debug, Default)]
pub struct Wendy;

impl Engine for Wendy {
    fn name(&self) -> &str {
        "wendy"
    }

    fn needs(&self) -> Needs {
        Needs::default().with_times()
    }

    fn order(&self, window: &Window, params: &Params) -> Result<Order, EngineError> {
        let mut spans = summarise(window, |times| span(times, params.faults))?;
        spans.sort_unstable();
        let (mut batches, mut latest) = (Partition::default(), 0);
        for (place, &((_, end), tx)) in spans.iter().enumerate() {
            batches.items.push(tx);
            latest = latest.max(end);
            if spans.get(place + 1).is_none_or(|&((start, _), _)| start > latest) {
                batches.close();
            }
        }
        Ok(Order::from(batches))
    }
}

fn span(times: &mut [u64], faults: usize) -> (u64, u64) {
    let dropped = faults.min((times.len() - 1) / 2);
    let start = *times.select_nth_unstable(dropped).1;
    let rest = &mut times[dropped..];
    (start, *rest.select_nth_unstable(rest.len() - 1 - dropped).1)
}
