//! Runs, grouped into the repeats of one engine at one point of the sweep.

use std::collections::HashMap;

use super::words::{distinct, gather};
use crate::results::{Finished, Planned};
use crate::{Report, Results};

/// What became of a planned run.
#[derive(Clone, Copy)]
pub(super) struct Run<'a> {
    pub(super) plan: &'a Planned,
    pub(super) finished: Option<&'a Finished>,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Status {
    Passed,
    Failed,
    Skipped,
    /// Not started, or cut short.
    Unfinished,
}

impl Status {
    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Passed => "passed",
            Self::Failed => "failed",
            Self::Skipped => "skipped",
            Self::Unfinished => "unfinished",
        }
    }
}

impl<'a> Run<'a> {
    pub(super) fn all(results: &'a Results) -> Vec<Self> {
        let finished: HashMap<_, _> = results.runs.iter().map(|run| (run.run, run)).collect();
        let run = |plan: &'a Planned| Self { plan, finished: finished.get(&plan.run).copied() };
        results.manifest.runs.iter().map(run).collect()
    }

    pub(super) fn report(&self) -> Option<&'a Report> {
        self.finished.map(|finished| &finished.report)
    }

    pub(super) fn status(&self) -> Status {
        match self.finished {
            Some(finished) if finished.failure.is_some() => Status::Failed,
            Some(finished) if !finished.report.load.interrupted => Status::Passed,
            None if self.plan.skipped.is_some() => Status::Skipped,
            _ => Status::Unfinished,
        }
    }

    /// Its value for the swept key at `index`.
    pub(super) fn value(&self, index: usize) -> &'a str {
        self.plan.point.get(index).map_or("", String::as_str)
    }
}

/// The median and range of some figures.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Spread {
    pub(super) median: f64,
    pub(super) low: f64,
    pub(super) high: f64,
}

impl Spread {
    pub(super) fn of(values: impl IntoIterator<Item = f64>) -> Option<Self> {
        let mut values: Vec<f64> = values.into_iter().filter(|value| value.is_finite()).collect();
        values.sort_by(f64::total_cmp);
        let (&low, &high, len) = (values.first()?, values.last()?, values.len());
        Some(Self { median: values[(len - 1) / 2].midpoint(values[len / 2]), low, high })
    }

    pub(super) fn exactly(value: f64) -> Self {
        Self { median: value, low: value, high: value }
    }
}

/// The repeats of one engine at one point.
pub(super) struct Group<'a> {
    pub(super) engine: &'a str,
    /// One value for each swept key.
    pub(super) point: Vec<&'a str>,
    pub(super) runs: Vec<Run<'a>>,
}

impl<'a> Group<'a> {
    /// The only runs whose figures count.
    pub(super) fn passed(&self) -> impl Iterator<Item = &'a Report> {
        self.runs.iter().filter(|run| run.status() == Status::Passed).filter_map(Run::report)
    }

    pub(super) fn spread(&self, figure: impl Fn(&Report) -> Option<f64>) -> Option<Spread> {
        Spread::of(self.passed().filter_map(figure))
    }

    /// A part and its whole, each summed over the repeats: a median could hide a rare event.
    pub(super) fn total(&self, counts: impl Fn(&Report) -> Option<[u64; 2]>) -> Option<[u64; 2]> {
        let add = |a: [u64; 2], b: [u64; 2]| [0, 1].map(|i| a[i].saturating_add(b[i]));
        self.passed().filter_map(counts).reduce(add)
    }

    /// The repeat with the median throughput. If none passed, one that shows what went wrong.
    pub(super) fn typical(&self) -> Option<&'a Report> {
        let mut reports: Vec<_> = self.passed().collect();
        reports.sort_by(|a, b| a.load.throughput_tps.total_cmp(&b.load.throughput_tps));
        let middle = reports.get(reports.len().saturating_sub(1) / 2).copied();
        middle.or_else(|| self.runs.iter().find_map(Run::report))
    }
}

/// The groups that share a chart, and the values that they have in common, as a title.
pub(super) struct Facet<'s, 'a> {
    pub(super) title: String,
    pub(super) groups: Vec<&'s Group<'a>>,
}

/// Every group of a scenario, point by point.
pub(super) struct Sweep<'a> {
    pub(super) keys: &'a [String],
    pub(super) engines: Vec<&'a str>,
    pub(super) groups: Vec<Group<'a>>,
}

impl<'a> Sweep<'a> {
    pub(super) fn new(results: &'a Results) -> Self {
        let (keys, runs) = (&results.manifest.swept, Run::all(results));
        let engines = distinct(runs.iter().map(|run| run.plan.engine.as_str()));
        let point = |run: &Run<'a>| (0..keys.len()).map(|key| run.value(key)).collect::<Vec<_>>();
        let mut groups = Vec::new();
        for (point, runs) in gather(runs.into_iter().map(|run| (point(&run), run))) {
            for (engine, runs) in gather(runs.into_iter().map(|run| (&*run.plan.engine, run))) {
                groups.push(Group { engine, point: point.clone(), runs });
            }
        }
        Self { keys, engines, groups }
    }

    pub(super) fn runs(&self) -> impl Iterator<Item = &Run<'a>> {
        self.groups.iter().flat_map(|group| &group.runs)
    }

    /// The groups with a run that passed.
    pub(super) fn measured(&self) -> impl Iterator<Item = &Group<'a>> {
        self.groups.iter().filter(|group| group.passed().next().is_some())
    }

    pub(super) fn passed(&self) -> impl Iterator<Item = &'a Report> {
        self.groups.iter().flat_map(Group::passed)
    }

    /// The names of the stages, in the order of a transaction's path.
    pub(super) fn stages(&self) -> Vec<&'a str> {
        let costs = self.runs().filter_map(|run| run.report()?.costs.as_ref());
        distinct(costs.flat_map(|costs| &costs.stages).map(|time| time.stage.as_str()))
    }

    /// Such as `committee.nodes = 5, workload.rate = max`, without the key at `except`.
    pub(super) fn describe(&self, group: &Group, except: Option<usize>) -> String {
        let pairs = self.keys.iter().zip(&group.point).enumerate();
        let pairs = pairs.filter(|(index, _)| Some(*index) != except);
        pairs.map(|(_, (key, value))| format!("{key} = {value}")).collect::<Vec<_>>().join(", ")
    }

    /// One for each combination of values, leaving out the key that a chart runs `along`.
    pub(super) fn facets(&self, along: Option<usize>) -> Vec<Facet<'_, 'a>> {
        let facets = gather(self.groups.iter().map(|group| (self.describe(group, along), group)));
        facets.into_iter().map(|(title, groups)| Facet { title, groups }).collect()
    }
}

/// Wilson's 95% interval around a share, in percent. Unlike the normal one, it holds at 0 and 100.
pub(super) fn share([part, whole]: [u64; 2]) -> Option<Spread> {
    const Z: f64 = 1.96;
    let (part, whole) = (part.min(whole) as f64, whole as f64);
    let centre = (part + Z * Z / 2.0) / (whole + Z * Z);
    let reach = Z * (part * (whole - part) / whole + Z * Z / 4.0).sqrt() / (whole + Z * Z);
    (whole > 0.0).then(|| Spread {
        median: 100.0 * part / whole,
        low: 100.0 * (centre - reach).max(0.0),
        high: 100.0 * (centre + reach).min(1.0),
    })
}
