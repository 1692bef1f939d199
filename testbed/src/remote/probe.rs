//! Datagrams that show whether a UDP port can be reached, and how far apart two clocks are.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, TcpListener};
use std::time::Duration;

use tokio::net::{UdpSocket, lookup_host};
use tokio::task::JoinSet;
use tokio::time::{Instant, timeout_at};

use super::wire::{Echo, Target, now_ms};

/// The least that QUIC needs a path to carry. A probe is the sender's clock, room for the
/// target's, the target's token and zeros; the echo is no larger.
const SIZE: usize = 1_200;
const RESEND: Duration = Duration::from_millis(200);
/// Well within the usual limit of 1,024 open files.
const MAX_SOCKETS: usize = 256;
pub(super) const PATIENCE: Duration = Duration::from_secs(3);

fn datagram(token: &str) -> Vec<u8> {
    let mut bytes = [&now_ms().to_be_bytes()[..], &[0; 8], token.as_bytes()].concat();
    bytes.resize(SIZE, 0);
    bytes
}

fn any(is_ipv6: bool) -> IpAddr {
    if is_ipv6 { Ipv6Addr::UNSPECIFIED.into() } else { Ipv4Addr::UNSPECIFIED.into() }
}

/// Echoes the probes for `token` on the ports of `replicas` replicas, until the set is dropped.
pub(super) async fn listen(
    address: &str,
    first: u16,
    replicas: u16,
    token: &str,
) -> Result<JoinSet<()>, String> {
    let ip = match address.trim_matches(['[', ']']).parse::<IpAddr>() {
        Ok(ip) if ip.is_loopback() => ip,
        parsed => any(parsed.is_ok_and(|ip| ip.is_ipv6())),
    };
    let mut echoes = JoinSet::new();
    for (index, port) in (first..=u16::MAX).take(2 * usize::from(replicas)).enumerate() {
        let refused = |protocol: &str, cause: io::Error| {
            format!("cannot use {protocol} port {port} ({cause}); free it, or set flashorder_port")
        };
        if index % 2 == 1 {
            TcpListener::bind((Ipv4Addr::LOCALHOST, port)).map_err(|it| refused("TCP", it))?;
        }
        let socket = UdpSocket::bind((ip, port)).await.map_err(|it| refused("UDP", it))?;
        let expected = datagram(token);
        echoes.spawn(async move {
            let mut bytes = [0; SIZE];
            while let Ok((length, sender)) = socket.recv_from(&mut bytes).await {
                // An echo has its second field filled, so it is never echoed in turn.
                if length == SIZE && bytes[8..] == expected[8..] {
                    bytes[8..16].copy_from_slice(&now_ms().to_be_bytes());
                    let _ = socket.send_to(&bytes, sender).await;
                }
            }
        });
    }
    Ok(echoes)
}

/// Tries each target for up to `patience`.
pub(super) async fn probe(targets: Vec<Target>, patience: Duration) -> io::Result<Vec<Echo>> {
    let mut echoes = Vec::new();
    for batch in targets.chunks(MAX_SOCKETS) {
        let start = |target: &Target| tokio::spawn(one(target.clone(), patience));
        for task in batch.iter().map(start).collect::<Vec<_>>() {
            echoes.push(task.await??);
        }
    }
    Ok(echoes)
}

async fn one(target: Target, patience: Duration) -> io::Result<Echo> {
    let found = lookup_host(format!("{}:{}", target.address, target.port)).await;
    let Some(to) = found.ok().and_then(|all| all.min_by_key(SocketAddr::is_ipv6)) else {
        return Ok(Echo::Unresolved);
    };
    let socket = UdpSocket::bind((any(to.is_ipv6()), 0)).await?;
    let (end, mut bytes) = (Instant::now() + patience, [0; SIZE]);
    while Instant::now() < end {
        let sent = datagram(&target.token);
        // A firewall on this host makes sending fail, which is silence like any other.
        let _ = socket.send_to(&sent, to).await;
        let resend = Instant::now() + RESEND;
        while let Ok(Ok((length, _))) = timeout_at(resend, socket.recv_from(&mut bytes)).await {
            if length == SIZE && bytes[16..] == sent[16..] {
                let field = |at: usize| i64::from_be_bytes(std::array::from_fn(|i| bytes[at + i]));
                let (left, arrived, back) = (field(0), field(8), now_ms());
                let ahead_ms = arrived.saturating_sub(left.midpoint(back));
                return Ok(Echo::Heard { ahead_ms, doubt_ms: back.saturating_sub(left) / 2 + 1 });
            }
        }
    }
    Ok(Echo::Silent)
}
