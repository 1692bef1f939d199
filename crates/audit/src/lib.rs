//! Bundles: the signed evidence behind a stretch of the log, in one file that anyone who has the
//! committee file can check.

mod export;
mod format;
mod manifest;

pub use export::{ExportError, Exported, export};
