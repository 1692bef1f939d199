//! Splits one line into a label and ids.
//!
//! Four separators may be mixed on a line, and labels and comments share it, so this is not CSV
//! that a CSV parser could take. Only the quoting is the same.

use std::borrow::Cow;

use flashorder_ordering::MAX_WINDOW;

use super::table::too_many_ids;
use crate::error::excerpt;

pub(super) struct Cell<'a> {
    pub(super) text: Cow<'a, str>,
    pub(super) quoted: bool,
}

#[derive(Default)]
pub(super) struct Cells<'a> {
    /// Without its colon.
    pub(super) label: Option<String>,
    pub(super) ids: Vec<Cell<'a>>,
}

impl Cells<'_> {
    pub(super) fn is_blank(&self) -> bool {
        self.label.is_none() && self.ids.is_empty()
    }
}

fn is_separator(c: char) -> bool {
    c.is_whitespace() || matches!(c, ',' | ';' | '\u{200B}')
}

pub(super) fn split(line: &str) -> Result<Cells<'_>, String> {
    let mut cells = Cells::default();
    let mut rest = line.trim_start_matches(is_separator);
    // A label may be several words, but does not reach past the first cell of a table.
    let mut may_be_label = true;
    while !rest.is_empty() && !rest.starts_with('#') {
        let (cell, after) = rest.strip_prefix('"').map_or_else(|| bare(rest), quoted)?;
        rest = after.trim_start_matches(is_separator);
        // A spreadsheet puts quotes around a comment or a label that holds a comma.
        if cell.text.starts_with("# ") {
            break;
        }
        let first = cells.is_blank();
        match cell.text.strip_suffix(':').filter(|_| first || !cell.quoted) {
            Some(end) if may_be_label => {
                let words = cells.ids.iter().map(|word| &*word.text).chain([end]);
                cells.label = Some(words.collect::<Vec<_>>().join(" "));
                cells.ids.clear();
                may_be_label = false;
            }
            Some(_) => {
                return Err(format!(
                    "{} looks like a label in the middle of a row; give each row its own line, put \
                     # before a title, or put quotes around an id that ends in a colon",
                    excerpt(&cell.text)
                ));
            }
            None if cell.text.trim().is_empty() => {}
            None if cells.ids.len() == MAX_WINDOW => return Err(too_many_ids()),
            None => cells.ids.push(cell),
        }
        may_be_label &= !after[..after.len() - rest.len()].contains([',', ';', '\t']);
    }
    Ok(cells)
}

/// The cell at the start of `text`, and what follows it.
fn bare(text: &str) -> Result<(Cell<'_>, &str), String> {
    let word = &text[..text.find(is_separator).unwrap_or(text.len())];
    // `b# late` ends in a comment, while `tx#1` is an id.
    let (word, rest) = text.split_at(word.trim_end_matches('#').len());
    let problem = if word.starts_with(['[', '{']) && word.contains('"') {
        "looks like JSON, which must start the file; remove what comes before it"
    } else if word.contains(['“', '”', '„']) {
        "has curly quotes; replace them with straight ones"
    } else if word.contains('"') {
        "has a quote inside it; put quotes around the whole id, and double those inside"
    } else if word.contains(char::is_control) {
        "has a control character; remove it"
    } else {
        return Ok((Cell { text: word.into(), quoted: false }, rest));
    };
    Err(format!("{} {problem}", excerpt(word)))
}

/// The cell whose opening quote came just before `text`, and what follows it.
fn quoted(mut text: &str) -> Result<(Cell<'_>, &str), String> {
    let mut content = String::new();
    loop {
        let (part, after) =
            text.split_once('"').ok_or("a quote is not closed; close it on this line")?;
        content += part;
        match after.chars().next() {
            Some('"') => {
                content.push('"');
                text = &after[1..];
            }
            Some(c) if !is_separator(c) && !matches!(c, '#' | ':') => {
                return Err(format!(
                    "text follows the quoted {}; add a separator",
                    excerpt(&content)
                ));
            }
            _ => return Ok((Cell { text: content.into(), quoted: true }, after)),
        }
    }
}
