//! Real replica processes, driven over QUIC.

mod engines;
mod ordering;
mod stopping;
mod support;
