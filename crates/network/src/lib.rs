//! Authenticated QUIC links between FlashOrder replicas and clients. Frames are opaque bytes.
//!
//! This crate is internal: depend on `flashorder`, `flashorder-client` or `flashorder-ordering`.
//!
//! # Handshake
//!
//! TLS 1.3 with the committee's ed25519 keys as raw public keys. On the replica port both sides
//! prove a key, and a key outside the committee fails inside TLS; on the client port only the
//! replica does. Both sides then check each other's [`WIRE_VERSION`] and committee digest.
//!
//! # Replica links ([`Network`])
//!
//! - A pair of replicas has one connection, dialled by the lower index. The higher index, while it
//!   has none, knocks: it completes a handshake that makes the other side dial at once. So there
//!   are no crossed dials to settle, and a restart on either side waits for no timer.
//! - Each [`Lane`] has its own stream, queue and reader. The connection's windows exceed the sum of
//!   its streams' windows, so a stalled lane takes no credit from another.
//! - Delivery is in order within a lane and a connection, and otherwise best effort: what is queued
//!   or in flight when a connection ends is lost. [`Inbound::link`] says when to send state again.
//!
//! # Clients ([`ClientListener`], [`Dialer`])
//!
//! One ordered stream of frames each way. Sending waits for the receiver and drops nothing.
//!
//! # Limits
//!
//! | what | limit | beyond it |
//! |---|---|---|
//! | frame: control, payload, sync, client | 1, 4, 4, 1 MiB | refused; a receiver hangs up |
//! | queue per peer: control, payload, sync | 4, 16, 8 MiB; 8,192 frames each | dropped, counted |
//! | unread bytes per lane, per client | 16 MiB, down to 2 MiB in a large committee; 1 MiB, down to 16 KiB for a host with many | the sender waits |
//! | memory reserved on a claimed length | 128 KiB | grows only as bytes arrive |
//! | handshakes in progress per port | 256 | refused; addresses must be proved from 64 on |
//! | of those from one proven address or IPv6 /64: replica port, client port | 16, 192 | refused |
//! | looking a name up; addresses tried | 12 s; 8, and the last that answered | |
//! | a handshake; its greeting | 5 s each | closed |
//! | silence from a replica, on a client link | 2.3 to 2.9 s, 4 to 5 s | the link is down |
//! | pause between dials | 50 ms, doubling to 1 s | |
//!
//! Sockets ask for 4 MiB buffers. Linux grants at most `net.core.rmem_max` and `wmem_max`, and a
//! replica says so when it gets less.

mod address;
mod client;
mod client_listener;
mod conditions;
mod dialer;
mod endpoint;
mod error;
mod frame;
mod handshake;
mod lane;
mod link;
mod listener;
mod network;
mod places;
mod port;
#[cfg(test)]
mod tests;
mod tls;
mod unplugged;

pub use client::{FrameReader, FrameWriter, MAX_CLIENT_FRAME};
pub use client_listener::ClientListener;
pub use conditions::Partition;
pub use dialer::{Dialer, connect};
pub use error::NetworkError;
pub use flashorder_types::messages::Lane;
pub use handshake::WIRE_VERSION;
pub use network::{Inbound, Network, Peer, PeerStats};
pub use places::{Place, Places};
