//! Reads the text and TOML files that people type and save.
