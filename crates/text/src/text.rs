//! A file's content, with the name to use in errors.

use std::fmt;
use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use crate::TextError;
use crate::decode::decode;

/// The decoded content of a file: UTF-8, with no byte-order mark and only `\n` line endings.
pub struct Text {
    name: String,
    content: String,
}

impl Text {
    /// Reads the file at `path`, refusing one of more than `limit` bytes.
    pub fn read(path: &Path, limit: usize) -> Result<Self, TextError> {
        let name = path.display().to_string();
        let file = File::open(path).map_err(|error| unreadable(&name, &error))?;
        Self::from_reader(name, file, limit)
    }

    /// Like [`read`](Self::read), except that the path `-` means standard input.
    pub fn read_or_stdin(path: &Path, limit: usize) -> Result<Self, TextError> {
        if path == Path::new("-") {
            return Self::from_reader("standard input".into(), io::stdin().lock(), limit);
        }
        Self::read(path, limit)
    }

    /// Decodes UTF-8 or UTF-16 with any line ending. Errors call the file `name`.
    pub fn decode(name: impl Into<String>, bytes: Vec<u8>) -> Result<Self, TextError> {
        let name = name.into();
        match decode(bytes) {
            Ok(content) => Ok(Self { name, content }),
            Err(failure) => Err(TextError::new(name, failure.line, failure.message)),
        }
    }

    /// The content.
    pub fn as_str(&self) -> &str {
        &self.content
    }

    /// An error in this file, or on one of its lines, counted from 1.
    pub fn error(&self, line: Option<usize>, message: impl fmt::Display) -> TextError {
        TextError::new(&self.name, line, message)
    }

    /// The line that holds the byte at `offset`.
    pub(crate) fn line_at(&self, offset: usize) -> usize {
        self.content.bytes().take(offset).filter(|&byte| byte == b'\n').count() + 1
    }

    fn from_reader(name: String, reader: impl Read, limit: usize) -> Result<Self, TextError> {
        let mut bytes = Vec::new();
        let mut bounded = reader.take((limit as u64).saturating_add(1));
        bounded.read_to_end(&mut bytes).map_err(|error| unreadable(&name, &error))?;
        if bytes.len() > limit {
            let limit = match limit {
                _ if limit.is_multiple_of(1 << 20) => format!("{} MiB", limit >> 20),
                _ => format!("{limit} bytes"),
            };
            let message = format!("larger than the limit of {limit}; is it the right file?");
            return Err(TextError::new(name, None, message));
        }
        Self::decode(name, bytes)
    }
}

/// Leaves out the content, which may be a secret.
impl fmt::Debug for Text {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Text").field("name", &self.name).finish_non_exhaustive()
    }
}

fn unreadable(name: &str, error: &io::Error) -> TextError {
    let message = match error.kind() {
        io::ErrorKind::NotFound => "no such file; check the path".into(),
        io::ErrorKind::IsADirectory => "this is a directory; name a file in it".into(),
        io::ErrorKind::PermissionDenied => "permission denied; check its owner and mode".into(),
        _ => format!("cannot be read: {error}"),
    };
    TextError::new(name, None, message)
}
