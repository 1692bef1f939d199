//! UDP sockets, and dialling from them. Every socket of this crate is made by [`open`].

use std::{
    io,
    net::{Ipv4Addr, Ipv6Addr, SocketAddr},
    sync::Arc,
};

use quinn::{
    ClientConfig, Connection, EndpointConfig, Runtime, ServerConfig, TokioRuntime,
    crypto::rustls::QuicClientConfig,
};
use socket2::{Domain, Socket, Type};

use crate::{
    NetworkError,
    conditions::{Shaped, Shaping},
    port::{MAX_DATAGRAM, Port, is_loopback},
};

const SOCKET_BUFFER: usize = 4 << 20;

pub(crate) fn open(
    address: SocketAddr,
    mut config: EndpointConfig,
    server: Option<ServerConfig>,
    shaping: Shaping,
) -> Result<(quinn::Endpoint, SocketAddr), NetworkError> {
    tokio::runtime::Handle::try_current().map_err(NetworkError::setup)?;
    config.max_udp_payload_size(MAX_DATAGRAM).map_err(NetworkError::setup)?;
    let bind = || {
        let create = |at| Ok((Socket::new(Domain::for_address(at), Type::DGRAM, None)?, at));
        let (socket, address) = create(address).or_else(|error: io::Error| {
            // `[::]` means every interface, also on a machine that has no IPv6.
            let everywhere = address.ip() == Ipv6Addr::UNSPECIFIED;
            if everywhere {
                create((Ipv4Addr::UNSPECIFIED, address.port()).into())
            } else {
                Err(error)
            }
        })?;
        // These three are wishes: the socket works without them.
        let _ = socket.set_recv_buffer_size(SOCKET_BUFFER);
        let _ = socket.set_send_buffer_size(SOCKET_BUFFER);
        if address.is_ipv6() {
            let _ = socket.set_only_v6(false);
        }
        socket.bind(&address.into())?;
        if server.is_some()
            && let Some(shortfall) = buffer_shortfall(&socket, SOCKET_BUFFER)
        {
            // Only a committee on one machine listens on loopback, and that is for trying things.
            match is_loopback(address) {
                true => tracing::info!("UDP address {address} {shortfall}"),
                false => tracing::warn!("UDP address {address} {shortfall}"),
            }
        }
        let socket = Shaped::wrap(TokioRuntime.wrap_udp_socket(socket.into())?, shaping);
        let local = socket.local_addr()?;
        let runtime = Arc::new(TokioRuntime);
        Ok((quinn::Endpoint::new_with_abstract_socket(config, server, socket, runtime)?, local))
    };
    bind().map_err(|cause: io::Error| match cause.kind() {
        io::ErrorKind::AddrInUse => NetworkError::AddressInUse(address),
        _ => NetworkError::Bind { address, cause },
    })
}

/// What to tell the operator if the kernel, which caps buffers silently, gave less than `wanted`.
fn buffer_shortfall(socket: &Socket, wanted: usize) -> Option<String> {
    let reported = socket.recv_buffer_size().ok()?.min(socket.send_buffer_size().ok()?);
    // Linux reports twice what it granted, to cover its own bookkeeping.
    let granted = if cfg!(target_os = "linux") { reported / 2 } else { reported };
    (granted < wanted).then(|| {
        format!(
            "has a buffer of only {granted} bytes, so bursts will lose packets; on Linux, run \
             sysctl -w net.core.rmem_max={wanted} net.core.wmem_max={wanted}"
        )
    })
}

pub(crate) async fn dial(
    endpoint: &quinn::Endpoint,
    port: Port,
    tls: Arc<QuicClientConfig>,
    remote: SocketAddr,
) -> Result<Connection, NetworkError> {
    let mut config = ClientConfig::new(tls);
    config.transport_config(port.transport(remote));
    let connecting = endpoint.connect_with(config, remote, "flashorder");
    connecting.map_err(NetworkError::setup)?.await.map_err(|error| match error {
        quinn::ConnectionError::TimedOut => NetworkError::NoAnswer(remote.to_string()),
        error => NetworkError::ended(error),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_buffer_that_the_kernel_capped_is_reported_with_the_setting_to_change() {
        let shortfall = |wanted| {
            let socket = Socket::new(Domain::IPV4, Type::DGRAM, None).unwrap();
            let _ = (socket.set_recv_buffer_size(wanted), socket.set_send_buffer_size(wanted));
            buffer_shortfall(&socket, wanted)
        };
        assert_eq!(shortfall(64 << 10), None);
        assert!(shortfall(1 << 30).unwrap().contains("net.core.rmem_max=1073741824"));
    }
}
