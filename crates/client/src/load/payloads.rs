//! What to send.

use std::fmt;

use bytes::Bytes;
use flashorder_execution::smallbank::Workload;
use flashorder_types::Component;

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

    /// What suits a committee's application: the default mix for `smallbank`, signed if the bank
    /// is, and 32 opaque bytes for any other.
    pub fn for_application(application: &Component, seed: u64) -> Result<Self, Error> {
        if application.name != "smallbank" {
            return Self::fixed(DEFAULT_SIZE);
        }
        let workload = Workload::for_application(application, seed);
        workload.map(Self::smallbank).map_err(|error| Error::Usage(error.to_string()))
    }

    /// Up to `count` payloads, which share one allocation.
    pub(super) fn take(&mut self, count: usize) -> impl ExactSizeIterator<Item = Bytes> + use<> {
        let mut buffer = Vec::with_capacity(count * DEFAULT_SIZE);
        let mut ranges = Vec::with_capacity(count);
        while ranges.len() < count && buffer.len() < MAX_BATCH_BYTES {
            let start = buffer.len();
            (self.0)(&mut buffer);
            ranges.push(start..buffer.len());
        }
        let buffer = Bytes::from(buffer);
        ranges.into_iter().map(move |range| buffer.slice(range))
    }
}

impl fmt::Debug for Payloads {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Payloads").finish_non_exhaustive()
    }
}
