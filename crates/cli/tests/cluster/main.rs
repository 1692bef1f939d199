//! Real replica processes, driven over QUIC.

mod byzantine;
mod engines;
mod http;
mod links;
mod ordering;
mod recovery;
mod scenarios;
mod stopping;
mod support;
