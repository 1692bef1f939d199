//! Verifying a bundle, and measuring how fair its order is.

use std::io::Read;

use flashorder_ordering::Params;
use flashorder_ordering::metrics::{Tally, Votes};
use flashorder_replica::Plugins;
use flashorder_types::{Committee, Rules};
use serde::Serialize;
use serde_json::{Map, Value, json};

use crate::walk::Walk;
use crate::watch::{Seen, Watch};
use crate::{AuditError, Proven};

/// The pairs that sampling may count for each transaction replayed.
pub const PAIRS_PER_TRANSACTION: u64 = 128;
/// The pairs that it may count besides, so that a small bundle is measured whole.
const FREE_PAIRS: i64 = 4_000_000;

/// What [`verify`] does besides checking.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Options {
    /// Measure every window, at a cost quadratic in its size, rather than a sample.
    pub all_windows: bool,
    /// The number of a window to return as [`Report::window`].
    pub window: Option<u64>,
}

/// Fairness metrics, summed over the windows measured. Pairs across windows are not counted.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Fairness {
    /// How many windows were measured.
    pub windows: u64,
    /// How many transactions they hold.
    pub transactions: u64,
    /// How many windows sampling passed over.
    pub skipped: u64,
    /// How many windows were too large to measure.
    pub too_large: u64,
    /// The sums.
    #[serde(flatten)]
    pub tally: Tally,
}

/// What [`verify`] found.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Report {
    /// What the bundle proves.
    #[serde(flatten)]
    pub proven: Proven,
    /// How fair the order is. It counts no windows if no engine made the order from rows.
    pub fairness: Fairness,
    /// The window asked for, as the JSON that `flashorder order` reads.
    #[serde(skip)]
    pub window: Option<Value>,
    /// The rules under which that window was ordered.
    #[serde(skip)]
    pub rules: Rules,
}

/// Checks that `bundle` is whole, that `committee` or its successors signed and committed it, and that replaying it
/// gives the certified log and state. It reads the bundle once, a block at a time.
pub fn verify(
    bundle: &mut dyn Read,
    committee: &Committee,
    plugins: &Plugins,
    options: &Options,
) -> Result<Report, AuditError> {
    let (mut fairness, mut budget, mut window) = (Fairness::default(), Budget(FREE_PAIRS), None);
    let walk = Walk::open(bundle, Some(committee))?;
    let (lineage, watch, mut rules) =
        (walk.lineage.clone(), Watch::default(), committee.rules().clone());
    watch.notes().detailed = options.window;
    let proven = walk.run(plugins, &watch, |pages, seen| {
        let own = lineage.at(pages[0].height).rules();
        if options.window == Some(pages[0].window) {
            (window, rules) = (seen.as_ref().map(as_json), own.clone());
        }
        let Some(seen) = seen else { return };
        if options.all_windows || budget.admits(seen.ids.len()) {
            fairness.measure(&seen, &own.params);
        } else {
            fairness.skipped += 1;
        }
    })?;
    if let (Some(number), None) = (options.window, &window) {
        return Err(AuditError::NotHeld(match &proven.windows {
            held if held.is_empty() => "the bundle holds no windows".into(),
            held if held.contains(&number) => {
                format!("the engine {:?} orders without rows", rules.engine.name)
            }
            held => {
                format!("the bundle holds windows {} to {}, not {number}", held.start, held.end - 1)
            }
        }));
    }
    Ok(Report { proven, fairness, window, rules })
}

/// The pairs that may still be counted.
struct Budget(i64);

impl Budget {
    /// A window is paid for after it is chosen, so its own size does not affect its chance.
    fn admits(&mut self, len: usize) -> bool {
        let (admitted, len) = (self.0 >= 0, len as i64);
        if admitted {
            self.0 -= len * (len - 1) / 2;
        }
        self.0 += len * PAIRS_PER_TRANSACTION as i64;
        admitted
    }
}

impl Fairness {
    fn measure(&mut self, seen: &Seen, params: &Params) {
        // The sequencer has checked the order, so only size can be at fault.
        let votes = Votes::protecting(&seen.window, params, seen.protection);
        match votes.and_then(|votes| votes.tally(&seen.order)) {
            Ok(tally) => {
                self.tally += &tally;
                self.windows += 1;
                self.transactions += seen.ids.len() as u64;
            }
            Err(_) => self.too_large += 1,
        }
    }
}

fn as_json(Seen { window, ids, times, access, .. }: &Seen) -> Value {
    let names = |indices: &[u32]| -> Vec<String> {
        indices.iter().map(|&index| ids[index as usize].to_string()).collect()
    };
    let rows: Vec<_> = window.rows().iter().map(|row| names(row)).collect();
    let sets = ids.iter().zip(access).map(|(id, access)| {
        (id.to_string(), json!({ "reads": access.reads, "writes": access.writes }))
    });
    let access: Map<_, _> = sets.collect();
    json!({ "rows": rows, "times": times, "access": access, "salt": window.salt() })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sampling_takes_every_small_window_and_a_linear_share_of_large_ones() {
        let admitted = |len| {
            let mut budget = Budget(0);
            (0..1_600).filter(|_| budget.admits(len)).count()
        };
        assert_eq!(admitted(257), 1_600);
        assert_eq!(admitted(4_097), 100);
    }
}
