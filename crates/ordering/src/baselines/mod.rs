//! The fair-ordering rules that FlashOrder is compared with.
//!
//! They run on the same counting kernel and band as FlashOrder, and order any window, whatever its
//! rows lack. `P[a][b]` counts the rows that hold a, and lack b or have it later.
//!
//! | engine | edge a → b | groups |
//! |---|---|---|
//! | [`Themis`] | `P[a][b] ≥ τ`, and `P[a][b] > P[b][a]` or they tie and a < b | components |
//! | [`Rashnu`] | the same, and a and b conflict | components |
//! | [`Aequitas`] | `P[a][b] ≥ τ` and `P[b][a] < τ` | components |
//! | [`Pompe`] | none: it sorts by median time | single transactions |
//! | [`Wendy`] | a's span of times starts no later than b's ends | components |
//!
//! Components are strongly connected, and come in a topological order. Where the edges allow
//! several, the first three engines search in *arrival order*: by each transaction's (f+1)-th
//! smallest rank, then by id. A window without edges comes out in exactly that order.

mod aequitas;
mod conflicts;
mod hamilton;
mod majority;
mod pairs;
mod pompe;
mod rashnu;
mod stamps;
mod themis;
mod wendy;

use std::sync::Arc;

pub use self::{aequitas::Aequitas, pompe::Pompe, rashnu::Rashnu, themis::Themis, wendy::Wendy};
use crate::Engine;

pub(crate) fn all() -> Vec<Arc<dyn Engine>> {
    vec![Arc::new(Themis), Arc::new(Rashnu), Arc::new(Aequitas), Arc::new(Pompe), Arc::new(Wendy)]
}
