//! How a command ends: its result on standard output, its error on standard error, and its status.
//!
//! Commands return an [`Outcome`] rather than print, so `--json` gives exactly one object. Nothing
//! uses `println!`, which panics on a closed pipe.

use std::fmt::Display;
use std::io::{self, Write};
use std::process::ExitCode;

use serde::Serialize;
use serde_json::{Value, json};

const FAILED: u8 = 1;
const USAGE: u8 = 2;

pub(crate) type Outcome = Result<Output, Failure>;

/// A command's result, for people and for scripts.
pub(crate) struct Output {
    text: String,
    json: Value,
}

impl Output {
    /// `data` must serialise as a JSON object.
    pub(crate) fn new(text: String, data: &impl Serialize) -> Result<Self, Failure> {
        Ok(Self { text, json: serde_json::to_value(data).map_err(Failure::failed)? })
    }

    /// Prints it now, for a command that is ready and keeps running. That then ends with [`Output::none`].
    pub(crate) fn announce(self, as_json: bool) {
        // Whoever started the command may have no use for its output.
        let _ = print(&if as_json { format!("{}\n", self.json) } else { self.text });
    }

    /// Nothing at all, even with `--json`.
    pub(crate) fn none() -> Self {
        Self { text: String::new(), json: Value::Null }
    }

    /// Fails for `reason`, if there is one, and still prints the result.
    pub(crate) fn unless(self, reason: Option<impl Display>) -> Outcome {
        match reason {
            Some(reason) => Err(Failure { output: Some(self), ..Failure::failed(reason) }),
            None => Ok(self),
        }
    }
}

pub(crate) struct Failure {
    status: u8,
    message: String,
    output: Option<Output>,
}

impl Failure {
    pub(crate) fn new(is_usage: bool, cause: impl Display) -> Self {
        Self {
            status: if is_usage { USAGE } else { FAILED },
            message: cause.to_string(),
            output: None,
        }
    }

    /// The arguments or input were wrong.
    pub(crate) fn usage(cause: impl Display) -> Self {
        Self::new(true, cause)
    }

    /// The run or check failed.
    pub(crate) fn failed(cause: impl Display) -> Self {
        Self::new(false, cause)
    }
}

macro_rules! failure_from {
    ($($error:ty),*) => {$(
        impl From<$error> for Failure {
            fn from(error: $error) -> Self {
                Self::new(error.is_usage(), error)
            }
        }
    )*};
}

failure_from!(
    flashorder_client::Error,
    flashorder_config::ConfigError,
    flashorder_node::NodeError,
    flashorder_testbed::Error
);

/// Writes a line to standard error. If that is closed, there is nowhere left to complain.
pub(crate) fn note(line: impl Display) {
    let _ = io::stderr().write_all(format!("{line}\n").as_bytes());
}

pub(crate) fn warn(warning: impl Display) {
    note(format_args!("warning: {warning}"));
}

pub(crate) fn finish(outcome: Outcome, as_json: bool) -> ExitCode {
    let (status, output, error) = match outcome {
        Ok(output) => (0, Some(output), None),
        Err(Failure { status, message, output }) => (status, output, Some(message)),
    };
    let Output { text, mut json } =
        output.unwrap_or(Output { text: String::new(), json: json!({}) });
    if let (Some(error), Some(object)) = (&error, json.as_object_mut()) {
        object.insert("error".into(), error.as_str().into());
    }
    let written = print(&if as_json && !json.is_null() { format!("{json}\n") } else { text });
    if let Some(error) = error {
        note(format_args!("error: {error}"));
    }
    exit(status, written)
}

/// Ends a run whose arguments asked for help or were wrong.
pub(crate) fn finish_unparsed(error: &clap::Error, as_json: bool) -> ExitCode {
    let written = error.print();
    if !error.use_stderr() {
        return exit(0, written);
    }
    if !as_json {
        return USAGE.into();
    }
    let rendered = error.render().to_string();
    let is_message = |line: &&str| !line.starts_with("Usage:") && !line.starts_with("For more");
    let lines = rendered.trim_start_matches("error:").lines().take_while(is_message);
    let message = lines.flat_map(str::split_whitespace).collect::<Vec<_>>().join(" ");
    exit(USAGE, print(&format!("{}\n", json!({ "error": message }))))
}

pub(crate) fn print(text: &str) -> io::Result<()> {
    let mut stdout = io::stdout().lock();
    stdout.write_all(text.as_bytes()).and_then(|()| stdout.flush())
}

fn exit(status: u8, written: io::Result<()>) -> ExitCode {
    match written {
        // A reader such as `head` closes the pipe when it has all that it wants.
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => {
            note(format_args!("error: cannot write to standard output: {error}"));
            status.max(FAILED).into()
        }
        _ => status.into(),
    }
}
