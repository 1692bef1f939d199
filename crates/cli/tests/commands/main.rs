//! Each command, through the real binary.

mod fixtures;
mod order;
#[cfg(unix)]
mod running;
mod setup;
mod simulate;

use std::io::Write;
use std::process::{Command, Output, Stdio};

use serde_json::Value;
use tempfile::TempDir;

/// An empty directory in which commands run.
struct Sandbox(TempDir);

struct Ran {
    status: Option<i32>,
    stdout: String,
    stderr: String,
}

impl Sandbox {
    fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    fn command(&self, line: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_flashorder"));
        command.args(line.split_whitespace()).current_dir(&self.0).env_remove("RUST_LOG");
        command.env("TMPDIR", self.0.path());
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        command
    }

    fn run(&self, line: &str) -> Ran {
        self.pipe("", line)
    }

    fn pipe(&self, input: &str, line: &str) -> Ran {
        let mut child = self.command(line).spawn().unwrap();
        child.stdin.take().unwrap().write_all(input.as_bytes()).unwrap();
        child.wait_with_output().unwrap().into()
    }

    fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        std::fs::write(self.0.path().join(name), content).unwrap();
    }

    fn read(&self, name: &str) -> String {
        std::fs::read_to_string(self.0.path().join(name)).unwrap()
    }

    fn is_empty(&self) -> bool {
        self.0.path().read_dir().unwrap().next().is_none()
    }

    /// Checks that `line` is bad usage for `cause`, both with `--json` and without.
    #[track_caller]
    fn refuses(&self, line: &str, cause: &str) {
        let plain = self.run(line);
        assert_eq!((plain.status, &*plain.stdout), (Some(2), ""), "{line}: {}", plain.stderr);
        assert!(plain.stderr.contains(cause), "{line}: {}", plain.stderr);
        let error = &self.run(&format!("{line} --json")).json(2)["error"];
        assert!(error.as_str().unwrap().contains(cause), "{line}: {error}");
    }
}

impl From<Output> for Ran {
    fn from(output: Output) -> Self {
        let text = |bytes| String::from_utf8(bytes).unwrap();
        Self {
            status: output.status.code(),
            stdout: text(output.stdout),
            stderr: text(output.stderr),
        }
    }
}

impl Ran {
    /// The one object on standard output of a command that ended with `status`.
    #[track_caller]
    fn json(&self, status: i32) -> Value {
        assert_eq!(self.status, Some(status), "{}", self.stderr);
        Value::Object(serde_json::from_str(&self.stdout).unwrap())
    }
}

#[test]
fn every_command_has_help() {
    let sandbox = Sandbox::new();
    let overview = sandbox.run("--help").stdout;
    for name in ["testbed", "order", "init", "keygen", "node", "load"] {
        assert!(overview.contains(&format!("\n  {name} ")));
        let help = sandbox.run(&format!("{name} --help"));
        assert_eq!(help.status, Some(0));
        assert!(help.stdout.contains(&format!("flashorder {name} [OPTIONS]")), "{}", help.stdout);
    }
    assert!(sandbox.run("init --help").stdout.contains(", none"));
}

#[test]
fn bad_arguments_are_named() {
    let sandbox = Sandbox::new();
    sandbox.refuses("tesbed", "'testbed'");
    sandbox.refuses("order", "<FILE>");
    sandbox.refuses("order f --gama 1", "'--gamma'");
    sandbox.refuses("order f --gamma -1", "is negative");
    sandbox.refuses("order f --repeat 0", "--repeat");
    sandbox.refuses("testbed --duration 10", "a number and a unit");
    sandbox.refuses("testbed --rate 0", "--rate");
}

#[test]
fn completions_offer_commands_flags_and_names_but_nothing_hidden() {
    for shell in ["bash", "zsh", "fish"] {
        let script = Sandbox::new().run(&format!("completions {shell}")).stdout;
        for word in ["testbed", "inventory", "version", "block-size-wan", "wendy"] {
            assert!(script.contains(word), "{shell} lacks {word}");
        }
        assert!(!script.contains("partitions-from-stdin") && !script.contains("agent"), "{shell}");
    }
    Sandbox::new().refuses("completions dos", "bash");
}
