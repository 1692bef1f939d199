//! The SmallBank benchmark: accounts with a checking and a savings balance, six operations on
//! them, and a generator of skewed traffic.

mod admitted;
mod operation;
mod owners;
mod statements;
#[cfg(test)]
mod tests;
mod workload;
mod zip215;

use std::fmt;
use std::sync::Arc;

use flashorder_ordering::Access;
use flashorder_types::{Component, Digest, Hasher, Outcome};

pub use operation::Operation;
pub use workload::{Mix, Workload};

use self::owners::Owners;
use self::statements::Statements;
use crate::{Application, ApplicationError, Inspector, View};

/// The accounts of a bank whose `accounts` option is not given.
pub const DEFAULT_ACCOUNTS: u32 = 100_000;
/// The most accounts. Each takes 16 bytes of state, or 24 in a signed bank.
pub const MAX_ACCOUNTS: u32 = 10_000_000;
/// What every checking and savings balance starts at, in cents.
pub const OPENING_BALANCE: i64 = 1_000_000;

/// The first byte of a saved state.
const STATE_VERSION: u8 = 1;

/// Why an operation changed no balance. The number is the code in [`Outcome::Failed`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[repr(u16)]
pub enum Failure {
    /// The payload does not decode.
    #[error("the payload is not a SmallBank operation")]
    Malformed = 1,
    /// An account's number is not below the option `accounts`.
    #[error("the bank has no such account")]
    NoSuchAccount = 2,
    /// `from` and `to` are equal.
    #[error("money cannot move from an account to itself")]
    SameAccount = 3,
    /// A balance that may not go below zero would.
    #[error("the balance does not cover the amount")]
    InsufficientFunds = 4,
    /// A balance would leave the range of `i64`.
    #[error("a balance would not fit in 64 bits")]
    Overflow = 5,
    /// In a signed bank, the signature is not the owner's.
    #[error("the account's owner did not sign this")]
    BadSignature = 6,
    /// In a signed bank, the account has used this nonce or a higher one.
    #[error("the nonce is not above the account's last")]
    StaleNonce = 7,
}

impl From<Failure> for Outcome {
    fn from(failure: Failure) -> Self {
        Self::Failed(failure as u16)
    }
}

/// The bank.
///
/// | option | meaning |
/// |---|---|
/// | `accounts` | from 2 to [`MAX_ACCOUNTS`] |
/// | `signed` | `true` or `zip215` to take only what [`Operation::sign`] makes. The second checks signatures in batches, by the rule of that name |
/// | `owners` | public keys in hex, between commas; account `a` belongs to key `a` modulo their count. The default is test keys that anyone can derive |
/// | `realm` | text under every signature, so that one bank's are useless at another |
#[derive(Clone)]
pub struct SmallBank {
    /// By key, and already little-endian, so that saving and hashing need no conversion.
    /// A signed bank keeps each account's last nonce after the balances.
    balances: Vec<[u8; 8]>,
    accounts: u32,
    owners: Option<Owners>,
    statements: Statements,
}

fn checking(account: u32) -> u64 {
    2 * u64::from(account)
}

fn savings(account: u32) -> u64 {
    checking(account) + 1
}

fn nonce_key(account: u32, accounts: u32) -> u64 {
    checking(accounts) + u64::from(account)
}

fn add(a: i64, b: impl Into<i64>) -> Result<i64, Failure> {
    a.checked_add(b.into()).ok_or(Failure::Overflow)
}

fn covered(balance: i64) -> Result<i64, Failure> {
    if balance < 0 { Err(Failure::InsufficientFunds) } else { Ok(balance) }
}

fn parse_accounts(text: &str) -> Result<u32, ApplicationError> {
    text.parse().ok().filter(|count| (2..=MAX_ACCOUNTS).contains(count)).ok_or_else(|| {
        ApplicationError::new(format!(
            "smallbank's accounts must be a whole number from 2 to {MAX_ACCOUNTS}, not {text:?}"
        ))
    })
}

fn accounts_of(component: &Component) -> Result<u32, ApplicationError> {
    let is_known = |option: &str| ["accounts", "signed", "owners", "realm"].contains(&option);
    if let Some(option) = component.options.keys().find(|option| !is_known(option)) {
        return Err(ApplicationError::new(format!(
            "smallbank has no option {option:?}; it has \"accounts\", \"signed\", \"owners\" \
             and \"realm\""
        )));
    }
    component.options.get("accounts").map_or(Ok(DEFAULT_ACCOUNTS), |text| parse_accounts(text))
}

impl SmallBank {
    pub(crate) fn from_component(component: &Component) -> Result<Self, ApplicationError> {
        let (accounts, owners) = (accounts_of(component)?, Owners::of(component)?);
        let mut balances = vec![OPENING_BALANCE.to_le_bytes(); 2 * accounts as usize];
        if owners.is_some() {
            balances.resize(3 * accounts as usize, [0; 8]);
        }
        Ok(Self { balances, accounts, owners, statements: Statements::default() })
    }

    /// A signature does not cover the expiry, so only the nonce stops a replay. It is spent even if
    /// the operation then fails, or anyone could send a bounced payment again once it is covered.
    fn authorise(&mut self, payload: &[u8]) -> Result<Operation, Failure> {
        let Some(owners) = &self.owners else { return Operation::admit(payload, self.accounts) };
        let (operation, nonce) = owners.verify(payload, self.accounts)?;
        let last = &mut self.balances[nonce_key(operation.actor(), self.accounts) as usize];
        if nonce <= u64::from_le_bytes(*last) {
            return Err(Failure::StaleNonce);
        }
        *last = nonce.to_le_bytes();
        Ok(operation)
    }

    fn get(&self, key: u64) -> i64 {
        i64::from_le_bytes(self.balances[key as usize])
    }

    fn set(&mut self, key: u64, balance: i64) -> i64 {
        self.balances[key as usize] = balance.to_le_bytes();
        self.statements.changed(key);
        balance
    }

    fn total(&self, account: u32) -> Result<i64, Failure> {
        add(self.get(checking(account)), self.get(savings(account)))
    }

    /// Every check comes before the first write, so a failure changes no balance.
    fn execute(&mut self, payload: &[u8]) -> Result<i64, Failure> {
        match self.authorise(payload)? {
            Operation::Balance { account } => self.total(account),
            Operation::DepositChecking { account, amount } => {
                let key = checking(account);
                Ok(self.set(key, add(self.get(key), amount)?))
            }
            Operation::TransactSavings { account, amount } => {
                let key = savings(account);
                Ok(self.set(key, covered(add(self.get(key), amount)?)?))
            }
            Operation::Amalgamate { from, to } => {
                let merged = add(self.get(checking(to)), self.total(from)?)?;
                self.set(checking(from), 0);
                self.set(savings(from), 0);
                Ok(self.set(checking(to), merged))
            }
            Operation::WriteCheck { account, amount } => {
                let (key, amount) = (checking(account), i64::from(amount));
                let penalty = i64::from(self.total(account)? < amount);
                Ok(self.set(key, add(self.get(key), -amount - penalty)?))
            }
            Operation::SendPayment { from, to, amount } => {
                let left = covered(add(self.get(checking(from)), -i64::from(amount))?)?;
                self.set(checking(to), add(self.get(checking(to)), amount)?);
                Ok(self.set(checking(from), left))
            }
        }
    }
}

impl Application for SmallBank {
    fn apply(&mut self, payload: &[u8]) -> Outcome {
        self.execute(payload).map_or_else(Outcome::from, Outcome::Applied)
    }

    fn save(&self) -> Vec<u8> {
        [&[STATE_VERSION], self.balances.as_flattened()].concat()
    }

    fn restore(&mut self, saved: &[u8]) -> Result<(), ApplicationError> {
        let accounts = self.accounts;
        let balances = self.balances.as_flattened_mut();
        match saved {
            [STATE_VERSION, saved @ ..] if saved.len() == balances.len() => {
                balances.copy_from_slice(saved);
                self.statements = Statements::default();
                Ok(())
            }
            _ => Err(ApplicationError::new(format!(
                "the saved state is not a version {STATE_VERSION} smallbank with {accounts} \
                 accounts; use the release and committee file that it was saved under"
            ))),
        }
    }

    fn digest(&self) -> Digest {
        Hasher::new("smallbank").bytes(self.balances.as_flattened()).finish()
    }

    fn inspector(&self) -> Arc<dyn Inspector> {
        Arc::new(Keys { accounts: self.accounts, owners: self.owners.clone() })
    }

    fn view(&mut self) -> Option<Arc<dyn View>> {
        Some(self.statements.view(&self.balances[..checking(self.accounts) as usize]))
    }
}

impl fmt::Debug for SmallBank {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SmallBank").field("accounts", &self.accounts).finish_non_exhaustive()
    }
}

struct Keys {
    accounts: u32,
    owners: Option<Owners>,
}

impl Inspector for Keys {
    fn admit(&self, payload: &[u8]) -> bool {
        self.admit_each(&[payload])[0]
    }

    fn admit_each(&self, payloads: &[&[u8]]) -> Vec<bool> {
        match &self.owners {
            Some(owners) => owners.admit(payloads, self.accounts),
            None => vec![true; payloads.len()],
        }
    }

    /// A payload that is no operation of this bank touches nothing. Signatures are not checked
    /// here: that is slow, and naming too many keys is safe.
    fn access(&self, payload: &[u8]) -> Access {
        if self.owners.is_none() {
            return Operation::admit(payload, self.accounts)
                .map(|op| op.access())
                .unwrap_or_default();
        }
        let body = payload.split_last_chunk::<64>().map_or(&[][..], |(body, _)| body);
        let access = |op: Operation| op.access_with(Some(nonce_key(op.actor(), self.accounts)));
        Operation::admit(body, self.accounts).map(access).unwrap_or_default()
    }
}
