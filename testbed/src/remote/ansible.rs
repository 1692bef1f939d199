//! Running the built-in playbooks.

use std::collections::BTreeMap;
use std::fs::{self, DirBuilder, File};
use std::io::{self, ErrorKind, Read};
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use serde::Deserialize;
use serde_json::{Value, json};

use crate::Error;

macro_rules! embed {
    ($($name:literal),*) => { [$(($name, include_str!(concat!("../../ansible/", $name)))),*] };
}

const FILES: [(&str, &str); 11] = embed!(
    "preflight.yml",
    "install.yml",
    "probe.yml",
    "configure.yml",
    "start.yml",
    "play.yml",
    "collect.yml",
    "clean.yml",
    "record.yml",
    "tasks/ask.yml",
    "templates/results.jsonl.j2"
);

/// Every host must have a fork, or some would miss the start of the load.
pub(super) const MAX_HOSTS: usize = 256;
const LOG_LINES: usize = 15;

const SETTINGS: [(&str, &str); 9] = [
    // Never prompt, and notice a host that dies in the middle of a long load.
    (
        "ANSIBLE_SSH_ARGS",
        "-o ControlMaster=auto -o ControlPersist=60s -o BatchMode=yes -o ServerAliveInterval=10",
    ),
    ("ANSIBLE_PIPELINING", "true"),
    ("ANSIBLE_SSH_PIPELINING", "true"),
    ("ANSIBLE_STRATEGY", "linear"),
    ("ANSIBLE_INVENTORY_ANY_UNPARSED_IS_FAILED", "true"),
    ("ANSIBLE_HOST_PATTERN_MISMATCH", "ignore"),
    ("ANSIBLE_NO_TARGET_SYSLOG", "true"),
    ("ANSIBLE_RETRY_FILES_ENABLED", "false"),
    ("ANSIBLE_NOCOLOR", "true"),
];

/// What a playbook is to do on one host.
#[derive(Debug)]
pub(super) struct Job<'a> {
    pub(super) host: &'a str,
    pub(super) directory: String,
    pub(super) request: String,
}

/// What it did there, and what the inventory says of the host: a line of `results.jsonl.j2`.
#[derive(Clone, Debug, Default, Deserialize)]
pub(super) struct Row {
    pub(super) host: String,
    pub(super) address: String,
    pub(super) port: String,
    pub(super) runs_replicas: bool,
    pub(super) runs_clients: bool,
    pub(super) unreachable: bool,
    pub(super) failed: bool,
    pub(super) stdout: String,
    pub(super) complaint: String,
}

impl Row {
    /// The task's output. `what` and `fix` go before and after the cause of a failure.
    pub(super) fn output(&self, what: &str, fix: &str) -> Result<&str, String> {
        let host = &self.host;
        let cause = self.complaint.split_whitespace().collect::<Vec<_>>().join(" ");
        if self.unreachable {
            Err(format!(
                "host {host} is unreachable ({cause}); check that it is up, that its host key is \
                 known, and that ssh logs in without a prompt"
            ))
        } else if self.failed {
            Err(format!("host {host} {what} ({cause}); {fix}"))
        } else {
            Ok(&self.stdout)
        }
    }
}

/// An inventory, and a private directory of playbooks and SSH connections that ends with this.
#[derive(Debug)]
pub(super) struct Ansible {
    inventory: PathBuf,
    directory: PathBuf,
    played: u64,
}

impl Ansible {
    /// The directory is named for the run, so that it is found again if this process is killed.
    pub(super) fn new(inventory: &Path, run: &str) -> Result<Self, Error> {
        // Ansible would take a relative name with a comma in it for a list of hosts.
        let absolute = fs::metadata(inventory).and_then(|_| std::path::absolute(inventory));
        let inventory = absolute.map_err(Error::io("read the inventory", inventory))?;
        refuse_byte_order_mark(&inventory)?;
        let directory = std::env::temp_dir().join(format!("fo-{run}"));
        remove(&directory);
        let made = DirBuilder::new().mode(0o700).create(&directory);
        made.map_err(Error::io("create", &directory))?;
        let ansible = Self { inventory, directory, played: 0 };
        for name in ["ssh", "tasks", "templates"] {
            let path = ansible.directory.join(name);
            fs::create_dir(&path).map_err(Error::io("create", &path))?;
        }
        for (name, text) in FILES {
            ansible.write(name, text)?;
        }
        Ok(ansible)
    }

    fn write(&self, name: &str, text: &str) -> Result<PathBuf, Error> {
        let path = self.directory.join(name);
        fs::write(&path, text).map_err(Error::io("write", &path))?;
        Ok(path)
    }

    /// Writes each job's request, and gives a playbook's extra variables. Ansible runs any template
    /// in those on this machine unless it is marked, and a job's directory is a host's own word.
    pub(super) fn variables(
        &self,
        jobs: &[Job<'_>],
        binary: Option<&Path>,
        results: &Path,
    ) -> Result<Value, Error> {
        let text = |path: &Path| json!({ "__ansible_unsafe": path.to_string_lossy() });
        let mut hosts = BTreeMap::new();
        for (index, job) in jobs.iter().enumerate() {
            let request = text(&self.write(&format!("request-{index}"), &job.request)?);
            let directory = text(Path::new(&job.directory));
            hosts.insert(job.host, json!({ "directory": directory, "request": request }));
        }
        Ok(json!({
            "flashorder_hosts": hosts,
            "flashorder_binary": binary.map(text),
            "flashorder_results": text(results),
        }))
    }

    /// Gives a row for each host that `playbook` tried. Dropping the future ends it.
    pub(super) async fn play(
        &mut self,
        playbook: &str,
        jobs: &[Job<'_>],
        binary: Option<&Path>,
    ) -> Result<Vec<Row>, Error> {
        // A playbook that was ended may not have stopped writing yet.
        self.played += 1;
        let results = self.directory.join(format!("results-{}", self.played));
        let variables = self.variables(jobs, binary, &results)?;
        let variables = self.write("variables.json", &variables.to_string())?;
        let log = self.directory.join("log");
        let output = File::create(&log).and_then(|file| Ok((file.try_clone()?, file)));
        let (stdout, stderr) = output.map_err(Error::io("write", &log))?;

        let group = Group::new().map_err(Error::io("run", Path::new("sh")))?;
        let status = tokio::process::Command::new("ansible-playbook")
            .arg("--inventory")
            .arg(&self.inventory)
            .arg(format!("--extra-vars=@{}", variables.display()))
            .arg(format!("--forks={MAX_HOSTS}"))
            .arg(self.directory.join(format!("{playbook}.yml")))
            .envs(SETTINGS)
            .env("ANSIBLE_SSH_CONTROL_PATH_DIR", self.directory.join("ssh"))
            .env("ANSIBLE_LOCAL_TEMP", self.directory.join("tmp"))
            .stdin(Stdio::null())
            .stdout(stdout)
            .stderr(stderr)
            .process_group(group.id())
            .status()
            .await
            .map_err(|cause| match cause.kind() {
                ErrorKind::NotFound => Error::Remote(
                    "remote runs need ansible-playbook, which is not on the PATH; install it with \
                     `pipx install ansible-core`"
                        .into(),
                ),
                _ => Error::io("run", Path::new("ansible-playbook"))(cause),
            })?;

        let Ok(lines) = fs::read_to_string(&results) else {
            let log = fs::read(&log).unwrap_or_default();
            let log = String::from_utf8_lossy(&log);
            let lines: Vec<_> = log.lines().filter(|line| !line.trim().is_empty()).collect();
            let tail = lines[lines.len().saturating_sub(LOG_LINES)..].join("\n");
            let message = format!(
                "Ansible could not run {playbook}.yml ({status}); check the inventory with \
                 `ansible-inventory --list -i {}`. Its output ends:\n{tail}",
                self.inventory.display()
            );
            let is_first = self.played == 1;
            return Err(if is_first { Error::Usage(message) } else { Error::Remote(message) });
        };
        fs::remove_file(&results).map_err(Error::io("remove", &results))?;
        let rows = serde_json::Deserializer::from_str(&lines).into_iter();
        rows.collect::<Result<_, _>>().map_err(|cause| {
            Error::Remote(format!("cannot read the results of {playbook}.yml: {cause}"))
        })
    }
}

impl Drop for Ansible {
    fn drop(&mut self) {
        remove(&self.directory);
    }
}

/// Ansible reads one as part of a host's name. Any other fault in an inventory is left to it.
fn refuse_byte_order_mark(inventory: &Path) -> Result<(), Error> {
    let mut start = [0; 3];
    let read = File::open(inventory).and_then(|mut file| file.read_exact(&mut start));
    match (read, start) {
        (Ok(()), [0xef, 0xbb, 0xbf] | [0xff, 0xfe, _] | [0xfe, 0xff, _]) => {
            Err(Error::Usage(format!(
                "{} begins with a byte-order mark, which Ansible misreads; save it as UTF-8 \
                 without one",
                inventory.display()
            )))
        }
        _ => Ok(()),
    }
}

/// Closes the SSH connections that are kept in `directory`, and removes it, if it is this user's.
fn remove(directory: &Path) {
    let is_ours = |it: fs::Metadata| it.is_dir() && it.uid() == rustix::process::geteuid().as_raw();
    if !directory.symlink_metadata().is_ok_and(is_ours) {
        return;
    }
    // A connection that stays open closes by itself within a minute.
    for socket in fs::read_dir(directory.join("ssh")).into_iter().flatten().flatten() {
        let mut ssh = Command::new("ssh");
        let _ = ssh.args(["-F", "none", "-O", "exit", "-S"]).arg(socket.path()).arg("_").output();
    }
    let _ = fs::remove_dir_all(directory);
}

/// A process group that ends when this is dropped, and also if this process is killed: its leader
/// waits for a pipe to close. An install that went on alone could otherwise undo a clean-up.
struct Group(Child);

impl Group {
    fn new() -> io::Result<Self> {
        let mut leader = Command::new("sh");
        leader.args(["-c", "read -r _; kill -s TERM 0"]).process_group(0);
        leader.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null()).spawn().map(Self)
    }

    fn id(&self) -> i32 {
        self.0.id().cast_signed()
    }
}

impl Drop for Group {
    fn drop(&mut self) {
        // Waiting closes the pipe first.
        let _ = self.0.wait();
    }
}
