//! Tells rows from titles, headers and columns of names.
//!
//! Any words make a valid row, and a row may be partial or even invented, so no test is certain.
//! The evidence is that replicas see mostly the same ids, while a title's words are its own. A line
//! in doubt is neither read nor dropped: the reader stops, and says how to mark it.

use super::table::{Id, IdRows};
use crate::error::excerpt;
use crate::{Text, TextError};

/// The label that marks any line as a row.
const MARK: &str = "row";

/// Where a row of the table came from.
pub(super) struct Line<'a> {
    pub(super) number: usize,
    pub(super) source: &'a str,
    pub(super) label: Option<String>,
}

impl Line<'_> {
    /// The label without its number, so that `r1` and `r2` are alike.
    fn stem(&self) -> Option<&str> {
        Some(self.label.as_ref()?.trim().trim_end_matches(|c: char| c.is_ascii_digit()).trim_end())
    }
}

/// Refuses what is probably not a row, and returns warnings for what probably is.
pub(super) fn check(
    text: &Text,
    table: &IdRows,
    lines: &[Line],
) -> Result<Vec<TextError>, TextError> {
    let mut warnings = Vec::new();
    if lines.len() < 2 {
        return Ok(warnings);
    }
    let most_holders = table.ids().iter().map(|id| id.holders).max().unwrap_or(0);
    let is_common = |id: &Id| id.holders > 1 && 2 * id.holders > most_holders;
    let ids_are_words = table.ids().iter().any(|id| is_common(id) && is_word(&id.name));
    let labelled = lines.iter().filter(|line| line.label.is_some()).count();

    for (row, line) in lines.iter().enumerate().filter(|(_, line)| !is_marked(line, lines)) {
        let ids = table.row(row);
        let at_edge = row == 0 || row + 1 == lines.len();
        let own = ids.clone().filter(|id| id.holders == 1).count();
        let prose = ids.clone().filter(|id| !ids_are_words && is_word(&id.name)).count();
        let lacks_label = line.label.is_none() && labelled + 1 == lines.len() && labelled > 1;

        let doubt = if row > 0 && labelled == lines.len() {
            None
        } else if own == ids.len() {
            Some("it shares no id with another row")
        } else if at_edge && 2 * prose >= ids.len() {
            Some("its words are unlike the ids of the other rows")
        } else if row == 0 && lacks_label && own > 0 {
            Some("it alone has no label")
        } else {
            None
        };
        let source = excerpt(line.source.trim());
        let fix = format!("put # before it, or give it the label `{MARK}:` if it is a row");
        if let Some(doubt) = doubt {
            let message = format!("{source} looks like a title or a header, since {doubt}; {fix}");
            return Err(text.error(Some(line.number), message));
        }
        if at_edge && own > 0 && 2 * own >= ids.len() {
            let message = format!(
                "{source} is read as a row, though no other row has {own} of its {} ids; {fix}",
                ids.len()
            );
            warnings.push(text.error(Some(line.number), message));
        }
    }

    let starts_alone = |row| table.row(row).next().is_some_and(|id| id.holders == 1);
    if let Some(name) =
        table.row(0).next().filter(|_| labelled == 0 && (0..lines.len()).all(starts_alone))
    {
        let message = format!(
            "the first column looks like names, since each row starts with an id of its own, such \
             as {}; end each name with a colon, or start a row with `{MARK}:` if they are ids",
            excerpt(&name.name)
        );
        return Err(text.error(Some(lines[0].number), message));
    }
    if warnings.is_empty() && lines.len() > 2 {
        warnings.extend(lone_ids(text, table, lines));
    }
    Ok(warnings)
}

/// A remark, a typo or half of an id with a space in it each show as an id in just one row.
fn lone_ids(text: &Text, table: &IdRows, lines: &[Line]) -> Option<TextError> {
    let mut lone = lines.iter().enumerate().flat_map(|(row, line)| {
        table.row(row).filter(|id| id.holders == 1).map(|id| (line.number, &id.name))
    });
    let (number, name) = lone.next()?;
    let others = match lone.count() {
        0 => String::new(),
        count => format!(", like {count} more,"),
    };
    let message = format!(
        "{}{others} is in only one row; it is ordered, so check that it is not a typo or a remark",
        excerpt(name)
    );
    Some(text.error(Some(number), message))
}

/// A title may look labelled too ("Date: Monday"), but its label is not one of a series.
fn is_marked(line: &Line, lines: &[Line]) -> bool {
    line.stem().is_some_and(|stem| {
        stem.eq_ignore_ascii_case(MARK)
            || lines.iter().filter(|other| other.stem() == Some(stem)).count() > 1
    })
}

fn is_word(text: &str) -> bool {
    let text = text.trim_matches(|c: char| c.is_ascii_punctuation());
    text.chars().nth(1).is_some() && text.chars().all(|c| c.is_alphabetic() || c == ' ')
}
