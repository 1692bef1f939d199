//! The balance query, and the copies of the balances that answer it.

use std::sync::Arc;

use super::{Failure, checking, savings};
use crate::{ApplicationError, View};

/// The balances in a page. Views share the pages that did not change between them.
const PAGE: usize = 128;

/// The balances as of the last view. There are none until someone asks.
#[derive(Clone, Default)]
pub(super) struct Statements {
    pages: Vec<Arc<[[u8; 8]]>>,
    changed: Vec<bool>,
}

impl Statements {
    pub(super) fn changed(&mut self, key: u64) {
        if let Some(changed) = self.changed.get_mut(key as usize / PAGE) {
            *changed = true;
        }
    }

    pub(super) fn view(&mut self, balances: &[[u8; 8]]) -> Arc<dyn View> {
        if self.pages.is_empty() {
            self.pages = balances.chunks(PAGE).map(Arc::from).collect();
        }
        let pages = self.pages.iter_mut().zip(balances.chunks(PAGE)).zip(&self.changed);
        pages.filter(|(_, changed)| **changed).for_each(|((page, now), _)| *page = now.into());
        self.changed = vec![false; self.pages.len()];
        Arc::new(Self { pages: self.pages.clone(), changed: Vec::new() })
    }
}

/// A query is an account's number, in 4 bytes. Its result is the checking and then the savings
/// balance, in 8 bytes each. All are big-endian.
impl View for Statements {
    fn query(&self, query: &[u8]) -> Result<Vec<u8>, ApplicationError> {
        let form = "a smallbank query is an account's number, as 4 big-endian bytes";
        let account = u32::from_be_bytes(query.try_into().or(Err(ApplicationError::new(form)))?);
        let balance = |key: u64| {
            let stored = self.pages.get(key as usize / PAGE)?.get(key as usize % PAGE)?;
            Some(i64::from_le_bytes(*stored).to_be_bytes())
        };
        let both = balance(checking(account)).zip(balance(savings(account)));
        let both = both.map(|(checking, savings)| [checking, savings].concat());
        both.ok_or_else(|| ApplicationError::new(Failure::NoSuchAccount.to_string()))
    }
}
