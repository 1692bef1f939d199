//! Receive orders, as text or JSON.

mod cells;
mod extras;
mod json;
mod lines;
mod strays;
mod table;

use flashorder_ordering::Window;

use self::table::IdRows;
use crate::{Text, TextError};

/// The size limit for a file of receive orders.
pub const MAX_ROWS_BYTES: usize = 64 << 20;

/// One window of receive orders, ready for an engine.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Rows {
    /// Every id, sorted as bytes. The window's transactions are indices into this list.
    pub ids: Vec<String>,
    /// The rows, with the times and read/write sets that the file gave.
    pub window: Window,
    /// What was read but may not have been meant, for the caller to show.
    pub warnings: Vec<TextError>,
}

impl Text {
    /// Parses receive orders: one row for each replica, earliest id first.
    ///
    /// JSON is `{"rows": [["a", "b"], …]}` or the bare array. Anything else is text with a row on
    /// each line: an optional `name:`, then ids separated by spaces, tabs, commas or semicolons and
    /// quoted as in CSV, then an optional `#` comment. A line that may be a title or a header is an
    /// error, which says how to mark it as a comment or as a row.
    ///
    /// A JSON object may also have `"times"`, whole microseconds in the shape of the rows, and
    /// `"access"`, which maps every id to `{"reads": [keys], "writes": [keys]}`. Its `"salt"`
    /// is the window's, or else 0.
    ///
    /// ```
    /// let text = flashorder_text::Text::decode("rows.csv", b"r0:,b,a,\nr1:,b,,\n".to_vec())?;
    /// let rows = text.rows()?;
    /// assert_eq!(rows.ids, ["a", "b"]);
    /// assert_eq!(rows.window.rows(), [vec![1, 0], vec![1]]);
    /// # Ok::<(), flashorder_text::TextError>(())
    /// ```
    pub fn rows(&self) -> Result<Rows, TextError> {
        if self.as_str().trim_start().starts_with(['[', '{']) {
            return json::read(self);
        }
        let (table, warnings) = lines::read(self)?;
        self.finish(table, warnings)
    }

    fn finish(&self, table: IdRows, warnings: Vec<TextError>) -> Result<Rows, TextError> {
        if table.rows().is_empty() {
            let fix = "give one row for each replica, with its ids from earliest to latest";
            return Err(self.error(None, format!("there are no rows; {fix}")));
        }
        let (ids, window) = table.finish().map_err(|error| self.error(None, error))?;
        Ok(Rows { ids, window, warnings })
    }
}
