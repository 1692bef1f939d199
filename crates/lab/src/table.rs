//! Rows of labels and figures, as text, CSV and JSON.

use std::fmt;

use flashorder_text::{csv_field, printable};
use serde::{Serialize, Serializer, ser::SerializeMap};

/// A column of figures, and how the trials' values combine.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Column {
    pub(crate) key: &'static str,
    pub(crate) heading: &'static str,
    decimals: usize,
    is_median: bool,
}

impl Column {
    pub(crate) const fn mean(key: &'static str, heading: &'static str, decimals: usize) -> Self {
        Self { key, heading, decimals, is_median: false }
    }

    pub(crate) const fn median(key: &'static str, heading: &'static str, decimals: usize) -> Self {
        Self { key, heading, decimals, is_median: true }
    }

    fn combine(self, mut values: Vec<f64>) -> f64 {
        let len = values.len();
        if !self.is_median {
            return values.iter().sum::<f64>() / len as f64;
        }
        values.sort_by(f64::total_cmp);
        values[(len - 1) / 2].midpoint(values[len / 2])
    }
}

/// NaN stands for a figure that does not exist.
#[derive(Clone, Debug)]
pub(crate) struct Row {
    pub(crate) labels: Vec<String>,
    pub(crate) values: Vec<f64>,
}

impl Row {
    pub(crate) fn new(labels: &[&dyn fmt::Display], values: Vec<f64>) -> Self {
        Self { labels: labels.iter().map(ToString::to_string).collect(), values }
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Table {
    pub(crate) labels: Vec<&'static str>,
    pub(crate) columns: Vec<Column>,
    pub(crate) rows: Vec<Row>,
}

impl Table {
    pub(crate) fn new(labels: &[&'static str], columns: &[Column]) -> Self {
        Self { labels: labels.into(), columns: columns.into(), rows: Vec::new() }
    }

    /// Appends one row for each set of labels in `samples`, in order of first appearance.
    pub(crate) fn absorb(&mut self, samples: impl Iterator<Item = Row>) {
        let mut groups: Vec<Vec<Row>> = Vec::new();
        for sample in samples {
            match groups.iter_mut().find(|group| group[0].labels == sample.labels) {
                Some(group) => group.push(sample),
                None => groups.push(vec![sample]),
            }
        }
        for group in groups {
            let combine = |(index, column): (usize, &Column)| {
                column.combine(group.iter().map(|row| row.values[index]).collect())
            };
            let values = self.columns.iter().enumerate().map(combine).collect();
            self.rows.push(Row { labels: group[0].labels.clone(), values });
        }
    }

    pub(crate) fn label<'a>(&self, row: &'a Row, name: &str) -> &'a str {
        &row.labels[self.labels.iter().position(|label| *label == name).expect("a known label")]
    }

    pub(crate) fn value(&self, row: &Row, column: Column) -> f64 {
        row.values[self.columns.iter().position(|own| *own == column).expect("a known column")]
    }

    /// The rows that have all of these labels.
    pub(crate) fn only(&self, wanted: &[(&str, &str)]) -> Self {
        let mut table = self.clone();
        table.rows.retain(|row| wanted.iter().all(|&(name, text)| self.label(row, name) == text));
        table
    }

    /// The table with only these labels, combined over the others.
    pub(crate) fn by(&self, labels: &[&'static str]) -> Self {
        let mut table = Self::new(labels, &self.columns);
        table.absorb(self.rows.iter().map(|row| Row {
            labels: labels.iter().map(|name| self.label(row, name).into()).collect(),
            values: row.values.clone(),
        }));
        table
    }

    pub(crate) fn csv(&self) -> Result<Vec<u8>, Box<dyn std::error::Error>> {
        let label = |text: &String| csv_field(text);
        let value = |value: &f64| if value.is_nan() { String::new() } else { value.to_string() };
        let mut writer = csv::Writer::from_writer(Vec::new());
        writer.write_record(self.labels.iter().chain(self.columns.iter().map(|c| &c.key)))?;
        for row in &self.rows {
            writer
                .write_record(row.labels.iter().map(label).chain(row.values.iter().map(value)))?;
        }
        Ok(writer.into_inner()?)
    }
}

impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let headings = self.labels.iter().chain(self.columns.iter().map(|column| &column.heading));
        let mut lines: Vec<Vec<String>> = vec![headings.map(ToString::to_string).collect()];
        for row in &self.rows {
            let figure = |(value, column): (&f64, &Column)| match value.is_nan() {
                true => "-".into(),
                false => format!("{value:.*}", column.decimals),
            };
            let labels = row.labels.iter().map(|label| printable(label));
            lines.push(labels.chain(row.values.iter().zip(&self.columns).map(figure)).collect());
        }
        let widest = |i: usize| lines.iter().map(|line| line[i].chars().count()).fold(0, Ord::max);
        let widths: Vec<usize> = (0..lines[0].len()).map(widest).collect();
        for line in &lines {
            for (i, (cell, &width)) in line.iter().zip(&widths).enumerate() {
                match i < self.labels.len() {
                    true => write!(f, "{cell:<width$}  ")?,
                    false if i + 1 < line.len() => write!(f, "{cell:>width$}  ")?,
                    false => writeln!(f, "{cell:>width$}")?,
                }
            }
        }
        Ok(())
    }
}

/// An array with an object for each row, in which labels are strings.
impl Serialize for Table {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(self.rows.iter().map(|row| Keyed(self, row)))
    }
}

struct Keyed<'a>(&'a Table, &'a Row);

impl Serialize for Keyed<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let (Self(table, row), mut map) = (self, serializer.serialize_map(None)?);
        for (key, label) in table.labels.iter().zip(&row.labels) {
            map.serialize_entry(key, label)?;
        }
        for (column, value) in table.columns.iter().zip(&row.values) {
            map.serialize_entry(column.key, &(!value.is_nan()).then_some(value))?;
        }
        map.end()
    }
}
