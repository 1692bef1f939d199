//! Reads the files that people type and save, and keeps their text harmless when it is shown.
//!
//! This crate is internal: depend on `flashorder`, `flashorder-client` or `flashorder-ordering`.
//!
//! Every such file becomes a [`Text`] first, so that size limits, encodings and line endings are
//! handled once, and every [`TextError`] names the file and, where there is one, the line.
//!
//! ```
//! use flashorder_text::Text;
//!
//! #[derive(Debug, serde::Deserialize)]
//! #[serde(deny_unknown_fields)]
//! struct Settings {
//!     faults: usize,
//! }
//!
//! let text = Text::decode("settings.toml", b"# Saved on Windows.\r\nfalts = 1\r\n".to_vec())?;
//! assert_eq!(
//!     text.toml::<Settings>().unwrap_err().to_string(),
//!     "settings.toml, line 2: unknown key `falts`; did you mean `faults`?"
//! );
//! # Ok::<(), flashorder_text::TextError>(())
//! ```

mod decode;
mod error;
mod inert;
mod rows;
mod settings;
mod text;

pub use error::TextError;
pub use inert::{csv_field, printable};
pub use rows::{MAX_ROWS_BYTES, Rows};
pub use settings::MAX_TOML_BYTES;
pub use text::Text;
