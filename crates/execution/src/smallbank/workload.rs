//! Seeded SmallBank traffic.

use std::time::SystemTime;

use flashorder_types::{Component, SigningKey};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rand_distr::Zipf;

use super::owners::{Owners, test_keys};
use super::{DEFAULT_ACCOUNTS, Operation, accounts_of, parse_accounts};
use crate::ApplicationError;

const MAX_SKEW: f64 = 10.0;
const MAX_AMOUNT: u32 = 10_000;

/// The shape of the traffic.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Mix {
    /// How many accounts there are. The default is 100,000.
    pub accounts: u32,
    /// The Zipf exponent with which accounts are picked, from 0 (evenly) to 10. The default is 0.99.
    pub skew: f64,
    /// The share of operations that write, split evenly among those five. The default is 0.95.
    pub writes: f64,
}

impl Default for Mix {
    fn default() -> Self {
        Self { accounts: DEFAULT_ACCOUNTS, skew: 0.99, writes: 0.95 }
    }
}

impl Mix {
    /// The default mix over the accounts of a committee's `smallbank` application.
    pub fn for_application(application: &Component) -> Result<Self, ApplicationError> {
        Ok(Self { accounts: accounts_of(application)?, ..Self::default() })
    }
}

/// An endless source of operations.
///
/// The seed decides the operations, but not the nonces: those count up from a random 64-bit start,
/// so that two generators with one seed do not produce the same transaction.
#[derive(Debug)]
pub struct Workload {
    mix: Mix,
    popularity: Zipf<f64>,
    rng: ChaCha8Rng,
    nonce: u64,
    /// The realm and the owners' keys, for a signed bank.
    signers: Option<(String, Vec<SigningKey>)>,
}

impl Workload {
    /// A generator of `mix`, or an error that names the setting that is out of range.
    pub fn new(mix: Mix, seed: u64) -> Result<Self, ApplicationError> {
        parse_accounts(&mix.accounts.to_string())?;
        for (name, value, max) in [("skew", mix.skew, MAX_SKEW), ("writes", mix.writes, 1.0)] {
            if !(0.0..=max).contains(&value) {
                return Err(ApplicationError::new(format!(
                    "{name} must be from 0 to {max}, not {value}"
                )));
            }
        }
        let popularity = Zipf::new(f64::from(mix.accounts), mix.skew)
            .map_err(|error| ApplicationError::new(error.to_string()))?;
        Ok(Self {
            mix,
            popularity,
            rng: ChaCha8Rng::seed_from_u64(seed),
            nonce: rand::random(),
            signers: None,
        })
    }

    /// The default mix for a committee's `smallbank` application, signed if the bank is.
    ///
    /// A signed bank wants rising nonces, so they start at the Unix time in nanoseconds. Of two
    /// generators that run at once, the earlier loses each account that the later one uses.
    pub fn for_application(application: &Component, seed: u64) -> Result<Self, ApplicationError> {
        Self::for_application_with(application, Mix::for_application(application)?, seed)
    }

    /// As [`for_application`](Self::for_application), with another mix.
    pub fn for_application_with(
        application: &Component,
        mix: Mix,
        seed: u64,
    ) -> Result<Self, ApplicationError> {
        let workload = Self::new(mix, seed)?;
        let Some(owners) = Owners::of(application)? else { return Ok(workload) };
        if application.options.contains_key("owners") {
            return Err(ApplicationError::new(
                "generated load cannot be signed for smallbank's owners, whose keys are secret; \
                 use a committee without that option",
            ));
        }
        let nonce = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_nanos() as u64;
        Ok(Self { nonce, signers: Some((owners.realm().into(), test_keys())), ..workload })
    }

    /// Counts nonces from `first`, for a simulation that must repeat byte for byte.
    #[must_use]
    pub fn with_nonces_from(self, first: u64) -> Self {
        Self { nonce: first, ..self }
    }

    /// The next operation.
    pub fn next_operation(&mut self) -> Operation {
        let account = self.account();
        if !self.rng.random_bool(self.mix.writes) {
            return Operation::Balance { account };
        }
        let amount = self.rng.random_range(1..=MAX_AMOUNT);
        match self.rng.random_range(0..5u8) {
            0 => Operation::DepositChecking { account, amount },
            1 => {
                let sign = if self.rng.random() { 1 } else { -1 };
                Operation::TransactSavings { account, amount: sign * amount.cast_signed() }
            }
            2 => Operation::Amalgamate { from: account, to: self.other_than(account) },
            3 => Operation::WriteCheck { account, amount },
            _ => Operation::SendPayment { from: account, to: self.other_than(account), amount },
        }
    }

    /// Appends the next operation's payload to `out`.
    pub fn write_payload(&mut self, out: &mut Vec<u8>) {
        let operation = self.next_operation();
        match &self.signers {
            Some((realm, keys)) => {
                let key = &keys[operation.actor() as usize % keys.len()];
                out.extend(operation.sign(self.nonce, realm, key));
            }
            None => operation.encode_into(self.nonce, out),
        }
        self.nonce = self.nonce.wrapping_add(1);
    }

    fn account(&mut self) -> u32 {
        (self.rng.sample(self.popularity) as u32).clamp(1, self.mix.accounts) - 1
    }

    /// Takes the neighbour on a clash, since drawing again could take long under heavy skew.
    fn other_than(&mut self, account: u32) -> u32 {
        let other = self.account();
        if other == account { (other + 1) % self.mix.accounts } else { other }
    }
}
