//! The checks on messages that need no state, and the codec beneath them.

mod codec;
mod samples;
mod verification;
