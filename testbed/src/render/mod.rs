//! Results as a page, as CSV and as a table for the terminal.
//!
//! Results may have been read back from files, so nothing here trusts their texts, their numbers or
//! the lengths of their lists.

mod axis;
mod chart;
mod columns;
mod groups;
mod notices;
mod page;
mod plots;
mod routes;
mod sheet;
mod summaries;
mod table;
#[cfg(test)]
mod tests;
mod words;

pub(crate) use self::page::html;
pub(crate) use self::sheet::csv;
pub(crate) use self::summaries::markdown as table;
