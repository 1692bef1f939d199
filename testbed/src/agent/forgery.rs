//! Payloads for attacking clients, which the application takes like any others.

use std::time::Duration;

use flashorder_client::{expires_in, load};
use flashorder_execution::smallbank::Workload;
use flashorder_types::Committee;

use crate::Error;

pub(super) struct Forgery {
    bank: Option<Workload>,
    nonce: u64,
    lifetime: Duration,
}

impl Forgery {
    /// Each payload holds a nonce, counted from `first`.
    pub(super) fn new(committee: &Committee, first: u64) -> Result<Self, Error> {
        let application = &committee.rules().application;
        let bank = (application.name == "smallbank")
            .then(|| Workload::for_application(application, first));
        let bank = bank.transpose().map_err(|error| Error::Usage(error.to_string()))?;
        let lifetime = load::default_lifetime(committee.limits());
        Ok(Self { bank: bank.map(|bank| bank.with_nonces_from(first)), nonce: first, lifetime })
    }

    /// A payload and its `expires_at`.
    pub(super) fn next(&mut self) -> (Vec<u8>, u64) {
        let mut payload = Vec::new();
        match &mut self.bank {
            Some(bank) => bank.write_payload(&mut payload),
            None => payload.extend(self.nonce.to_be_bytes()),
        }
        self.nonce += 1;
        (payload, expires_in(self.lifetime))
    }
}
