//! Applications, which the ordered log drives.
//!
//! ```
//! use flashorder::execution::{Application, ApplicationError};
//! use flashorder::types::{Outcome, codec};
//!
//! /// Adds up the sizes of the payloads.
//! struct Meter(i64);
//!
//! impl Application for Meter {
//!     fn apply(&mut self, payload: &[u8]) -> Outcome {
//!         self.0 += payload.len() as i64;
//!         Outcome::Applied(self.0)
//!     }
//!
//!     fn save(&self) -> Vec<u8> {
//!         codec::encode(&self.0).to_vec()
//!     }
//!
//!     fn restore(&mut self, saved: &[u8]) -> Result<(), ApplicationError> {
//!         self.0 = codec::decode(saved).map_err(|cause| ApplicationError::new(cause.to_string()))?;
//!         Ok(())
//!     }
//! }
//!
//! let mut plugins = flashorder::Plugins::builtin();
//! plugins.applications.register("meter", |_| Ok(Meter(0)));
//!
//! let mut restarted = Meter(0);
//! restarted.restore(&Meter(3).save())?;
//! assert_eq!(restarted.apply(b"hello"), Outcome::Applied(8));
//! # Ok::<(), ApplicationError>(())
//! ```

#[doc(inline)]
pub use flashorder_execution::{
    Application, ApplicationError, Applications, Block, BlockApplication, Inspector, Output, Setup,
    View, Workload, smallbank,
};
#[doc(inline)]
pub use flashorder_state::{DiskMap, MapView, conformance};
#[doc(inline)]
pub use flashorder_types::state::{Position, Snapshot};
