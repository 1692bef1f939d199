//! What is wrong with a file, and where.

use std::fmt;

use crate::printable;

/// A problem with a file. It prints as `FILE, line N: what is wrong; how to fix it`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TextError {
    file: String,
    line: Option<usize>,
    message: String,
}

impl TextError {
    /// A problem with `file` as a whole, or with one of its lines, counted from 1.
    pub fn new(file: impl fmt::Display, line: Option<usize>, message: impl fmt::Display) -> Self {
        Self { file: printable(&file.to_string()), line, message: printable(&message.to_string()) }
    }

    /// The line at fault, counted from 1.
    pub fn line(&self) -> Option<usize> {
        self.line
    }

    /// What is wrong, without the file and line.
    pub fn message(&self) -> &str {
        &self.message
    }
}

impl fmt::Display for TextError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { file, line, message } = self;
        match line {
            Some(line) => write!(f, "{file}, line {line}: {message}"),
            None => write!(f, "{file}: {message}"),
        }
    }
}

impl std::error::Error for TextError {}

/// The start of `text` in backquotes, short enough for a message.
pub(crate) fn excerpt(text: &str) -> String {
    match text.char_indices().nth(48) {
        Some((end, _)) => format!("`{}…`", &text[..end]),
        None => format!("`{text}`"),
    }
}
