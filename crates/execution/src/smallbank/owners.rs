//! The signed mode: who owns each account, and what they sign.

use std::sync::Arc;

use ed25519_dalek::{Signature, Signer};
use flashorder_types::{Component, Digest, Hasher, SigningKey, VerifyingKey};

use super::admitted::Admitted;
use super::{Failure, Operation};
use crate::ApplicationError;

/// The most keys in the `owners` option.
const MAX_OWNERS: usize = 4_096;
const TEST_OWNERS: u32 = 64;

/// The keys of a signed bank. Account `a` belongs to key number `a` modulo their count.
#[derive(Clone, Debug)]
pub(super) struct Owners {
    keys: Arc<[VerifyingKey]>,
    realm: String,
    admitted: Arc<Admitted>,
}

/// The owners of a bank without the `owners` option. Anyone can derive them, so they protect
/// nothing: they let a load generator measure what signatures cost.
pub(super) fn test_keys() -> Vec<SigningKey> {
    let seed = |index: u32| Hasher::new("smallbank-test-key").bytes(&index.to_be_bytes()).finish();
    (0..TEST_OWNERS).map(|index| SigningKey::from_bytes(&seed(index).0)).collect()
}

fn message(realm: &str, body: &[u8]) -> Digest {
    Hasher::new("smallbank-operation").value(&realm).bytes(body).finish()
}

fn parse_keys(list: &str) -> Result<Arc<[VerifyingKey]>, ApplicationError> {
    let words = list.split(|c: char| c == ',' || c.is_whitespace()).filter(|word| !word.is_empty());
    if !(1..=MAX_OWNERS).contains(&words.clone().count()) {
        return Err(ApplicationError::new(format!(
            "smallbank's owners must list from 1 to {MAX_OWNERS} public keys"
        )));
    }
    let parse = |(index, word): (usize, &str)| {
        let bytes: Option<[u8; 32]> = hex::FromHex::from_hex(word).ok();
        let key = bytes.and_then(|bytes| VerifyingKey::from_bytes(&bytes).ok());
        key.filter(|key| !key.is_weak()).ok_or_else(|| {
            ApplicationError::new(format!(
                "key {index} (from 0) of smallbank's owners is not valid; give an ed25519 public \
                 key as 64 hex digits"
            ))
        })
    };
    words.enumerate().map(parse).collect()
}

impl Owners {
    /// `None` unless the bank is signed.
    pub(super) fn of(component: &Component) -> Result<Option<Self>, ApplicationError> {
        let option = |name| component.options.get(name).map(String::as_str);
        let refuse = |message: String| Err(ApplicationError::new(message));
        match (option("signed").unwrap_or("false"), option("owners"), option("realm")) {
            ("false", None, None) => Ok(None),
            ("false", ..) => refuse("smallbank's owners and realm need signed = true".into()),
            ("true", owners, realm) => {
                let keys = match owners {
                    Some(list) => parse_keys(list)?,
                    None => test_keys().iter().map(SigningKey::verifying_key).collect(),
                };
                let (realm, admitted) = (realm.unwrap_or_default().into(), Arc::default());
                Ok(Some(Self { keys, realm, admitted }))
            }
            (other, ..) => {
                refuse(format!("smallbank's signed must be true or false, not {other:?}"))
            }
        }
    }

    pub(super) fn realm(&self) -> &str {
        &self.realm
    }

    /// Whether [`verify`](Self::verify) takes `payload`. If so, the next call skips the signature.
    pub(super) fn admit(&self, payload: &[u8], accounts: u32) -> bool {
        self.verify(payload, accounts).inspect(|_| self.admitted.insert(payload)).is_ok()
    }

    /// The operation in `payload` and its nonce, if the account's owner signed them.
    pub(super) fn verify(
        &self,
        payload: &[u8],
        accounts: u32,
    ) -> Result<(Operation, u64), Failure> {
        let (body, signature) = payload.split_last_chunk().ok_or(Failure::BadSignature)?;
        let operation = Operation::admit(body, accounts)?;
        let key = &self.keys[operation.actor() as usize % self.keys.len()];
        if !self.admitted.remove(payload) {
            key.verify_strict(&message(&self.realm, body).0, &Signature::from_bytes(signature))
                .map_err(|_| Failure::BadSignature)?;
        }
        let nonce = body.get(2..).and_then(<[u8]>::first_chunk).ok_or(Failure::Malformed)?;
        Ok((operation, u64::from_be_bytes(*nonce)))
    }
}

impl Operation {
    /// The payload for a signed bank: that of [`encode`](Self::encode), then 64 bytes of signature.
    ///
    /// `key` must own the first account that the operation names, and `realm` is the bank's option
    /// of that name, or empty. `nonce` must exceed the last one that the account used, at first 0.
    pub fn sign(&self, nonce: u64, realm: &str, key: &SigningKey) -> Vec<u8> {
        let mut payload = self.encode(nonce);
        payload.extend(key.sign(&message(realm, &payload).0).to_bytes());
        payload
    }

    /// The account whose owner must sign.
    pub(super) fn actor(&self) -> u32 {
        match *self {
            Self::Balance { account }
            | Self::DepositChecking { account, .. }
            | Self::TransactSavings { account, .. }
            | Self::WriteCheck { account, .. } => account,
            Self::Amalgamate { from, .. } | Self::SendPayment { from, .. } => from,
        }
    }
}
