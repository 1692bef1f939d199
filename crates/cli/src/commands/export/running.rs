//! Exporting from a replica that is running.

use std::fs::File;
use std::io::{self, Read};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::{Duration, Instant};

use flashorder_config::NodeConfig;
use serde_json::Value;

use super::Args;
use crate::output::Failure;

const POLL: Duration = Duration::from_millis(50);
const STATUS_TIME: Duration = Duration::from_secs(10);
const DOWNLOAD_TIME: Duration = Duration::from_secs(3_600);
const MAX_JSON_BYTES: u64 = 1 << 20;

/// The HTTP API of the replica that holds the store's lock.
pub(super) struct Running {
    address: SocketAddr,
}

impl Running {
    pub(super) fn new(config: &NodeConfig) -> Self {
        let mut address = config.http_listen;
        if address.ip().is_unspecified() {
            address.set_ip(match address {
                SocketAddr::V4(_) => Ipv4Addr::LOCALHOST.into(),
                SocketAddr::V6(_) => Ipv6Addr::LOCALHOST.into(),
            });
        }
        Self { address }
    }

    pub(super) fn failed(&self, cause: impl std::fmt::Display) -> Failure {
        Failure::failed(format!(
            "the replica's store is in use, and the export through http://{} failed: {cause}; try \
             again, or stop the replica first",
            self.address
        ))
    }

    fn get(&self, route: &str, limit: Duration) -> Result<impl Read + use<>, Failure> {
        let config = ureq::Agent::config_builder()
            .proxy(None)
            .max_redirects(0)
            .http_status_as_error(false)
            .timeout_global(Some(limit));
        let request = config.build().new_agent().get(format!("http://{}{route}", self.address));
        let response = request.call().map_err(|cause| self.failed(cause))?;
        let (status, body) = (response.status(), response.into_body().into_reader());
        if status == 200 {
            return Ok(body);
        }
        let answer: Value = serde_json::from_reader(body.take(MAX_JSON_BYTES)).unwrap_or_default();
        Err(match (status.as_u16(), answer["error"].as_str()) {
            (400 | 410, Some(error)) => Failure::usage(error),
            (_, Some(error)) => self.failed(error),
            (_, None) => self.failed(status),
        })
    }

    /// The length of the log, and of its certified part.
    fn progress(&self) -> Result<(u64, u64), Failure> {
        let body = self.get("/v1/status", STATUS_TIME)?.take(MAX_JSON_BYTES);
        let status: Value = serde_json::from_reader(body).map_err(|cause| self.failed(cause))?;
        let counts = status["entries"].as_u64().zip(status["certified_entries"].as_u64());
        counts.ok_or_else(|| self.failed("its status does not give the log's length"))
    }

    /// Waits at most `limit` for the log as it is now to be certified up to `end`, and returns its
    /// length.
    pub(super) fn wait_certified(&self, end: u64, limit: Duration) -> Result<u64, Failure> {
        let (deadline, (entries, mut certified)) = (Instant::now() + limit, self.progress()?);
        while certified < entries.min(end) && Instant::now() < deadline {
            std::thread::sleep(POLL);
            certified = self.progress()?.1;
        }
        Ok(entries)
    }

    pub(super) fn download(&self, args: &Args, file: &mut File) -> Result<(), Failure> {
        let mut route = format!("/v1/bundle?from={}", args.from.unwrap_or(0));
        route.extend(args.to.map(|to| format!("&to={to}")));
        let copied = io::copy(&mut self.get(&route, DOWNLOAD_TIME)?, file);
        copied.map(drop).map_err(|cause| self.failed(cause))
    }
}
