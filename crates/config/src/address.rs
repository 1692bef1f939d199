//! Addresses, as files and flags spell them.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use flashorder_types::Member;

/// The port of a `host:port` that others can dial. Host names are not looked up here.
pub(crate) fn port_of(address: &str) -> Result<u16, &'static str> {
    const FORM: &str = "must be host:port with a port from 1 to 65535, such as \"192.0.2.1:7000\", \
                        \"[2001:db8::1]:7000\" or \"a.example.org:7000\"";
    let port = match address.parse::<SocketAddr>() {
        Ok(socket) if socket.ip().is_unspecified() => {
            return Err("is a wildcard, which nobody can dial; that belongs in the node file");
        }
        Ok(socket) => socket.port(),
        Err(_) => {
            let (host, port) = address.rsplit_once(':').ok_or(FORM)?;
            let is_name = host.len() <= 253
                && host.contains(|c: char| c.is_ascii_alphabetic())
                && host.chars().all(|c| c.is_ascii_alphanumeric() || "-._".contains(c));
            port.parse().ok().filter(|_| is_name).ok_or(FORM)?
        }
    };
    if port == 0 { Err(FORM) } else { Ok(port) }
}

/// The loopback address that `address` names, if it is on the machine that dials it.
pub(crate) fn loopback(address: &str) -> Option<IpAddr> {
    let host = address.rsplit_once(':').map_or(address, |(host, _)| host).trim_matches(['[', ']']);
    let named = host.eq_ignore_ascii_case("localhost").then_some(Ipv4Addr::LOCALHOST.into());
    named.or(host.parse().ok().filter(IpAddr::is_loopback))
}

/// Where to listen so as to be reached at `address`, and to reach `members` from the same socket.
/// A name may stand for either IP version, and `[::]` has both.
pub(crate) fn listener_for(address: &str, members: &[Member]) -> IpAddr {
    let is_ipv4 = |address: &str| address.parse().is_ok_and(|at: SocketAddr| at.is_ipv4());
    let only_ipv4 = is_ipv4(address) && members.iter().all(|member| is_ipv4(&member.address));
    let everywhere =
        if only_ipv4 { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    loopback(address).unwrap_or(everywhere)
}

/// Whether `text` is `*`, or a web origin as browsers send it: a scheme, a host and perhaps a port.
pub fn is_origin(text: &str) -> bool {
    let plain = |part: &str, marks: &str| {
        let fits = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit() || marks.contains(c);
        !part.is_empty() && part.chars().all(fits)
    };
    let parts = text.split_once("://");
    text == "*" || parts.is_some_and(|(scheme, host)| plain(scheme, "+-.") && plain(host, "-._:[]"))
}
