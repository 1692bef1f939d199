//! Real replica processes, driven over QUIC.

mod byzantine;
mod engines;
mod epochs;
mod http;
mod learners;
mod links;
mod operator;
mod ordering;
mod recovery;
mod scenarios;
mod status;
mod stopping;
mod support;
