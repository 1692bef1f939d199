//! Tables with a row for each engine and point, as HTML and as Markdown.

use std::collections::BTreeMap;

use maud::{Markup, html};

use super::columns::{self, Figure};
use super::groups::{Group, Spread, Status, Sweep, share};
use super::words::{ABSENT, number, printable};
use crate::Results;

/// A figure, and what stands beside it in small type.
struct Cell {
    text: String,
    aside: Option<String>,
}

impl Cell {
    fn plain(text: String) -> Self {
        Self { text, aside: None }
    }

    fn spread(spread: Spread, decimals: usize) -> Self {
        let [text, low, high] =
            [spread.median, spread.low, spread.high].map(|value| number(value, decimals));
        Self { text, aside: (low != high).then(|| format!("{low}–{high}")) }
    }

    fn total(counts: [u64; 2]) -> Self {
        let [part, whole] = counts.map(|count| number(count as f64, 0));
        Self::plain(format!("{part} of {whole}"))
    }
}

/// Columns of labels, then columns of figures.
pub(super) struct Table {
    headings: Vec<String>,
    labels: usize,
    rows: Vec<Vec<Option<Cell>>>,
}

impl Table {
    pub(super) fn is_empty(&self) -> bool {
        self.rows.is_empty()
    }

    pub(super) fn html(&self) -> Markup {
        // A rule parts the points of a sweep, whose values lie between the engine and the figures.
        let point = |row: usize| self.rows[row][1..self.labels].iter().flatten().map(|c| &c.text);
        let starts_point = |row: usize| row > 0 && point(row).ne(point(row - 1));
        html! {
            div.scroll { table {
                thead { tr { @for (index, heading) in self.headings.iter().enumerate() {
                    th.label[index < self.labels] scope="col" {
                        @for part in heading.split_inclusive('.') { (part) wbr; }
                    }
                } } }
                tbody { @for (place, row) in self.rows.iter().enumerate() {
                    tr.rule[starts_point(place)] { @for (index, cell) in row.iter().enumerate() {
                        td.label[index < self.labels] {
                            @if let Some(cell) = cell {
                                (cell.text)
                                @if let Some(aside) = &cell.aside { " " small { (aside) } }
                            } @else { (ABSENT) }
                        }
                    } }
                } }
            } }
        }
    }

    fn markdown(&self) -> String {
        let escape = |text: &str| {
            let escape = |c| "\\|<>[]*`&".contains(c).then_some('\\').into_iter().chain([c]);
            printable(text).chars().flat_map(escape).collect::<String>()
        };
        let cell = |cell: &Option<Cell>| escape(cell.as_ref().map_or(ABSENT, |cell| &cell.text));
        let mut lines: Vec<Vec<String>> = vec![self.headings.iter().map(|h| escape(h)).collect()];
        lines.extend(self.rows.iter().map(|row| row.iter().map(cell).collect()));
        // `format!` refuses a great width, and no terminal has one.
        let widest = |i: usize| lines.iter().map(|line| line[i].chars().count()).fold(3, Ord::max);
        let widths: Vec<usize> = (0..self.headings.len()).map(|i| widest(i).min(60)).collect();
        let rule = |(index, width): (usize, &usize)| {
            "-".repeat(width - 1) + if index < self.labels { "-" } else { ":" }
        };
        lines.insert(1, widths.iter().enumerate().map(rule).collect());
        let pad = |(index, (text, &width)): (usize, (&String, &usize))| match index < self.labels {
            true => format!(" {text:<width$} |"),
            false => format!(" {text:>width$} |"),
        };
        let line = |line: &Vec<String>| {
            format!("|{}\n", line.iter().zip(&widths).enumerate().map(pad).collect::<String>())
        };
        lines.iter().map(line).collect()
    }
}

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
        self.column("inverted protected", |group| group.total(columns::inverted).map(Cell::total))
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

/// The round trips of all runs that have the same kinds of end, and the same configured time.
pub(super) struct Route {
    pub(super) client: bool,
    ends: String,
    pub(super) configured_ms: f64,
    pub(super) measured_ms: Spread,
    samples: usize,
}

pub(super) fn routes(sweep: &Sweep) -> Vec<Route> {
    let mut samples: BTreeMap<_, Vec<f64>> = BTreeMap::new();
    for trip in sweep.passed().flat_map(|report| &report.round_trips) {
        let mut regions = trip.regions.as_ref().map(<[String; 2]>::each_ref);
        if let (Some(regions), false) = (&mut regions, trip.client) {
            regions.sort();
        }
        // Positive floats are in the same order as their bits.
        let key = (trip.client, trip.configured_ms.to_bits(), regions);
        samples.entry(key).or_default().push(trip.measured_ms);
    }
    let routes = samples.into_iter().filter_map(|((client, bits, regions), measured)| {
        let ends = match (client, regions) {
            (true, Some([from, to])) => format!("client in {from} – {to}"),
            (false, Some([from, to])) => format!("{from} – {to}"),
            (true, None) => "client – replica".into(),
            (false, None) => "replica – replica".into(),
        };
        let (configured_ms, samples) = (f64::from_bits(bits), measured.len());
        Some(Route { client, ends, configured_ms, measured_ms: Spread::of(measured)?, samples })
    });
    routes.collect()
}

pub(super) fn round_trips(routes: &[Route]) -> Table {
    let row = |route: &Route| {
        let Cell { text, aside } = Cell::spread(route.measured_ms, 1);
        let excess = 100.0 * (route.measured_ms.median / route.configured_ms - 1.0);
        vec![
            Some(Cell::plain(route.ends.clone())),
            Some(Cell::plain(number(route.samples as f64, 0))),
            Some(Cell::plain(number(route.configured_ms, 1))),
            Some(Cell::plain(text)),
            aside.map(Cell::plain),
            excess.is_finite().then(|| Cell::plain(format!("{excess:+.1}%"))),
        ]
    };
    let headings = ["between", "samples", "configured ms", "measured ms", "range", "difference"];
    let (headings, rows) = (headings.map(String::from).into(), routes.iter().map(row).collect());
    Table { headings, labels: 1, rows }
}

/// The main figures in Markdown, aligned so that they also read well in a terminal.
pub(crate) fn markdown(results: &Results) -> String {
    use columns::{P50, P99, RPS, THROUGHPUT};
    let sweep = Sweep::new(results);
    let all_passed = sweep.runs().all(|run| run.status() == Status::Passed);
    let table = Builder::new(&sweep).figures(&[THROUGHPUT, P50, P99, RPS]).inverted().races();
    table.column("runs", |group| outcome(group).filter(|_| !all_passed)).finish().markdown()
}
