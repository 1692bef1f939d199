//! The three files that a FlashOrder replica starts from.
//!
//! This crate is internal: depend on `flashorder`, `flashorder-client` or `flashorder-ordering`.
//!
//! | file | holds | read by |
//! |---|---|---|
//! | committee | the replicas and everything that affects the order | [`load_committee`] |
//! | node | one operator's paths, listeners and tuning | [`load_node`] |
//! | key | one replica's secret key | [`load_node`] |
//!
//! [`init`] writes all three for a cluster on one machine, and [`keygen`] writes one key.
//! [`assemble`] writes the first two for separate operators, from their public keys.
//!
//! ```
//! use flashorder_config::{Plan, Ports, init, load_node};
//! use flashorder_ordering::Params;
//! use flashorder_types::{Component, Rules};
//!
//! let dir = tempfile::tempdir()?;
//! let rules =
//!     Rules::new(Params::new(5, 1), Component::named("flashorder"), Component::named("log"));
//! let layout = init(dir.path(), &Plan::new(rules, Ports::consecutive(7000, 5)?))?;
//! assert_eq!(load_node(&layout.nodes[1].config)?.listen.port(), 7003);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod address;
mod assemble;
mod committee;
mod disk;
mod error;
mod init;
mod key;
mod node;
mod render;
mod roster;

pub use address::is_origin;
pub use assemble::{assemble, member_text, node_text, parse_member, write_committee};
pub use committee::load_committee;
pub use error::ConfigError;
pub use init::{Layout, NodeLayout, Plan, Ports, default_faults, init};
pub use key::{keygen, load as load_key, public_key_text};
pub use node::{NodeConfig, load_node};
pub use render::committee as committee_text;
pub use roster::{Roster, check_token, load_token};
