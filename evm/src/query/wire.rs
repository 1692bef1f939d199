//! A JSON-RPC call as a query, and its result.
//!
//! A query is `{"method": …, "params": […]}`, and its result `{"result": …}` or `{"error": …}`. One that
//! is too long comes in parts: a line `{"part": {"head": N, "length": L}}`, and then some of its L bytes.
//! The rest are asked for with that `head` and an `offset`.

use std::io;

use alloy_primitives::Bytes;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::transaction::Refused;

/// With its first line, a part fits a query's result.
const PART_BYTES: usize = 760 << 10;
pub(super) const MAX_RESULT_BYTES: usize = 16 << 20;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Call {
    pub(crate) method: String,
    #[serde(default)]
    pub(crate) params: Vec<Value>,
    /// The block that counts as the latest, if not the newest.
    pub(crate) head: Option<u64>,
    #[serde(default)]
    pub(crate) offset: usize,
    /// The caller's time in Unix seconds, for an estimate. An idle chain's last block may be old.
    #[serde(default)]
    pub(crate) now: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[error("{message}")]
pub(crate) struct RpcError {
    pub(crate) code: i32,
    pub(crate) message: String,
    /// What a call reverted with.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) data: Option<Bytes>,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Reply {
    Result(Value),
    Error(RpcError),
    Part { head: u64, length: usize },
}

pub(crate) type Answered<T = Value> = Result<T, RpcError>;

impl RpcError {
    /// The code for a block that is no longer kept.
    pub(crate) const PRUNED: i32 = 4_444;

    pub(crate) fn new(code: i32, message: impl ToString) -> Self {
        Self { code, message: message.to_string(), data: None }
    }

    pub(crate) fn failed(message: impl ToString) -> Self {
        Self::new(-32_000, message)
    }

    pub(crate) fn params(message: impl ToString) -> Self {
        Self::new(-32_602, message)
    }

    pub(crate) fn limit(message: impl ToString) -> Self {
        Self::new(-32_005, message)
    }

    pub(crate) fn internal(message: impl ToString) -> Self {
        Self::new(-32_603, message)
    }
}

impl From<io::Error> for RpcError {
    fn from(error: io::Error) -> Self {
        Self::internal(error)
    }
}

impl From<Refused> for RpcError {
    fn from(refused: Refused) -> Self {
        Self::failed(refused)
    }
}

impl Call {
    pub(crate) fn new(method: &str, params: Vec<Value>) -> Self {
        Self { method: method.into(), params, ..Self::default() }
    }

    /// The parameter at `place`. One that is left out counts as null.
    pub(crate) fn param<T: DeserializeOwned>(&self, place: usize) -> Answered<T> {
        let parsed = T::deserialize(self.params.get(place).unwrap_or(&Value::Null));
        parsed.map_err(|error| RpcError::params(format!("invalid argument {place}: {error}")))
    }

    /// The result of this query, if its answer at the block `head` is `answered`.
    pub(crate) fn reply(&self, head: u64, answered: Answered) -> Vec<u8> {
        let encode = |reply| serde_json::to_vec(&reply).unwrap_or_default();
        let whole = encode(answered.map_or_else(Reply::Error, Reply::Result));
        match whole.len() {
            ..=PART_BYTES => whole,
            length @ ..=MAX_RESULT_BYTES => {
                let rest = whole.get(self.offset..).unwrap_or_default();
                [
                    &encode(Reply::Part { head, length })[..],
                    b"\n",
                    &rest[..rest.len().min(PART_BYTES)],
                ]
                .concat()
            }
            _ => encode(Reply::Error(RpcError::limit("the response is over 16 MiB; ask for less"))),
        }
    }

    /// Makes the call, with as many queries as its answer has parts.
    pub(crate) async fn make<
        T: DeserializeOwned,
        R: AsRef<[u8]>,
        F: Future<Output = Answered<R>>,
    >(
        mut self,
        query: impl Fn(Vec<u8>) -> F,
    ) -> Answered<T> {
        let mut whole = Vec::new();
        loop {
            let result = query(serde_json::to_vec(&self).map_err(RpcError::internal)?).await?;
            let mut lines = result.as_ref().splitn(2, |byte| *byte == b'\n');
            let mut reply = serde_json::from_slice(lines.next().unwrap_or_default())
                .map_err(RpcError::internal)?;
            if let (Reply::Part { head, length }, Some(part @ [_, ..])) = (&reply, lines.next()) {
                whole.extend_from_slice(part);
                if whole.len() < *length {
                    (self.head, self.offset) = (Some(*head), whole.len());
                    continue;
                }
                reply = serde_json::from_slice(&whole).map_err(RpcError::internal)?;
            }
            return match reply {
                Reply::Result(value) => T::deserialize(value).map_err(RpcError::internal),
                Reply::Error(error) => Err(error),
                Reply::Part { .. } => {
                    Err(RpcError::internal("the answer changed while it was being read"))
                }
            };
        }
    }
}
