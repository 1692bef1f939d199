//! What a machine is.

use std::fs;

use serde::{Deserialize, Serialize};

/// One host's hardware. Outside Linux, the processor and memory are unknown.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Hardware {
    /// Its name in the inventory, or `localhost`.
    pub host: String,
    /// Its operating system and architecture, such as `linux x86_64`.
    pub system: String,
    /// Its processor's model.
    pub cpu: Option<String>,
    /// The cores that a process may use.
    pub cores: usize,
    /// Its memory, in millions of bytes.
    pub memory_mb: Option<u64>,
}

impl Hardware {
    /// This machine's, under the name `host`.
    pub(crate) fn here(host: &str) -> Self {
        let field = |path: &str, name: &str| {
            let text = fs::read_to_string(path).ok()?;
            let line = text.lines().find(|line| line.starts_with(name))?;
            Some(line.split_once(':')?.1.trim().to_owned())
        };
        let kibibytes = |text: String| text.trim_end_matches("kB").trim().parse::<u64>().ok();
        Self {
            host: host.into(),
            system: format!("{} {}", std::env::consts::OS, std::env::consts::ARCH),
            cpu: field("/proc/cpuinfo", "model name"),
            cores: std::thread::available_parallelism().map_or(1, usize::from),
            memory_mb: field("/proc/meminfo", "MemTotal")
                .and_then(kibibytes)
                .map(|kibibytes| kibibytes * 1_024 / 1_000_000),
        }
    }
}
