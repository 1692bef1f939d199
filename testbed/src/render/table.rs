//! A table, as HTML and as Markdown.

use maud::{Markup, html};

use super::groups::Spread;
use super::words::{ABSENT, number, printable};

/// A figure, and what stands beside it in small type.
pub(super) struct Cell {
    pub(super) text: String,
    pub(super) aside: Option<String>,
}

impl Cell {
    pub(super) fn plain(text: String) -> Self {
        Self { text, aside: None }
    }

    pub(super) fn spread(spread: Spread, decimals: usize) -> Self {
        let [text, low, high] =
            [spread.median, spread.low, spread.high].map(|value| number(value, decimals));
        Self { text, aside: (low != high).then(|| format!("{low}–{high}")) }
    }

    pub(super) fn total(counts: [u64; 2]) -> Self {
        let [part, whole] = counts.map(|count| number(count as f64, 0));
        Self::plain(format!("{part} of {whole}"))
    }
}

/// Columns of labels, then columns of figures.
pub(super) struct Table {
    pub(super) headings: Vec<String>,
    pub(super) labels: usize,
    pub(super) rows: Vec<Vec<Option<Cell>>>,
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

    pub(super) fn markdown(&self) -> String {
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
