//! The actors, and the threads they run on.

pub(crate) mod reader;
pub(crate) mod stage;
pub(crate) mod supervisor;
pub(crate) mod writer;
