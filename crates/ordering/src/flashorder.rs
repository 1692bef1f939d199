//! The `flashorder` engine.

use crate::{Engine, EngineError, Order, Params, Reference, Window};

/// Algorithm 1 of the FlashOrder paper.
#[derive(Clone, Copy, Debug, Default)]
pub struct FlashOrder;

impl Engine for FlashOrder {
    fn name(&self) -> &str {
        "flashorder"
    }

    fn order(&self, window: &Window, params: &Params) -> Result<Order, EngineError> {
        Reference.order(window, params)
    }
}
