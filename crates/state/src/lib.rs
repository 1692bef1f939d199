//! An application's state on disk, and the check that an application can be replicated.
//!
//! This crate is internal: depend on `flashorder`, `flashorder-client` or `flashorder-ordering`.

pub mod conformance;
mod disk;
mod map;
mod snapshot;
mod sum;
mod view;

pub use map::DiskMap;
pub use view::MapView;
