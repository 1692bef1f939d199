//! The six operations, their encoding and the keys that they touch.

use flashorder_ordering::Access;

use super::{Failure, checking, savings};

const VERSION: u8 = 1;

/// One SmallBank transaction. Accounts are numbered from 0, and amounts are in cents.
///
/// A payload is the version (1), the operation's position in this list (one byte, from 0), a nonce
/// (8 bytes) and then each field (4 bytes), all big-endian: 14 to 22 bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Operation {
    /// Gives the sum of the account's two balances.
    Balance {
        /// The account's number.
        account: u32,
    },
    /// Adds `amount` to checking, and gives that balance.
    DepositChecking {
        /// The account's number.
        account: u32,
        /// The sum of money.
        amount: u32,
    },
    /// Adds `amount` to savings, which may not go below zero, and gives that balance.
    TransactSavings {
        /// The account's number.
        account: u32,
        /// The sum of money; a negative one is withdrawn.
        amount: i32,
    },
    /// Moves both balances of `from` to the checking of `to`, and gives that balance.
    Amalgamate {
        /// The account that pays.
        from: u32,
        /// The account that is paid.
        to: u32,
    },
    /// Takes `amount` from checking, and one more if both balances together do not cover it. Gives
    /// the checking balance, which may be negative.
    WriteCheck {
        /// The account's number.
        account: u32,
        /// The sum of money.
        amount: u32,
    },
    /// Moves `amount` between checking balances if `from` has it, and gives what `from` has left.
    SendPayment {
        /// The account that pays.
        from: u32,
        /// The account that is paid.
        to: u32,
        /// The sum of money.
        amount: u32,
    },
}

impl Operation {
    /// The payload. An unsigned bank ignores `nonce`, which gives equal operations different ids.
    pub fn encode(&self, nonce: u64) -> Vec<u8> {
        let mut payload = Vec::new();
        self.encode_into(nonce, &mut payload);
        payload
    }

    pub(super) fn encode_into(&self, nonce: u64, out: &mut Vec<u8>) {
        let (kind, fields): (u8, &[u32]) = match *self {
            Self::Balance { account } => (0, &[account]),
            Self::DepositChecking { account, amount } => (1, &[account, amount]),
            Self::TransactSavings { account, amount } => (2, &[account, amount.cast_unsigned()]),
            Self::Amalgamate { from, to } => (3, &[from, to]),
            Self::WriteCheck { account, amount } => (4, &[account, amount]),
            Self::SendPayment { from, to, amount } => (5, &[from, to, amount]),
        };
        out.extend_from_slice(&[VERSION, kind]);
        out.extend_from_slice(&nonce.to_be_bytes());
        for field in fields {
            out.extend_from_slice(&field.to_be_bytes());
        }
    }

    /// The operation that takes up all of `payload`, or [`Failure::Malformed`].
    pub fn decode(payload: &[u8]) -> Result<Self, Failure> {
        let Some(([VERSION, kind, ..], fields)) = payload.split_first_chunk::<10>() else {
            return Err(Failure::Malformed);
        };
        let (fields, []) = fields.as_chunks() else { return Err(Failure::Malformed) };
        let word = u32::from_be_bytes;
        Ok(match (kind, fields) {
            (0, &[a]) => Self::Balance { account: word(a) },
            (1, &[a, b]) => Self::DepositChecking { account: word(a), amount: word(b) },
            (2, &[a, b]) => {
                Self::TransactSavings { account: word(a), amount: word(b).cast_signed() }
            }
            (3, &[a, b]) => Self::Amalgamate { from: word(a), to: word(b) },
            (4, &[a, b]) => Self::WriteCheck { account: word(a), amount: word(b) },
            (5, &[a, b, c]) => Self::SendPayment { from: word(a), to: word(b), amount: word(c) },
            _ => return Err(Failure::Malformed),
        })
    }

    /// The balances that it reads, and those that it may write. Account `a`'s checking balance is
    /// key `2a`, and its savings balance `2a + 1`.
    pub fn access(&self) -> Access {
        self.access_with(None)
    }

    /// The same, for an operation that also updates the key `nonce`.
    pub(super) fn access_with(&self, nonce: Option<u64>) -> Access {
        let with_nonce = |keys: &[u64]| keys.iter().copied().chain(nonce).collect::<Vec<_>>();
        let access =
            |reads: &[u64], writes: &[u64]| Access::new(with_nonce(reads), with_nonce(writes));
        let update = |keys: &[u64]| access(keys, keys);
        match *self {
            Self::Balance { account } => access(&[checking(account), savings(account)], &[]),
            Self::DepositChecking { account, .. } => update(&[checking(account)]),
            Self::TransactSavings { account, .. } => update(&[savings(account)]),
            Self::Amalgamate { from, to } => update(&[checking(from), savings(from), checking(to)]),
            Self::WriteCheck { account, .. } => {
                access(&[checking(account), savings(account)], &[checking(account)])
            }
            Self::SendPayment { from, to, .. } => update(&[checking(from), checking(to)]),
        }
    }

    /// Decodes `payload`, and refuses what would fail in any state of a bank with `accounts`.
    pub(super) fn admit(payload: &[u8], accounts: u32) -> Result<Self, Failure> {
        let operation = Self::decode(payload)?;
        let highest = match operation {
            Self::Balance { account }
            | Self::DepositChecking { account, .. }
            | Self::TransactSavings { account, .. }
            | Self::WriteCheck { account, .. } => account,
            Self::Amalgamate { from, to } | Self::SendPayment { from, to, .. } => {
                if from == to {
                    return Err(Failure::SameAccount);
                }
                from.max(to)
            }
        };
        if highest < accounts { Ok(operation) } else { Err(Failure::NoSuchAccount) }
    }
}
