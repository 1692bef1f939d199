//! The tables that have a row for each engine and point.

use super::columns::{self, Figure};
use super::groups::{Group, Status, Sweep, share};
use super::table::{Cell, Table};
use super::words::number;
use crate::Results;

/// Builds a [`Table`] with a row for each group.
struct Builder<'s, 'a>(&'s Sweep<'a>, Table);

impl<'s, 'a> Builder<'s, 'a> {
    fn new(sweep: &'s Sweep<'a>) -> Self {
        let headings: Vec<_> = ["engine".to_owned()].iter().chain(sweep.keys).cloned().collect();
        let row = |group: &Group| {
            let labels = [&group.engine].into_iter().chain(&group.point);
            labels.map(|label| Some(Cell::plain(label.to_string()))).collect()
        };
        let rows = sweep.groups.iter().map(row).collect();
        Self(sweep, Table { labels: headings.len(), headings, rows })
    }

    /// Adds a column, unless it would be empty.
    fn column(mut self, heading: &str, cell: impl Fn(&Group) -> Option<Cell>) -> Self {
        let cells: Vec<_> = self.0.groups.iter().map(cell).collect();
        if cells.iter().any(Option::is_some) {
            self.1.headings.push(heading.into());
            self.1.rows.iter_mut().zip(cells).for_each(|(row, cell)| row.push(cell));
        }
        self
    }

    fn figures(self, figures: &[Figure]) -> Self {
        figures.iter().fold(self, |table, Figure { heading, decimals, read }| {
            table.column(heading, |group| Some(Cell::spread(group.spread(read)?, *decimals)))
        })
    }

    fn inverted(self) -> Self {
        self.column("protected pairs inverted", |group| {
            group.total(columns::inverted).map(Cell::total)
        })
    }

    fn races(self) -> Self {
        self.column("races won", |group| group.total(columns::races).map(Cell::total))
    }

    /// The rows that have a figure.
    fn finish(self) -> Table {
        let Self(_, mut table) = self;
        table.rows.retain(|row| row[table.labels..].iter().any(Option::is_some));
        table
    }
}

/// Such as `3`, `skipped` or `2, 1 failed`.
fn outcome(group: &Group) -> Option<Cell> {
    let part = |status: Status| match group.runs.iter().filter(|r| r.status() == status).count() {
        0 => None,
        count if status == Status::Passed => Some(count.to_string()),
        count if count == group.runs.len() => Some(status.name().into()),
        count => Some(format!("{count} {}", status.name())),
    };
    let parts = [Status::Passed, Status::Failed, Status::Skipped, Status::Unfinished].map(part);
    Some(Cell::plain(parts.into_iter().flatten().collect::<Vec<_>>().join(", ")))
}

pub(super) fn summary(sweep: &Sweep) -> Table {
    use columns::{MEMORY, P50, P95, P99, THROUGHPUT, UNCOMMITTED};
    let table = Builder::new(sweep).column("runs", outcome);
    table.figures(&[THROUGHPUT, P50, P95, P99, UNCOMMITTED, MEMORY]).finish()
}

pub(super) fn costs(sweep: &Sweep) -> Table {
    let table = sweep.stages().into_iter().fold(Builder::new(sweep), |table, stage| {
        table.column(stage, |group| {
            let spread = group.spread(|report| columns::stage_us(report, stage))?;
            Some(Cell::plain(number(spread.median, 1)))
        })
    });
    table.figures(&[columns::CPU, columns::SENT, columns::STORED]).finish()
}

pub(super) fn latency(sweep: &Sweep) -> Table {
    let table = sweep.stages().into_iter().fold(Builder::new(sweep), |table, stage| {
        table.column(stage, |group| {
            let spread = group.spread(|report| columns::stage_ms(report, stage))?;
            Some(Cell::plain(number(spread.median, 1)))
        })
    });
    table.finish()
}

pub(super) fn fairness(sweep: &Sweep) -> Table {
    use columns::{CEILING, CYCLES, MAX_GROUP, RPS, SAMPLED};
    let table = Builder::new(sweep).figures(&[RPS, CEILING]).inverted();
    table.figures(&[MAX_GROUP, SAMPLED, CYCLES]).finish()
}

pub(super) fn races(sweep: &Sweep) -> Table {
    let won = |group: &Group| share(group.total(columns::races)?);
    let undecided = |group: &Group| {
        let [decided, all] = group.total(|r| Some([r.attacks.races_decided, r.attacks.races]))?;
        (all > 0).then(|| Cell::plain(number(all.saturating_sub(decided) as f64, 0)))
    };
    Builder::new(sweep)
        .races()
        .column("won %", |group| Some(Cell::plain(number(won(group)?.median, 1))))
        .column("95% interval", |group| {
            won(group).map(|won| Cell::plain(format!("{:.1}–{:.1}", won.low, won.high)))
        })
        .column("undecided", undecided)
        .finish()
}

/// The main figures in Markdown, aligned so that they also read well in a terminal.
pub(crate) fn markdown(results: &Results) -> String {
    use columns::{P50, P99, RPS, THROUGHPUT};
    let sweep = Sweep::new(results);
    let all_passed = sweep.runs().all(|run| run.status() == Status::Passed);
    let table = Builder::new(&sweep).figures(&[THROUGHPUT, P50, P99, RPS]).inverted().races();
    table.column("runs", |group| outcome(group).filter(|_| !all_passed)).finish().markdown()
}
