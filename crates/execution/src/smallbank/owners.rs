//! The signed mode: who owns each account, and what they sign.

use std::sync::Arc;

use ed25519_dalek::{Signature, Signer};
use flashorder_types::{Component, Digest, Hasher, SigningKey, VerifyingKey};

use super::admitted::Admitted;
use super::zip215::{self, Equation};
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
    rule: Rule,
    admitted: Arc<Admitted>,
}

/// Which signatures are good. The two agree on all that an honest signer makes, but replicas must
/// agree on every one, so a committee keeps its rule.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Rule {
    Strict,
    Zip215,
}

/// A payload whose signature is yet to be checked.
struct Signed<'a> {
    operation: Operation,
    body: &'a [u8],
    key: &'a VerifyingKey,
    signature: Signature,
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
            (signed @ ("true" | "zip215"), owners, realm) => {
                let rule = if signed == "true" { Rule::Strict } else { Rule::Zip215 };
                let keys = match owners {
                    Some(list) => parse_keys(list)?,
                    None => test_keys().iter().map(SigningKey::verifying_key).collect(),
                };
                let (realm, admitted) = (realm.unwrap_or_default().into(), Arc::default());
                Ok(Some(Self { keys, realm, rule, admitted }))
            }
            (other, ..) => refuse(format!(
                "smallbank's signed must be true or false, or zip215, not {other:?}"
            )),
        }
    }

    pub(super) fn realm(&self) -> &str {
        &self.realm
    }

    /// Whether [`verify`](Self::verify) takes each of `payloads`. For those that it does, its next
    /// call skips the signature.
    pub(super) fn admit(&self, payloads: &[&[u8]], accounts: u32) -> Vec<bool> {
        let signed = payloads.iter().map(|payload| self.parse(payload, accounts).ok());
        let verdicts: Vec<_> = if self.rule == Rule::Zip215 && payloads.len() > 1 {
            let equations: Vec<_> = signed.map(|signed| self.equation(&signed?)).collect();
            let all_hold = zip215::all_hold(equations.iter().flatten());
            equations
                .iter()
                .map(|it| it.as_ref().is_some_and(|it| all_hold || it.holds()))
                .collect()
        } else {
            signed.map(|signed| signed.is_some_and(|signed| self.is_good(&signed))).collect()
        };
        let good = payloads.iter().zip(&verdicts).filter(|(_, is_good)| **is_good);
        good.for_each(|(payload, _)| self.admitted.insert(payload));
        verdicts
    }

    /// The operation in `payload` and its nonce, if the account's owner signed them.
    pub(super) fn verify(
        &self,
        payload: &[u8],
        accounts: u32,
    ) -> Result<(Operation, u64), Failure> {
        let signed = self.parse(payload, accounts)?;
        if !self.admitted.remove(payload) && !self.is_good(&signed) {
            return Err(Failure::BadSignature);
        }
        let nonce = signed.body.get(2..).and_then(<[u8]>::first_chunk).ok_or(Failure::Malformed)?;
        Ok((signed.operation, u64::from_be_bytes(*nonce)))
    }

    fn parse<'a>(&'a self, payload: &'a [u8], accounts: u32) -> Result<Signed<'a>, Failure> {
        let (body, signature) = payload.split_last_chunk().ok_or(Failure::BadSignature)?;
        let operation = Operation::admit(body, accounts)?;
        let key = &self.keys[operation.actor() as usize % self.keys.len()];
        Ok(Signed { operation, body, key, signature: Signature::from_bytes(signature) })
    }

    fn equation<'a>(&self, signed: &Signed<'a>) -> Option<Equation<'a>> {
        Equation::new(signed.key, &message(&self.realm, signed.body).0, &signed.signature)
    }

    fn is_good(&self, signed: &Signed) -> bool {
        match self.rule {
            Rule::Zip215 => self.equation(signed).is_some_and(|equation| equation.holds()),
            Rule::Strict => {
                let message = message(&self.realm, signed.body);
                signed.key.verify_strict(&message.0, &signed.signature).is_ok()
            }
        }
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
