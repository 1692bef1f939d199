//! TOML files.

use std::fmt;

use serde::de::DeserializeOwned;
use toml::de::{DeTable, DeValue};

use crate::error::excerpt;
use crate::{Text, TextError};

/// The size limit for a TOML file.
pub const MAX_TOML_BYTES: usize = 1 << 20;

impl Text {
    /// Parses TOML. Where `T` denies unknown fields, a misspelt key gets a suggestion.
    pub fn toml<T: DeserializeOwned>(&self) -> Result<T, TextError> {
        let table = self.table()?;
        T::deserialize(toml::Deserializer::from(table)).map_err(|error| {
            // An empty span stands for the whole document.
            let span = error.span().filter(|span| !span.is_empty());
            self.error(span.map(|span| self.line_at(span.start)), reword(error.message()))
        })
    }

    /// Parses TOML that starts with `version = N`, for N from 1 to `newest`.
    ///
    /// The version is checked first, so that a newer file is not blamed for its new keys.
    pub fn versioned_toml<T: DeserializeOwned>(&self, newest: u32) -> Result<T, TextError> {
        let problem = match self.toml::<toml::Table>()?.get("version").map(toml::Value::as_integer)
        {
            Some(Some(version)) if version > newest.into() => format!(
                "format version {version} is newer than this program, which reads up to version \
                 {newest}; upgrade flashorder"
            ),
            Some(Some(1..)) => return self.toml(),
            Some(_) => format!(
                "the version must be a whole number without quotes; write `version = {newest}`"
            ),
            None => format!("no format version; make `version = {newest}` the first line"),
        };
        Err(self.key_error("version", problem))
    }

    /// An error on the line of a TOML key such as `limits.max_window` or `replica.2.address`. If
    /// the key is not in the file, it is on the line of the nearest table that is.
    pub fn key_error(&self, key: &str, message: impl fmt::Display) -> TextError {
        let mut line = None;
        if let Ok(table) = self.table() {
            let root = DeValue::Table(table.into_inner());
            let mut value = &root;
            for step in key.split('.') {
                let next =
                    step.parse::<usize>().map_or_else(|_| value.get(step), |at| value.get(at));
                let Some(next) = next else { break };
                line = Some(self.line_at(next.span().start));
                value = next.get_ref();
            }
        }
        self.error(line, message)
    }

    fn table(&self) -> Result<toml::Spanned<DeTable<'_>>, TextError> {
        DeTable::parse(self.as_str()).map_err(|error| {
            let line = error.span().map(|span| self.line_at(span.start));
            let source = line.and_then(|line| self.as_str().lines().nth(line - 1));
            let hint = source.map_or("", syntax_hint);
            self.error(line, format!("not valid TOML: {}{hint}", error.message()))
        })
    }
}

/// Names the slips that are hard to see in an editor.
fn syntax_hint(line: &str) -> &'static str {
    let line = line.split('#').next().unwrap_or_default();
    let value = line.split_once('=').map_or("", |(_, value)| value.trim());
    if line.contains(['“', '”', '‘', '’', '„']) {
        "; replace the curly quotes with straight ones"
    } else if line.contains(|c: char| c == '\u{200B}' || (c.is_whitespace() && !c.is_ascii())) {
        "; the line has a no-break or zero-width space, so type it again"
    } else if value.starts_with('"') && value.contains('\\') {
        "; put a value with backslashes in 'single quotes'"
    } else if value.starts_with(|c: char| c.is_ascii_digit()) {
        "; write numbers as 1.5 or 65536, and put a duration or an address in quotes, as \"10ms\""
    } else {
        ""
    }
}

/// Puts serde's messages in TOML's terms, and adds a suggestion where it lists the choices.
fn reword(message: &str) -> String {
    if let Some(key) = message.strip_prefix("missing field ") {
        return format!("the key {key} is missing; add it");
    }
    if message.ends_with("expected a duration") {
        return format!("{message}, in quotes and with a unit, such as \"500ms\"");
    }
    let unknown = [("unknown field `", "key"), ("unknown variant `", "value")];
    let parts = unknown.iter().find_map(|(prefix, noun)| {
        Some((noun, message.strip_prefix(prefix)?.rsplit_once("`, expected ")?))
    });
    let Some((noun, (typed, expected))) = parts else {
        let whole =
            ["usize", "u64", "u32", "u16", "u8"].iter().find_map(|t| message.strip_suffix(t));
        return whole.map_or(message.into(), |start| format!("{start}a whole number, 0 or more"));
    };
    let known: Vec<_> = expected.split('`').skip(1).step_by(2).collect();
    match nearest(typed, &known) {
        Some(meant) => format!("unknown {noun} {}; did you mean `{meant}`?", excerpt(typed)),
        None => {
            format!("unknown {noun} {}; the {noun}s here are {}", excerpt(typed), known.join(", "))
        }
    }
}

pub(crate) fn nearest<'a>(typed: &str, known: &[&'a str]) -> Option<&'a str> {
    let typed: String = typed.chars().take(64).collect::<String>().to_lowercase();
    let scored = known.iter().map(|&name| (strsim::jaro_winkler(&typed, name), name));
    scored
        .filter(|&(score, _)| score > 0.8)
        .max_by(|a, b| a.0.total_cmp(&b.0))
        .map(|(_, name)| name)
}
