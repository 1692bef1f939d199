//! Receive orders as text, a row on each line.

use std::collections::HashSet;

use super::cells::{self, Cells};
use super::strays::{self, Line};
use super::table::IdRows;
use crate::error::excerpt;
use crate::{Text, TextError};

pub(super) fn read(text: &Text) -> Result<(IdRows, Vec<TextError>), TextError> {
    let joined = has_joined_labels(text)?;
    let mut table = IdRows::default();
    let mut lines = Vec::new();
    for line in split(text) {
        let (number, source, mut cells) = line?;
        if let Some((label, id)) = joined_label(&cells).filter(|_| joined) {
            let id = id.to_owned();
            cells.label = Some(label.into());
            cells.ids[0].text = id.into();
        }
        let added = table.start_row();
        let added = added.and_then(|()| cells.ids.iter().try_for_each(|id| table.push(&id.text)));
        added.map_err(|problem| text.error(Some(number), problem))?;
        lines.push(Line { number, source, label: cells.label });
    }
    let warnings = strays::check(text, &table, &lines)?;
    Ok((table, warnings))
}

/// The number, source and cells of each line that holds any.
fn split(text: &Text) -> impl Iterator<Item = Result<(usize, &str, Cells<'_>), TextError>> {
    // Excel takes a first line such as `sep=;` to name the separator.
    let names_separator = |line: &str| {
        let line = line.trim_end_matches([',', ';', '\t', ' ']).trim_matches('"');
        line.strip_prefix("sep=").is_some_and(|rest| matches!(rest, "" | "," | ";" | "\t"))
    };
    let lines = (1..).zip(text.as_str().lines());
    lines.filter(move |&(number, line)| number > 1 || !names_separator(line)).filter_map(
        |(number, line)| match cells::split(line) {
            Ok(cells) if cells.is_blank() => None,
            Ok(cells) => Some(Ok((number, line, cells))),
            Err(problem) => Some(Err(text.error(Some(number), problem))),
        },
    )
}

/// The two halves of a first cell such as `r1:a`.
fn joined_label<'a>(cells: &'a Cells<'_>) -> Option<(&'a str, &'a str)> {
    let first = cells.ids.first().filter(|first| cells.label.is_none() && !first.quoted)?;
    first.text.split_once(':')
}

/// Whether a first cell such as `r1:a` is a label and an id, rather than one id like `alice:7`.
///
/// It is one id if ids elsewhere have colons too, and a label if every row has a different one.
fn has_joined_labels(text: &Text) -> Result<bool, TextError> {
    if !text.as_str().contains(':') {
        return Ok(false);
    }
    let mut labels = HashSet::new();
    let (mut example, mut all_differ, mut has_others) = (None, true, false);
    for line in split(text).take(flashorder_ordering::MAX_ROWS) {
        let (number, _, cells) = line?;
        let joined = joined_label(&cells);
        let others = &cells.ids[usize::from(joined.is_some())..];
        if others.iter().any(|id| id.text.contains(':')) {
            return Ok(false);
        }
        has_others |= !others.is_empty();
        let label = joined.map(|(label, _)| label).or(cells.label.as_deref());
        all_differ &= label.is_some_and(|label| labels.insert(label.to_owned()));
        example = example.or_else(|| joined.map(|_| (number, excerpt(&cells.ids[0].text))));
    }
    match example.filter(|_| has_others) {
        Some((number, cell)) if !all_differ => {
            let fix = "put a space after a label's colon, quotes around an id, or # before a title";
            Err(text
                .error(Some(number), format!("{cell} may be one id, or a label and an id; {fix}")))
        }
        example => Ok(example.is_some()),
    }
}
