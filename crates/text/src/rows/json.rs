//! Receive orders as JSON.
//!
//! Ids are interned while the parser runs, so that it can say on which line one is repeated.

use std::fmt;

use serde::de::{self, DeserializeSeed, Deserializer, IgnoredAny, MapAccess, SeqAccess, Visitor};

use super::table::Table;
use crate::error::excerpt;
use crate::settings::nearest;
use crate::{Text, TextError};

/// The most unread keys that a warning names.
const MAX_IGNORED: usize = 16;

pub(super) fn read(text: &Text) -> Result<(Table, Vec<TextError>), TextError> {
    let mut table = Table::default();
    let mut parser = serde_json::Deserializer::from_str(text.as_str());
    let parsed = parser.deserialize_any(Document(&mut table));
    let ignored = parsed.and_then(|ignored| parser.end().map(|()| ignored)).map_err(|error| {
        let message = error.to_string();
        let problem = message.rsplit_once(" at line ").map_or(&*message, |(problem, _)| problem);
        let kind = if error.is_data() { "" } else { "not valid JSON: " };
        text.error(Some(error.line()), format!("{kind}{problem} (column {})", error.column()))
    })?;
    let warning = (!ignored.is_empty()).then(|| {
        let keys = ignored.iter().map(|key| excerpt(key)).collect::<Vec<_>>().join(", ");
        text.error(None, format!("only \"rows\" is read, not {keys}; give parameters as flags"))
    });
    Ok((table, warning.into_iter().collect()))
}

/// The whole file. It yields the keys that were not read.
struct Document<'a>(&'a mut Table);

impl<'de> Visitor<'de> for Document<'_> {
    type Value = Vec<String>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an array of rows, or an object with the key \"rows\"")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, rows: A) -> Result<Self::Value, A::Error> {
        Part(Level::Rows, self.0).visit_seq(rows).map(|()| Vec::new())
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Self::Value, A::Error> {
        let (mut found, mut ignored) = (false, Vec::new());
        while let Some(key) = map.next_key::<String>()? {
            if key != "rows" {
                map.next_value::<IgnoredAny>()?;
                ignored.push(key);
                ignored.truncate(MAX_IGNORED);
            } else if std::mem::replace(&mut found, true) {
                return Err(de::Error::custom("the key \"rows\" is repeated; keep one"));
            } else {
                map.next_value_seed(Part(Level::Rows, self.0))?;
            }
        }
        if found {
            return Ok(ignored);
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
struct Part<'a>(Level, &'a mut Table);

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
