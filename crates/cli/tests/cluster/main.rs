//! Real replica processes, driven over QUIC.

mod ordering;
mod stopping;
mod support;
