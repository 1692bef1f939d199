//! Addresses, as files and flags spell them.

use std::net::{IpAddr, SocketAddr};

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

/// Whether `address` is on the machine that dials it.
pub(crate) fn is_loopback(address: &str) -> bool {
    let host = address.rsplit_once(':').map_or(address, |(host, _)| host).trim_matches(['[', ']']);
    host.eq_ignore_ascii_case("localhost") || host.parse().is_ok_and(|ip: IpAddr| ip.is_loopback())
}
