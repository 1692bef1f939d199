//! What passes between the testbed and a host's agent. Both are one binary, so it has no version.

use std::time::{SystemTime, UNIX_EPOCH};

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde::{Deserialize, Serialize};

use crate::Hardware;
use crate::agent::{Reply, Request};

/// The most that an order or its answer may take.
pub(super) const MAX_BYTES: u64 = 64 << 20;

#[derive(Debug, Serialize, Deserialize)]
pub(super) enum Order {
    /// Echo probes on the ports of this many replicas, until the first [`Order::Ask`].
    Listen {
        host: String,
        address: String,
        port: u16,
        replicas: u16,
    },
    Probe(Vec<Target>),
    Ask(Request),
    Quit,
}

impl Order {
    /// Base64, in which Ansible can find no template.
    pub(super) fn encode(&self) -> serde_json::Result<String> {
        Ok(BASE64_STANDARD.encode(serde_json::to_vec(self)?))
    }

    pub(super) fn decode(text: &[u8]) -> Option<Self> {
        serde_json::from_slice(&BASE64_STANDARD.decode(text.trim_ascii()).ok()?).ok()
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub(super) enum Answer {
    Listening(Hardware),
    Probed(Probed),
    Replied(Reply),
    Failed { message: String, is_usage: bool },
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Target {
    /// Its place among the hosts.
    pub(super) host: usize,
    /// Its run directory's name. No other agent answers to it, so a wrong address is found out.
    pub(super) token: String,
    pub(super) address: String,
    pub(super) port: u16,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Probed {
    /// One for each target.
    pub(super) echoes: Vec<Echo>,
    /// This host's clock.
    pub(super) now_ms: i64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Echo {
    /// The target's clock is ahead of the sender's by `ahead_ms`, give or take `doubt_ms`.
    Heard {
        ahead_ms: i64,
        doubt_ms: i64,
    },
    Silent,
    Unresolved,
}

/// Unix milliseconds.
pub(super) fn now_ms() -> i64 {
    let since = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
    since.as_millis().try_into().unwrap_or(i64::MAX)
}
