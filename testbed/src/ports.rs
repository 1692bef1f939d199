//! Finding free ports.

use std::io;
use std::net::{Ipv4Addr, TcpListener, UdpSocket};
use std::ops::Range;

use flashorder_config::Ports;

use crate::Error;

/// Below the ports that systems hand to outgoing sockets, so that no client takes a replica's port
/// before it starts or while it is down.
const RANGE: Range<u16> = 10_000..32_000;
const ATTEMPTS: usize = 1_000;
const LAUNCHES: usize = 5;

/// Whether to launch again after this attempt, because something else took a port that was free.
pub(crate) fn may_retry(error: &Error, attempt: usize) -> bool {
    attempt < LAUNCHES
        && matches!(error, Error::Died(death) if death.log_tail.contains("already in use"))
}

/// A port that is likely to be free, as are the next few hundred.
pub fn random_port() -> u16 {
    rand::random_range(RANGE)
}

/// Ports for `nodes` replicas, which were free a moment ago.
pub(crate) fn free(nodes: usize) -> Result<Vec<Ports>, Error> {
    let mut chosen = Vec::new();
    let mut pick = |probe: fn(u16) -> io::Result<()>| {
        let mut last = io::ErrorKind::AddrInUse.into();
        for _ in 0..ATTEMPTS {
            let port = random_port();
            if chosen.contains(&port) {
                continue;
            }
            match probe(port) {
                Ok(()) => {
                    chosen.push(port);
                    return Ok(port);
                }
                Err(error) => last = error,
            }
        }
        Err(Error::Ports(last))
    };
    let udp = |port| UdpSocket::bind((Ipv4Addr::LOCALHOST, port)).map(drop);
    let tcp = |port| TcpListener::bind((Ipv4Addr::LOCALHOST, port)).map(drop);
    (0..nodes)
        .map(|_| Ok(Ports { replica: pick(udp)?, client: pick(udp)?, http: pick(tcp)? }))
        .collect()
}
