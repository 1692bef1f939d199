//! Authenticated QUIC links between FlashOrder replicas and clients.
