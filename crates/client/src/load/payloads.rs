//! What to send.

use std::fmt;

use flashorder_execution::Applications;
use flashorder_execution::smallbank::Workload;
use flashorder_types::{Component, Rules, Transaction};

use crate::Error;

const NONCE: usize = 8;
const DEFAULT_SIZE: usize = 32;
/// The most that any committee allows.
const MAX_SIZE: usize = 256 << 10;
/// A batch ends here, so that large payloads are not built faster than they can be sent.
const MAX_BATCH_BYTES: usize = 4 << 20;

type Write = dyn FnMut(&mut Vec<u8>) + Send;

/// An endless source of payloads.
pub struct Payloads(Box<Write>);

impl Payloads {
    /// Payloads that `write` appends to a buffer, one a call. They must all differ, also from those
    /// of other generators: equal payloads with equal expiries are one transaction.
    pub fn from_fn(write: impl FnMut(&mut Vec<u8>) + Send + 'static) -> Self {
        Self(Box::new(write))
    }

    /// SmallBank operations.
    pub fn smallbank(mut workload: Workload) -> Self {
        Self::from_fn(move |out| workload.write_payload(out))
    }

    /// Payloads of `size` bytes, from 8 to 262,144: a counter with a random start, then zeros.
    pub fn fixed(size: usize) -> Result<Self, Error> {
        if !(NONCE..=MAX_SIZE).contains(&size) {
            return Err(Error::Usage(format!(
                "the payload size must be from {NONCE} to {MAX_SIZE} bytes, not {size}"
            )));
        }
        let mut nonce: u64 = rand::random();
        Ok(Self::from_fn(move |out| {
            nonce = nonce.wrapping_add(1);
            out.extend_from_slice(&nonce.to_be_bytes());
            out.resize(out.len() + size - NONCE, 0);
        }))
    }

    /// As [`fixed`](Self::fixed), if a committee with these rules takes such payloads.
    pub fn fixed_for(rules: &Rules, size: usize) -> Result<Self, Error> {
        let most = rules.limits.max_payload_bytes;
        if rules.application.name == "smallbank" {
            return Err(Error::Usage(
                "smallbank's operations have their own sizes, so give none".into(),
            ));
        }
        if size > most {
            let problem =
                format!("the committee takes at most {most} bytes (max_payload_bytes), not {size}");
            return Err(Error::Usage(problem));
        }
        Self::fixed(size)
    }

    /// What suits a committee's application: the default mix for `smallbank`, signed if the bank
    /// is, and 32 opaque bytes for any other.
    pub fn for_application(application: &Component, seed: u64) -> Result<Self, Error> {
        if application.name != "smallbank" {
            return Self::fixed(DEFAULT_SIZE);
        }
        let workload = Workload::for_application(application, seed);
        workload.map(Self::smallbank).map_err(|error| Error::Usage(error.to_string()))
    }

    /// As [`for_application`](Self::for_application), unless `applications` have a workload for it.
    #[doc(hidden)]
    pub fn among(
        applications: &Applications,
        application: &Component,
        seed: u64,
    ) -> Result<Self, Error> {
        let workload =
            applications.workload(application, seed).map_err(|it| Error::Usage(it.to_string()))?;
        workload.map_or_else(|| Self::for_application(application, seed), |it| Ok(Self(it)))
    }

    /// Up to `count` transactions that expire at `expires_at`.
    pub(super) fn take(&mut self, count: usize, expires_at: u64) -> Vec<Transaction> {
        let (mut taken, mut payload, mut bytes) = (Vec::with_capacity(count), Vec::new(), 0);
        while taken.len() < count && bytes < MAX_BATCH_BYTES {
            payload.clear();
            (self.0)(&mut payload);
            bytes += payload.len();
            taken.push(Transaction::copied(&payload, expires_at));
        }
        taken
    }
}

impl fmt::Debug for Payloads {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Payloads").finish_non_exhaustive()
    }
}
