//! Replica links and the client port, over real sockets on loopback.

mod clients;
mod links;
mod support;
