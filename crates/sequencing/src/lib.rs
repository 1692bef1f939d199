//! The ordering stage: from committed sub-DAGs to ordered windows.
//!
//! This crate is internal: depend on `flashorder`, `flashorder-client` or `flashorder-ordering`.
//!
//! The [`Sequencer`] keeps the [`Pending`] evidence, which is each author's committed log and each
//! committed body, less what has been released or has expired. At each commit it asks an
//! [`OrderingActor`] what to release and in which order, and checks the answer. The built-in actors
//! are [`FairOrder`], which is the release rule and an engine, and [`CommitOrder`].
//!
//! All of it is a pure function of committed data, so every replica, and any auditor, gets the
//! same windows.

mod actor;
mod ballot;
pub mod conformance;
mod fair;
mod pending;
mod saved;
mod schedule;
mod sequencer;

pub use actor::{ActorError, CommitOrder, Decision, OrderingActor};
pub use ballot::Choice;
pub use fair::{AccessFn, FairOrder};
pub use pending::Pending;
pub use saved::Leftovers;
pub use sequencer::{Input, Output, Sequencer};
