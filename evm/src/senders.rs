//! Recovering senders away from the execution thread.
//!
//! A replica recovers a sender when a client hands it the transaction, and remembers it. Those that it
//! got only from a peer, or has forgotten, are recovered on a pool of threads before the block runs.

use std::collections::HashMap;
use std::mem;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use alloy_primitives::{Address, B256};
use flashorder::execution::Inspector;
use flashorder::types::Transaction;
use rayon::prelude::*;

use crate::genesis::Genesis;
use crate::transaction::{Refused, Signed};

/// At least this many of the newest senders are remembered, and at most twice as many.
const REMEMBERED: usize = 65_536;

pub(crate) struct Senders {
    genesis: Arc<Genesis>,
    /// By transaction hash: the newest, and those before them.
    known: Mutex<[HashMap<B256, Address>; 2]>,
}

impl Senders {
    pub(crate) fn new(genesis: Arc<Genesis>) -> Self {
        Self { genesis, known: Mutex::default() }
    }

    pub(crate) fn check_all(&self, transactions: &[Transaction]) -> Vec<Result<Signed, Refused>> {
        // The scope moves even a single one to the pool.
        rayon::scope(|_| {
            transactions.par_iter().with_min_len(16).map(|it| self.check(it.payload())).collect()
        })
    }

    fn check(&self, payload: &[u8]) -> Result<Signed, Refused> {
        Signed::check(payload, &self.genesis, |hash| {
            self.known().iter().find_map(|it| it.get(hash).copied())
        })
    }

    fn known(&self) -> MutexGuard<'_, [HashMap<B256, Address>; 2]> {
        self.known.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Inspector for Senders {
    fn admit(&self, payload: &[u8]) -> bool {
        let Ok(signed) = self.check(payload) else { return false };
        let [newest, older] = &mut *self.known();
        if newest.len() == REMEMBERED {
            *older = mem::take(newest);
        }
        newest.insert(signed.hash(), signed.sender);
        true
    }
}
