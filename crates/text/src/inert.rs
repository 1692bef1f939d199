//! Keeping users' text as text, in terminals and spreadsheets.

/// One line, with escapes for whatever a terminal would obey or would reorder the text after it.
pub fn printable(text: &str) -> String {
    let reorders = |c| matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    let mut safe = String::new();
    for c in text.chars() {
        match c.is_control() || reorders(c) {
            true => safe.extend(c.escape_default()),
            false => safe.push(c),
        }
    }
    safe
}

/// A field of a CSV file that no spreadsheet runs as a formula, and that `cat` can print.
pub fn csv_field(text: &str) -> String {
    let text = printable(&text.replace('\n', " | "));
    let is_formula = text.trim_start().starts_with(['=', '+', '-', '@']);
    if is_formula { format!("'{text}") } else { text }
}
