//! Output that is written while a command runs, a record to a line.

use std::io;

use flashorder_types::Outcome;
use serde_json::Value;

use crate::output::{Failure, print};

/// The most records that `--json` gathers into its one object.
pub(super) const MAX_GATHERED: u64 = 100_000;

/// How to print records.
#[derive(clap::Args)]
pub(super) struct Format {
    /// Print a JSON object on each line, as results arrive
    #[arg(long)]
    jsonl: bool,

    #[arg(from_global)]
    pub(super) json: bool,
}

/// Standard output, in whole lines. Under `--json` it prints nothing, and gathers the records.
pub(super) struct Lines {
    format: Format,
    buffer: String,
    pub(super) gathered: Vec<Value>,
}

impl Lines {
    pub(super) fn new(format: Format) -> Result<Self, Failure> {
        if format.json && format.jsonl {
            return Err(Failure::usage("--json prints one object and --jsonl many; choose one"));
        }
        Ok(Self { format, buffer: String::new(), gathered: Vec::new() })
    }

    pub(super) fn push(&mut self, text: impl FnOnce() -> String, record: impl FnOnce() -> Value) {
        if self.format.json {
            return self.gathered.push(record());
        }
        self.buffer += &if self.format.jsonl { record().to_string() } else { text() };
        self.buffer.push('\n');
    }

    /// Gives whether anyone still reads.
    pub(super) fn flush(&mut self) -> Result<bool, Failure> {
        match print(&std::mem::take(&mut self.buffer)) {
            Ok(()) => Ok(true),
            Err(cause) if cause.kind() == io::ErrorKind::BrokenPipe => Ok(false),
            Err(cause) => Err(Failure::failed(format!("cannot write to standard output: {cause}"))),
        }
    }
}

pub(super) fn outcome_text(outcome: Outcome) -> String {
    match outcome {
        Outcome::Applied(result) => format!("applied:{result}"),
        Outcome::Failed(code) => format!("failed:{code}"),
        _ => "other".into(),
    }
}
