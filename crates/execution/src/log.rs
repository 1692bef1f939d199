//! The application for those who want only the order.

use std::sync::Arc;

use flashorder_types::{Component, Outcome};

use crate::{Application, ApplicationError, View};

/// Accepts every payload and counts them. Its result is the payload's length.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Log {
    entries: u64,
}

impl Log {
    pub(crate) fn from_component(component: &Component) -> Result<Self, ApplicationError> {
        match component.options.keys().next() {
            None => Ok(Self::default()),
            Some(option) => Err(ApplicationError::new(format!(
                "the log application takes no options; remove {option:?}"
            ))),
        }
    }
}

impl Application for Log {
    fn apply(&mut self, payload: &[u8]) -> Outcome {
        self.entries += 1;
        Outcome::Applied(payload.len() as i64)
    }

    fn save(&self) -> Vec<u8> {
        self.entries.to_le_bytes().to_vec()
    }

    fn restore(&mut self, saved: &[u8]) -> Result<(), ApplicationError> {
        let count = saved
            .try_into()
            .map_err(|_| ApplicationError::new("the log application's state is 8 bytes"))?;
        self.entries = u64::from_le_bytes(count);
        Ok(())
    }

    fn view(&mut self) -> Option<Arc<dyn View>> {
        Some(Arc::new(self.clone()))
    }
}

/// The only query is empty. Its result is the count, in 8 big-endian bytes.
impl View for Log {
    fn query(&self, query: &[u8]) -> Result<Vec<u8>, ApplicationError> {
        match query {
            [] => Ok(self.entries.to_be_bytes().into()),
            _ => Err(ApplicationError::new("the log application's only query is the empty one")),
        }
    }
}
