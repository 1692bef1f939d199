//! Receive orders as JSON.
//!
//! Ids are interned while the parser runs, so that it can say on which line one is repeated.

use std::fmt;

use serde::de::{self, DeserializeSeed, Deserializer, IgnoredAny, MapAccess, SeqAccess, Visitor};

use super::{Rows, extras, table::IdRows};
use crate::error::excerpt;
use crate::settings::nearest;
use crate::{Text, TextError};

/// The most unread keys that a warning names.
const MAX_IGNORED: usize = 16;

/// The keys that are read.
const KEYS: [&str; 4] = ["rows", "times", "access", "salt"];

pub(super) fn read(text: &Text) -> Result<Rows, TextError> {
    let mut table = IdRows::default();
    let Keys { found: [_, extras @ ..], ignored } = parse(text, Document(&mut table))?;
    let mut rows = text.finish(table, warnings(text, &ignored))?;
    if extras.contains(&true) {
        let extras = parse(text, extras::Document(rows.window.rows(), &rows.ids))?;
        rows.window = rows.window.with_salt(extras.salt);
        if let Some(times) = extras.times {
            rows.window = rows.window.with_times(times).map_err(|error| text.error(None, error))?;
        }
        if let Some(sets) = extras.access {
            rows.window = rows.window.with_access(sets).map_err(|error| text.error(None, error))?;
        }
    }
    Ok(rows)
}

fn parse<'de, V: Visitor<'de>>(text: &'de Text, visitor: V) -> Result<V::Value, TextError> {
    let mut parser = serde_json::Deserializer::from_str(text.as_str());
    let parsed = parser.deserialize_any(visitor);
    parsed.and_then(|value| parser.end().map(|()| value)).map_err(|error| {
        let message = error.to_string();
        let problem = message.rsplit_once(" at line ").map_or(&*message, |(problem, _)| problem);
        let kind = if error.is_data() { "" } else { "not valid JSON: " };
        text.error(Some(error.line()), format!("{kind}{problem} (column {})", error.column()))
    })
}

fn warnings(text: &Text, ignored: &[String]) -> Vec<TextError> {
    if ignored.is_empty() {
        return Vec::new();
    }
    let keys = ignored.iter().map(|key| excerpt(key)).collect::<Vec<_>>().join(", ");
    let fix = match ignored.iter().find_map(|key| nearest(key, &KEYS)) {
        Some(meant) => format!("did you mean `{meant}`?"),
        None => "give parameters as flags".into(),
    };
    vec![text.error(
        None,
        format!(r#"only "rows", "times", "access" and "salt" are read, not {keys}; {fix}"#),
    )]
}

pub(super) fn repeated<E: de::Error>(key: &str) -> E {
    E::custom(format!("the key {key:?} is repeated; keep one"))
}

/// Which of [`KEYS`] the file has, and its other keys.
#[derive(Default)]
struct Keys {
    found: [bool; KEYS.len()],
    ignored: Vec<String>,
}

/// The whole file, of which this pass reads the rows.
struct Document<'a>(&'a mut IdRows);

impl<'de> Visitor<'de> for Document<'_> {
    type Value = Keys;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an array of rows, or an object with the key \"rows\"")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, rows: A) -> Result<Self::Value, A::Error> {
        Part(Level::Rows, self.0).visit_seq(rows).map(|()| Keys::default())
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Self::Value, A::Error> {
        let Keys { mut found, mut ignored } = Keys::default();
        while let Some(key) = map.next_key::<String>()? {
            let known = KEYS.iter().position(|&known| known == key);
            if known.is_some_and(|index| std::mem::replace(&mut found[index], true)) {
                return Err(repeated(&key));
            }
            if key == "rows" {
                map.next_value_seed(Part(Level::Rows, self.0))?;
            } else {
                map.next_value::<IgnoredAny>()?;
            }
            if known.is_none() && ignored.len() < MAX_IGNORED {
                ignored.push(key);
            }
        }
        if let [true, ..] = found {
            return Ok(Keys { found, ignored });
        }
        Err(de::Error::custom(match ignored.iter().find(|key| nearest(key, &["rows"]).is_some()) {
            Some(key) => format!("unknown key {}; did you mean `rows`?", excerpt(key)),
            None => r#"the key "rows" is missing; write {"rows": [["a", "b"], ["b", "a"]]}"#.into(),
        }))
    }
}

#[derive(Clone, Copy)]
enum Level {
    Rows,
    Row,
    Id,
}

/// A value inside the file.
struct Part<'a>(Level, &'a mut IdRows);

impl<'de> DeserializeSeed<'de> for Part<'_> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<(), D::Error> {
        match self.0 {
            Level::Rows | Level::Row => deserializer.deserialize_seq(self),
            Level::Id => deserializer.deserialize_str(self),
        }
    }
}

impl<'de> Visitor<'de> for Part<'_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self.0 {
            Level::Rows => r#"an array of rows, such as [["a", "b"], ["b", "a"]]"#,
            Level::Row => r#"a row, such as ["a", "b"]"#,
            Level::Id => "an id in double quotes",
        })
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<(), A::Error> {
        let inner = if let Level::Row = self.0 {
            self.1.start_row().map_err(de::Error::custom)?;
            Level::Id
        } else {
            Level::Row
        };
        while items.next_element_seed(Part(inner, self.1))?.is_some() {}
        Ok(())
    }

    fn visit_str<E: de::Error>(self, id: &str) -> Result<(), E> {
        if id.is_empty() {
            return Err(E::custom("an id is empty; remove it"));
        }
        self.1.push(id).map_err(E::custom)
    }
}
