//! The machines that a run is spread over: this one, or an inventory's.

use std::time::Duration;

use crate::agent::{Agent, Reply, Request, Watcher};
use crate::remote::Remote;
use crate::{Error, Hardware};

/// The most replicas on one host. Beyond it, a run would measure only their fight for the cores.
pub(crate) const MAX_REPLICAS_PER_HOST: usize = 21;

/// One machine.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Host {
    /// Its name and what it is.
    pub(crate) hardware: Hardware,
    /// Where other hosts reach it: a name or an IP address, with brackets if it is IPv6.
    pub(crate) address: String,
    /// Its k-th replica takes UDP ports `port + 2k` and `port + 2k + 1`, and the second also for
    /// HTTP on loopback. Without it, free ports are found.
    pub(crate) port: Option<u16>,
    pub(crate) runs_replicas: bool,
    pub(crate) runs_clients: bool,
}

/// Each host has an [`Agent`], and a run is a few questions put to all of them at once.
#[derive(Debug)]
pub(crate) enum Hosts {
    Local(Box<Agent>, [Host; 1]),
    Remote(Remote),
}

impl Hosts {
    pub(crate) fn local(agent: Agent) -> Self {
        let host = Host {
            hardware: Hardware::here("localhost"),
            address: "127.0.0.1".into(),
            port: None,
            runs_replicas: true,
            runs_clients: true,
        };
        Self::Local(Box::new(agent), [host])
    }

    pub(crate) fn all(&self) -> &[Host] {
        match self {
            Self::Local(_, host) => host,
            Self::Remote(remote) => remote.hosts(),
        }
    }

    /// How long a request may take to reach every agent.
    pub(crate) fn lead(&self) -> Duration {
        match self {
            Self::Local(..) => Duration::from_millis(50),
            Self::Remote(remote) => remote.lead(),
        }
    }

    /// Puts one request, all of one kind, to each host, and gives the replies in the same order.
    /// When cancelled, this machine's agent still answers with what it has.
    pub(crate) async fn ask(
        &mut self,
        mut requests: Vec<Request>,
        watcher: &Watcher<'_>,
    ) -> Result<Vec<Reply>, Error> {
        match self {
            Self::Local(agent, _) => Ok(vec![agent.answer(requests.remove(0), watcher).await?]),
            Self::Remote(remote) => tokio::select! {
                biased;
                () = watcher.cancelled() => Err(Error::Cancelled),
                replies = remote.ask(requests) => replies,
            },
        }
    }

    /// Leaves nothing behind on the hosts.
    pub(crate) async fn close(self) -> Result<(), Error> {
        match self {
            Self::Local(..) => Ok(()),
            Self::Remote(remote) => remote.close().await,
        }
    }
}
