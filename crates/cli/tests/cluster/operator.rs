//! What an operator does to a running cluster, through the command line.

use std::fs;
use std::io::{BufRead, BufReader};
use std::net::UdpSocket;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use flashorder_testbed::{Cluster, random_port};
use serde_json::Value;
use tokio::task::block_in_place;

use crate::support::PATIENCE;

/// A process that is killed when this is dropped.
pub(crate) struct Running(pub(crate) Child);

impl Drop for Running {
    fn drop(&mut self) {
        let _ = (self.0.kill(), self.0.wait());
    }
}

/// Runs commands in a cluster's directory. It needs a runtime with several threads.
pub(crate) struct Operator(pub(crate) PathBuf);

impl Operator {
    pub(crate) fn of(cluster: &Cluster) -> Self {
        Self(cluster.directory().into())
    }

    fn command(&self, line: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_flashorder"));
        command.current_dir(&self.0).args(line.split_whitespace()).arg("--json");
        command
    }

    pub(crate) fn attempt(&self, line: &str) -> (Option<i32>, Value) {
        let output = block_in_place(|| self.command(line).output()).unwrap();
        (output.status.code(), serde_json::from_slice(&output.stdout).unwrap())
    }

    #[track_caller]
    pub(crate) fn run(&self, line: &str) -> Value {
        let (status, json) = self.attempt(line);
        assert_eq!(status, Some(0), "{line}: {json}");
        json
    }

    #[track_caller]
    pub(crate) fn is_refused(&self, line: &str, reason: &str) {
        let (status, json) = self.attempt(line);
        assert!(
            status == Some(2) && json["error"].as_str().unwrap().contains(reason),
            "{line}: {json}"
        );
    }

    /// Starts a command that keeps running, with its log in `name.log`.
    pub(crate) fn start(&self, name: &str, line: &str) -> Running {
        let log =
            fs::File::options().append(true).create(true).open(self.0.join(format!("{name}.log")));
        Running(self.command(line).stdout(Stdio::piped()).stderr(log.unwrap()).spawn().unwrap())
    }

    /// Starts a command that says where it listens, and gives that `field` of what it says.
    pub(crate) fn serve(&self, name: &str, line: &str, field: &str) -> (Running, String) {
        let mut running = self.start(name, line);
        let url = running.said()[field].as_str().unwrap().into();
        (running, url)
    }

    /// Makes a key and a node file in the directory `name`, for a member of the committee in `file`.
    /// Gives the member as `KEY@HOST:PORT`.
    pub(crate) fn recruit(&self, name: &str, file: &str) -> String {
        let key = self.run(&format!("keygen --out {name}/key"));
        let node = format!(
            "version = 1\ncommittee_file = '../{file}'\nkey_file = 'key'\nhttp_listen = '127.0.0.1:0'\n"
        );
        fs::write(self.0.join(name).join("node.toml"), node).unwrap();
        let is_free = |port: &u16| {
            [*port, port + 1].iter().all(|&it| UdpSocket::bind(("127.0.0.1", it)).is_ok())
        };
        let port = std::iter::repeat_with(random_port).find(is_free).unwrap();
        format!("{}@127.0.0.1:{port}", key["public_key"].as_str().unwrap())
    }

    pub(crate) fn start_node(&self, name: &str) -> Running {
        self.start(name, &format!("node --config {name}/node.toml"))
    }

    /// Has the members in these directories approve `next`, each with only the first committee's file.
    pub(crate) fn approve(&self, next: &str, members: &[&str]) {
        for member in members {
            self.run(&format!(
                "committee approve --committee committee.toml --next {next} --key {member}/key"
            ));
        }
    }

    /// The first result of `flashorder status` that is `wanted`.
    #[track_caller]
    pub(crate) fn status_when(&self, wanted: impl Fn(&Value) -> bool) -> Value {
        eventually(|| self.attempt("status --committee committee.toml").1, wanted)
    }

    /// Waits until every member of the committee of `epoch` votes.
    #[track_caller]
    pub(crate) fn await_epoch(&self, epoch: u32) {
        let votes = |row: &Value| {
            row["epoch"] == epoch && row["role"] == "member" && row["problem"].is_null()
        };
        self.status_when(|it| {
            it["epoch"] == epoch && it["replicas"].as_array().unwrap().iter().all(votes)
        });
    }
}

impl Running {
    /// The next line of its standard output.
    pub(crate) fn said(&mut self) -> Value {
        let mut line = String::new();
        block_in_place(|| BufReader::new(self.0.stdout.as_mut().unwrap()).read_line(&mut line))
            .unwrap();
        serde_json::from_str(&line).unwrap()
    }
}

#[track_caller]
pub(crate) fn eventually(
    mut read: impl FnMut() -> Value,
    wanted: impl Fn(&Value) -> bool,
) -> Value {
    let start = Instant::now();
    loop {
        let value = read();
        if wanted(&value) {
            return value;
        }
        assert!(start.elapsed() < PATIENCE, "it never got beyond {value}");
        block_in_place(|| std::thread::sleep(Duration::from_millis(20)));
    }
}

/// The JSON at `url`, with `body` posted if there is one, or null if there is none.
pub(crate) fn http(url: &str, body: Option<Value>) -> Value {
    let agent =
        ureq::Agent::config_builder().proxy(None).http_status_as_error(false).build().new_agent();
    let text = block_in_place(|| {
        let response = match body {
            Some(body) => agent.post(url).content_type("application/json").send(body.to_string()),
            None => agent.get(url).call(),
        };
        response?.into_body().read_to_string()
    });
    text.ok().and_then(|text| serde_json::from_str(&text).ok()).unwrap_or_default()
}
