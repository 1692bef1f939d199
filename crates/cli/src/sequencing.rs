//! Ordering actors, which decide what is released at each commit as well as its order.
//!
//! ```
//! use flashorder::sequencing::{ActorError, Decision, OrderingActor, Pending, conformance};
//! use flashorder::types::Component;
//!
//! /// Releases each body as soon as it is committed, the shortest first.
//! struct Shortest;
//!
//! impl OrderingActor for Shortest {
//!     fn order(&mut self, pending: &Pending) -> Result<Decision, ActorError> {
//!         let mut slots = pending.bodies().to_vec();
//!         slots.sort_by_key(|&slot| pending.body(slot).map(|body| body.payload().len()));
//!         let windows = slots.chunks(pending.rules().limits.max_window);
//!         Ok(Decision::new(windows.map(<[u32]>::to_vec).collect()))
//!     }
//! }
//!
//! conformance::check(Component::named("shortest"), |_| Ok(Shortest))?;
//! let mut plugins = flashorder::Plugins::builtin();
//! plugins.actors.register("shortest", |_| Ok(Shortest));
//! # Ok::<(), ActorError>(())
//! ```

#[doc(inline)]
pub use flashorder_sequencing::{
    AccessFn, ActorError, CommitOrder, Decision, FairOrder, OrderingActor, Pending, conformance,
};
#[doc(inline)]
pub use flashorder_types::pipeline::Remarks;
