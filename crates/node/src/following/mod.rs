//! Following over the client port: asking sources, and answering those for whom we are one.

mod asking;
mod feeding;

pub(crate) use asking::{discover, start_asking};
pub(crate) use feeding::Feed;
